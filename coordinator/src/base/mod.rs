//! What rules, puts and tasks all work on: the catalogue, and the modules that know nothing of rules.
//!
//! Each part keeps its own tables private. The methods here are those that need several parts at once: to look up [`names`], to
//! [`store`] an entry, to work out a location's [`room`], and to issue [`tickets`]. [`versions`] become
//! history, which stays for its [`retention`] unless it is [`giving_way`]. [`doubt`] has what waits after a restore.

mod doubt;
mod giving_way;
mod names;
mod retention;
mod room;
mod store;
mod throughput;
mod tickets;
mod versions;

use std::{collections::BTreeSet, sync::Arc};

use drover_catalog::{Catalog, StoredTable};
use drover_proto::v1::{TaskInfo, Trouble};
use drover_values::Name;
pub use names::no_such_name;
pub use retention::was_lost_by;
pub use room::{LEAST_ROOM, Room};
use throughput::Throughput;
pub use tickets::Download;
pub use versions::{Forgetting, check_can_have_more};

use crate::{
    accounts::Accounts,
    backups::Backups,
    context::Context,
    fleet::Fleet,
    history::History,
    lineage::Lineage,
    locations::Locations,
    replicas::{Failures, Garbage, PendingScans, Sweeps, Verifications},
    retry::trouble,
    scheduler::{self, Place, Task, Tasks},
    settings::Settings,
    uploads::Uploads,
};

#[derive(Clone)]
pub struct Base {
    pub cx: Context,
    /// Entries are changed through [`Base::store`] alone.
    catalog: Catalog,
    pub accounts: Accounts,
    pub fleet: Fleet,
    pub locations: Locations,
    pub tasks: Tasks,
    pub uploads: Uploads,
    pub failures: Failures,
    pub garbage: Garbage,
    pub pending: PendingScans,
    pub verifications: Verifications,
    pub sweeps: Sweeps,
    pub history: History,
    pub lineage: Lineage,
    pub backups: Backups,
    pub throughput: Throughput,
    /// Entries that are to be judged before the current transaction ends.
    to_judge: BTreeSet<Name>,
}

impl Base {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            cx: Context::new(settings),
            catalog: Catalog::default(),
            accounts: Accounts::default(),
            fleet: Fleet::default(),
            locations: Locations::default(),
            tasks: Tasks::default(),
            uploads: Uploads::default(),
            failures: Failures::default(),
            garbage: Garbage::default(),
            pending: PendingScans::default(),
            verifications: Verifications::default(),
            sweeps: Sweeps::default(),
            throughput: Throughput::default(),
            history: History::default(),
            lineage: Lineage::default(),
            backups: Backups::default(),
            to_judge: BTreeSet::new(),
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// For the log and for loading. Nothing follows from a change that is made through this.
    pub fn raw_catalog(&mut self) -> &mut Catalog {
        &mut self.catalog
    }

    pub fn tables(&mut self) -> Vec<&mut dyn StoredTable> {
        let mut tables = Vec::with_capacity(32);
        tables.extend(self.cx.tables());
        tables.extend(self.accounts.tables());
        tables.extend(self.catalog.tables());
        tables.extend(self.history.tables());
        tables.extend(self.lineage.tables());
        tables.extend([self.fleet.table(), self.locations.table(), self.backups.table()]);
        tables.extend([self.tasks.table(), self.uploads.table(), self.failures.table()]);
        tables
    }

    /// Has all that the last leader had yet to do looked for again.
    pub fn begin_term(&mut self) {
        self.lineage.begin_term(&mut self.cx, self.catalog.last_commit());
        self.sweeps.schedule_all();
        self.history.expiries.schedule_all();
        let has_files = self.catalog.totals().files().count > 0;
        self.history.horizons.start_at(if has_files { self.moment() } else { Default::default() });
        for location in self.locations.ids() {
            self.pending.note(location, &Default::default());
        }
    }

    /// Finishes a transaction, so that its consequences are in the same commit.
    pub fn settle(&mut self) {
        self.garbage.queue(&mut self.cx, &self.locations, &mut self.tasks);
        self.failures.remove_unused(self.catalog.totals());
    }

    /// Why a task cannot start where it must run.
    pub fn task_obstacle(&self, task: &Task) -> Option<String> {
        scheduler::agent_for(&self.cx, &self.fleet, &self.locations, &task.place(), task.kind()).err()
    }

    /// `obstacle` is why it cannot start, if it is waiting.
    pub fn task_trouble(&self, task: &Task, obstacle: Option<String>) -> Option<Trouble> {
        match obstacle {
            Some(reason) if !task.running => Some(Trouble { since_ms: task.created.0, ..trouble(reason) }),
            _ => task.retry.as_ref().map(Trouble::from),
        }
    }

    pub fn task_info(&self, task: &Task, subject: String, trouble: Option<Trouble>) -> TaskInfo {
        let agent = match task.place() {
            Place::Agent(agent) => agent,
            Place::Location(id) => self.locations.get(id).map(|location| location.agent.clone()).unwrap_or_default(),
        };
        TaskInfo {
            id: task.id.to_string(),
            kind: task.kind().name().into(),
            agent,
            subject,
            running: task.running,
            attempt: task.attempt,
            items: task.summary.items,
            bytes: task.summary.bytes,
            done_bytes: self.tasks.done_bytes(task.id),
            created_ms: task.created.0,
            trouble,
        }
    }
}
