//! `task`.

use std::{
    cell::{Cell, RefCell},
    io::{self, IsTerminal},
};

use clap::Subcommand;
use drover_proto::v1::*;
use drover_text::printable;
use serde_json::{Value, json};

use crate::{
    exit::{Exit, Outcome},
    output::{self, Column, optional, time},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// List tasks; a dedup task is one that copies files to a location
    ///
    /// A dedup task makes the copies that rules ask for. It has that name because it fetches only the content that the
    /// location does not hold already. A collect task deletes copies, and a scrub task verifies them. Snapshot, step
    /// and prune tasks work for mirrors, and dump and load tasks for the commands of those names.
    ///
    /// Example: drover task ls
    Ls,
    /// Show a task; a dedup task is one that copies files to a location
    ///
    /// `drover task ls --help` explains every kind.
    ///
    /// Example: drover task show 1d1a40000007
    Show { id: String },
}

/// The API's name for a task that makes copies.
const COPY_KIND: &str = "dedup";

const COLUMNS: &[Column] = &[
    Column::text("ID", "/id"),
    Column::text("KIND", "/kind"),
    Column::text("STATE", "/state"),
    Column::text("AGENT", "/agent"),
    Column::text("FOR", "/subject"),
    Column::text("ATTEMPT", "/attempt"),
    Column::text("ITEMS", "/items"),
    Column::bytes("SIZE", "/bytes"),
    Column::bytes("DONE", "/done_bytes"),
    Column::text("CREATED", "/created"),
    Column::text("TROUBLE", "/trouble/reason"),
];

/// These fit a terminal of 80 columns. A pipe gets them all, for the scripts that read them.
const TERMINAL_COLUMNS: &[Column] = &[
    Column::text("ID", "/id"),
    Column::text("KIND", "/kind"),
    Column::text("STATE", "/state"),
    Column::short("AGENT", "/agent", 9),
    Column::short("FOR", "/subject", 12),
    Column::bytes("DONE", "/done_bytes"),
    Column::bytes("SIZE", "/bytes"),
];

fn task_json(task: &TaskInfo) -> Value {
    json!({
        "id": task.id,
        "kind": task.kind,
        "state": if task.running { "RUNNING" } else { "QUEUED" },
        "agent": optional(&task.agent),
        "subject": task.subject,
        "attempt": task.attempt,
        "items": task.items,
        "bytes": task.bytes,
        "done_bytes": task.done_bytes,
        "created": time(task.created_ms),
        "trouble": output::trouble(task.trouble.as_ref()),
    })
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let showed_copy_task = match self {
            Self::Ls => list(session).await?,
            Self::Show { id } => show(session, id).await?,
        };
        // This goes to stderr, so that stdout keeps one line for each task or field.
        if showed_copy_task && !session.out.json {
            output::note("note: a dedup task copies files to a location, and fetches only what is missing");
        }
        Ok(Exit::Done)
    }
}

/// Returns true if a task that makes copies was among them.
async fn list(session: &mut Session) -> anyhow::Result<bool> {
    let showed_copy_task = Cell::new(false);
    let is_terminal = io::stdout().is_terminal();
    let troubles = RefCell::new(Vec::new());
    let to_json = |task: &TaskInfo| {
        if is_terminal && let Some(trouble) = &task.trouble {
            troubles.borrow_mut().push(format!("{}: {}", task.id, printable(&trouble.reason)));
        }
        if task.kind == COPY_KIND {
            showed_copy_task.set(true);
        }
        task_json(task)
    };
    let columns = if is_terminal { TERMINAL_COLUMNS } else { COLUMNS };
    session.out.list(session.client.tasks(Default::default()), to_json, columns).await?;
    for trouble in troubles.into_inner() {
        session.out.line(trouble)?;
    }
    Ok(showed_copy_task.get())
}

/// Returns true if the task makes copies.
async fn show(session: &mut Session, id: String) -> anyhow::Result<bool> {
    let task = session.client.get_task(GetTaskRequest { id }).await?.task.unwrap_or_default();
    let fields = [COLUMNS, &[Column::text("NEXT TRY", "/trouble/next_try")]].concat();
    session.out.record(&task_json(&task), &fields)?;
    Ok(task.kind == COPY_KIND)
}
