//! `meta backup`, and the wait for the catalogue's backups with which every `--wait` ends.

use std::time::Duration;

use clap::Args;
use drover_proto::{Fault, Result, units::Span, v1::*};
use drover_text::{count, printable};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    args::DryRun,
    exit::Outcome,
    output::{self, Column, optional},
    session::Session,
    waiting::POLL,
};

/// etcd outlives a coordinator, so a backup that is slow is not worth a failure there.
const PATIENCE_WITH_ETCD: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Backup {
    /// Keep them at up to three of the locations that this matches, buckets too; '' lets Drover choose again
    #[arg(long, value_name = "EXPR")]
    on: Option<String>,
    /// Give up the backups with changes that the catalogue lacks, after an older export has been imported and used
    #[arg(long)]
    discard_newer: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

const COLUMNS: &[Column] = &[
    Column::text("LOCATION", "/location"),
    Column::text("CHOSEN", "/chosen"),
    Column::text("SECONDS BEHIND", "/age_seconds"),
    Column::text("TROUBLE", "/trouble/reason"),
];

fn copy_json(copy: &BackupCopy) -> Value {
    json!({
        "location": copy.location,
        "chosen": copy.chosen,
        "age_seconds": copy.age_millis.map(|millis| millis.div_ceil(1000)),
        "trouble": output::trouble(copy.trouble.as_ref()),
    })
}

pub fn backup_json(backup: &BackupInfo) -> Value {
    json!({
        "expression": optional(&backup.expression),
        "wanted": backup.wanted,
        "age_seconds": backup.age_millis.map(|millis| millis.div_ceil(1000)),
        "copies": backup.copies.iter().map(copy_json).collect::<Value>(),
    })
}

/// The changes up to some moment. A command takes it before a long wait, during which a recovery could lose them.
pub struct Mark(WaitBackupRequest);

impl Mark {
    pub async fn of_now(session: &Session) -> Result<Self> {
        match session.client.wait_backup(WaitBackupRequest::default()).await {
            Err(fault) if fault.is_from_release_1() => Ok(Self(WaitBackupRequest::default())),
            answer => Ok(Self(WaitBackupRequest { mark: answer?.mark, wait_millis: 0 })),
        }
    }

    /// Like [`wait`], and fails if the marked changes have been lost.
    pub async fn wait(self, session: &Session) -> Result<()> {
        wait(session).await?;
        if !self.0.mark.is_empty() {
            session.client.wait_backup(self.0).await?;
        }
        Ok(())
    }
}

/// Returns once every change so far would survive the loss of the coordinator's host.
pub async fn wait(session: &Session) -> Result<()> {
    let began = Instant::now();
    let mut wait = session.start_wait("backing up");
    let mut request = WaitBackupRequest { wait_millis: POLL.as_millis() as u32, ..Default::default() };
    loop {
        let seen = match session.client.wait_backup(request.clone()).await {
            Err(fault) if fault.is_from_release_1() => return Ok(()),
            answer => answer?,
        };
        request.mark = seen.mark.clone();
        let reason = seen.trouble.as_ref().map(|trouble| &*trouble.reason);
        let shortfall = format!("the catalogue's backup has this change at {}", count(seen.copies.into(), "location"));
        let warn =
            |otherwise: &str| output::warn(&[format!("{shortfall}: {}", printable(reason.unwrap_or(otherwise)))]);
        if seen.copies >= seen.wanted {
            if seen.embedded && seen.copies < seen.possible.min(2) {
                warn("the others are paused, or their agents are of release 1");
            }
            return Ok(());
        }
        if !seen.embedded && began.elapsed() > PATIENCE_WITH_ETCD {
            warn("it is being written");
            return Ok(());
        }
        if let Some(why) = wait.update(0, 0, reason, reason.map(|_| Span::default())) {
            return Err(Fault::refused(format!(
                "the change is made, but {shortfall} of {}, and is {why}",
                seen.wanted
            )));
        }
    }
}

impl Backup {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let DryRun { dry_run } = self.dry_run;
        let mut discarded = Vec::new();
        let backup = if self.on.is_some() || self.discard_newer {
            let request = UpdateBackupRequest { expression: self.on, discard_newer: self.discard_newer, dry_run };
            let updated = session.client.update_backup(request).await?;
            output::warn(&updated.warnings);
            discarded = updated.discarded;
            updated.backup
        } else {
            session.client.wait_backup(WaitBackupRequest { wait_millis: 5000, ..Default::default() }).await?;
            session.client.get_status(GetStatusRequest {}).await?.backup
        };
        let backup = backup.unwrap_or_default();
        session.out.table(&backup.copies.iter().map(copy_json).collect::<Vec<_>>(), COLUMNS)?;
        for location in &discarded {
            let verb = if dry_run { "would give up" } else { "gave up" };
            session.out.line(format_args!("{verb} the newer backup at {location}"))?;
        }
        let mut value = backup_json(&backup);
        value["discarded"] = discarded.into();
        value["dry_run"] = dry_run.into();
        session.done(value, format_args!("backup of the catalogue: {backup}"))
    }
}
