//! How a mirror job is shown, as JSON and in tables.

use drover_proto::{units::Time, v1::*};
use drover_text::{printable, word};
use serde_json::{Value, json};

use crate::{
    exit::{Exit, Outcome},
    output::{self, Column, optional, time},
    session::Session,
};

pub fn volume_text(volume: &Option<Volume>) -> String {
    volume.as_ref().map(ToString::to_string).unwrap_or_default()
}

pub fn job_name(mirror: &MirrorInfo) -> &str {
    mirror.spec.as_ref().map_or("", |spec| &spec.name)
}

/// What is being done to the whole job comes before the target's own state.
fn target_state(mirror: &MirrorInfo, target: &TargetInfo) -> &'static str {
    if mirror.removing {
        "REMOVING"
    } else if mirror.paused {
        "PAUSED"
    } else {
        word(target.state().as_str_name())
    }
}

pub fn target_rows(mirror: &MirrorInfo) -> Vec<Value> {
    let row = |target: &TargetInfo| {
        json!({
            "job": mirror.spec.as_ref().map(|spec| &spec.name),
            "to": volume_text(&target.volume),
            "job_id": target.job_id,
            "state": target_state(mirror, target),
            "snapshot": optional(&target.snapshot),
            "lag_seconds": (!target.snapshot.is_empty()).then_some(target.lag_millis / 1000),
            "last_success": time(target.last_success_ms),
            "total_bytes_sent": target.bytes_sent,
            "notes": target.notes,
            "trouble": output::trouble(target.trouble.as_ref()),
            "skipped": target.skipped,
            "skipped_count": target.skipped_count,
        })
    };
    mirror.targets.iter().map(row).collect()
}

pub fn mirror_json(mirror: &MirrorInfo) -> Value {
    let spec = mirror.spec.clone().unwrap_or_default();
    let options = spec.options.unwrap_or_default();
    let choice = options.choice.unwrap_or_default();
    json!({
        "name": spec.name,
        "from": volume_text(&spec.source),
        "every_seconds": (spec.every_millis > 0).then_some(spec.every_millis / 1000),
        "keep": spec.keep.unwrap_or_default().rules,
        "keep_remote": spec.keep_remote.unwrap_or_default().rules,
        "prune_all": spec.prune_all,
        "archive": options.archive,
        "numeric_ids": options.numeric_ids,
        "patterns": choice.rules.iter().map(|rule| String::from_utf8_lossy(rule)).collect::<Value>(),
        "one_file_system": choice.one_file_system,
        "delete_excluded": choice.delete_excluded,
        "max_delete": choice.max_delete,
        "left_out": optional(&mirror.left_out),
        "paused": mirror.paused,
        "removing": mirror.removing,
        "idle": mirror.idle,
        "next_run": time(mirror.next_run_ms),
        "snapshot": optional(&mirror.last_snapshot),
        "skipped": mirror.skipped,
        "skipped_count": mirror.skipped_count,
        "trouble": output::trouble(mirror.trouble.as_ref()),
        "targets": target_rows(mirror),
    })
}

pub const COLUMNS: &[Column] = &[
    Column::text("MIRROR", "/job"),
    Column::text("STATE", "/state"),
    Column::seconds("LAG", "/lag_seconds"),
    Column::text("LAST SUCCESS", "/last_success"),
    Column::text("TO", "/to"),
];

pub fn show(session: &mut Session, mirror: &MirrorInfo) -> Outcome {
    const FIELDS: &[Column] = &[
        Column::text("mirror", "/name"),
        Column::text("from", "/from"),
        Column::text("trouble", "/trouble/reason"),
        Column::seconds("every", "/every_seconds"),
        Column::text("next run", "/next_run"),
        Column::text("keep", "/keep"),
        Column::text("keep remote", "/keep_remote"),
        Column::text("archive", "/archive"),
        Column::text("patterns", "/patterns"),
        Column::text("one file system", "/one_file_system"),
        Column::text("max delete", "/max_delete"),
        Column::text("left out", "/left_out"),
        Column::text("last snapshot", "/snapshot"),
        Column::text("files skipped", "/skipped_count"),
    ];
    session.out.record(&mirror_json(mirror), FIELDS)?;
    session.out.line("")?;
    session.out.table(&target_rows(mirror), &COLUMNS[1..])?;
    for line in &mirror.skipped {
        session.out.line(format_args!("skipped {}", printable(line)))?;
    }
    for target in &mirror.targets {
        let mut lines = Vec::new();
        if let Some(trouble) = &target.trouble {
            lines.push(format!("{} (since {})", trouble.reason, Time(trouble.since_ms)));
        }
        lines.extend_from_slice(&target.notes);
        lines.extend(target.skipped.iter().map(|line| format!("not written: {line}")));
        for line in lines {
            session.out.line(format_args!("{}: {}", volume_text(&target.volume), printable(&line)))?;
        }
    }
    Ok(Exit::Done)
}
