//! `drover recover`.

use std::ffi::OsString;

use clap::Args;
use drover_coordinator::offline::FoundBackup;
use drover_text::Escaped;
use serde_json::{Value, json};

use crate::{
    args::{DryRun, Global},
    exit::{Exit, Outcome},
    output::{Column, Output, time},
    serve::{Resolved, Target, rebuild},
    sources::{BackupChoice, Chosen},
};

#[derive(Args)]
pub struct Recover {
    /// A location's store, a copy of its folder `catalogue`, or the s3:// URL of a location; give all that you have
    #[arg(long, value_name = "STORE_OR_URL", required = true, num_args = 1..)]
    from: Vec<OsString>,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    choice: BackupChoice,
    #[command(flatten)]
    dry_run: DryRun,
}

const COLUMNS: &[Column] =
    &[Column::text("BACKUP", "/id"), Column::text("LAST CHANGE", "/time"), Column::text("PLACE", "/place")];

fn backup_json(backup: &FoundBackup) -> Value {
    json!({ "id": backup.id(), "time": time(backup.time().0), "place": backup.place() })
}

impl Recover {
    pub async fn run(self, global: &Global) -> Outcome {
        for address in &global.coordinator {
            drover_net::check_address(address)?;
        }
        let Resolved { dirs, etcd, settings } = self.target.resolve(global)?;
        let Chosen { catalogue, found, problems } = self.choice.load(&self.from).await?;
        let mut out = Output::new(global.json);
        let rows: Vec<_> = found.iter().map(backup_json).collect();
        out.table(&rows, COLUMNS)?;

        let DryRun { dry_run } = self.dry_run;
        let summary = catalogue.summary();
        let description = rebuild::describe(&catalogue);
        let mut value = json!({
            "cluster": catalogue.cluster_id(),
            "backup": catalogue.origin.as_ref().map(|origin| backup_json(&origin.backup)),
            "as_of": catalogue.origin.as_ref().map(|origin| time(origin.time.0)),
            "found": rows,
            "problems": problems,
            "files": summary.files,
            "bytes": summary.bytes,
            "rules": summary.rules,
            "locations": summary.locations,
            "agents": summary.agents,
            "dry_run": dry_run,
        });
        let exit = if problems.is_empty() { Exit::Done } else { Exit::Partly };
        if dry_run {
            out.result(&value, format_args!("would recover {description}"))?;
            return Ok(exit);
        }

        let has_new_ca = rebuild::rebuild(catalogue, &dirs, &etcd, &settings, &global.coordinator).await?;
        value["new_ca"] = has_new_ca.into();
        value["config"] = dirs.client_file.to_string_lossy().into();
        out.line(format_args!("recovered {description}"))?;
        out.line(format_args!("new credentials for admin are in {}", Escaped::path(&dirs.client_file)))?;
        let next_step = if has_new_ca {
            "the cluster has a new CA: start the coordinator, then start each agent once with --join and a token from \
             `drover token add --join`, and give every client the new ca.pem"
        } else {
            "the cluster has its old CA: start the coordinator, and its agents reconnect by themselves"
        };
        out.result(&value, next_step)?;
        Ok(exit)
    }
}
