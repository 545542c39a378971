//! Lists the snapshots, holds and bookmarks on a job's volumes.

use std::collections::HashSet;

use drover_layout::volume::Marks;
use drover_proto::v1::*;
use drover_text::printable;
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::view::{job_name, volume_text};
use crate::{
    exit::{Exit, Outcome},
    output::{self, Column, time},
    session::Session,
};

pub fn print_snapshots(session: &mut Session, volumes: &[VolumeSnapshots]) -> Outcome {
    const COLUMNS: &[Column] = &[
        Column::text("VOLUME", "/volume"),
        Column::text("SNAPSHOT", "/name"),
        Column::text("CREATED", "/created"),
        Column::text("HOLDS", "/holds"),
        Column::text("SET ASIDE", "/set_aside"),
    ];
    print_versions(session, volumes, COLUMNS, |version| {
        if version.bookmark {
            return Vec::new();
        }
        vec![json!({
            "name": version.name,
            "created": time(version.created_ms),
            "holds": version.hold_count,
            "set_aside": version.set_aside,
        })]
    })
}

/// Lists those of one job, or else of every job.
pub async fn list_holds(session: &mut Session, job: Option<String>) -> Outcome {
    const COLUMNS: &[Column] = &[
        Column::text("VOLUME", "/volume"),
        Column::text("KIND", "/kind"),
        Column::text("OWNER", "/owner"),
        Column::text("SNAPSHOT", "/snapshot"),
        Column::text("NAME", "/name"),
    ];
    let names = match job {
        Some(job) => vec![job],
        None => {
            let mirrors = session.client.mirrors(Default::default());
            mirrors.map_ok(|mirror| job_name(&mirror).to_owned()).try_collect().await?
        }
    };
    let mut volumes = Vec::new();
    for name in names {
        volumes.extend(session.client.list_snapshots(ListSnapshotsRequest { name, holds: true }).await?.volumes);
    }
    // Jobs that share a source each list it.
    let mut seen = HashSet::new();
    print_versions(session, &volumes, COLUMNS, |version| {
        let kind = if version.bookmark { "bookmark" } else { "hold" };
        let snapshot = if version.bookmark { None } else { Some(&version.name) };
        let mut rows = Vec::new();
        for mark in version.holds.iter().chain(version.bookmark.then_some(&version.name)) {
            let is_new = seen.insert((mark.clone(), version.guid));
            if is_new && let Some(owner) = Marks::owner(mark) {
                rows.push(json!({ "name": mark, "kind": kind, "owner": owner, "snapshot": snapshot }));
            }
        }
        rows
    })
}

/// Prints the rows that `rows_of` makes of each version, and names the volumes that could not be listed.
fn print_versions(
    session: &mut Session,
    volumes: &[VolumeSnapshots],
    columns: &[Column],
    mut rows_of: impl FnMut(&Version) -> Vec<Value>,
) -> Outcome {
    let mut rows = Vec::new();
    for side in volumes {
        for version in &side.versions {
            for mut row in rows_of(version) {
                row["volume"] = volume_text(&side.volume).into();
                row["guid"] = format!("{:016x}", version.guid).into();
                rows.push(row);
            }
        }
    }
    session.out.table(&rows, columns)?;
    session.out.document(&rows.into())?;
    let mut exit = Exit::Done;
    for problem in volumes.iter().filter_map(|side| side.problem.as_ref()) {
        output::note(format_args!("not listed: {}", printable(&problem.message)));
        exit = Exit::Partly;
    }
    Ok(exit)
}
