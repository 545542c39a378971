//! Why replicas have failed. Many share one record, because one outage can fail a million.

use drover_catalog::{Replica, StoredTable, Table, Totals, ids::FailureId, record};

use crate::{context::Context, retry::sanitize};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Failure {
    #[prost(message, required, tag = "1")]
    id: FailureId,
    #[prost(string, tag = "2")]
    pub reason: String,
    /// True if the destination caused the failure, so that another location may succeed.
    #[prost(bool, tag = "3")]
    pub of_destination: bool,
}

record!(Failure, "failures/", id: FailureId);

#[derive(Clone, Default)]
pub struct Failures {
    table: Table<Failure>,
    /// Those that the current transaction has added, or taken from a replica.
    maybe_unused: Vec<FailureId>,
}

impl Failures {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.table
    }

    pub fn ids(&self) -> impl Iterator<Item = FailureId> {
        self.table.keys().copied()
    }

    pub fn of(&self, replica: &Replica) -> Option<&Failure> {
        self.table.get(&replica.failure()?)
    }

    /// The record goes again unless a replica refers to it by the end of the transaction.
    pub fn add(&mut self, cx: &mut Context, reason: &str, of_destination: bool) -> FailureId {
        let id = FailureId(cx.new_id());
        self.table.insert(Failure { id, reason: sanitize(reason), of_destination });
        self.maybe_unused.push(id);
        id
    }

    /// A replica that had this failure has changed or gone.
    pub fn release(&mut self, id: FailureId) {
        self.maybe_unused.push(id);
    }

    pub fn remove_unused(&mut self, totals: &Totals) {
        for id in std::mem::take(&mut self.maybe_unused) {
            if !totals.has_failure(id) {
                self.table.remove(&id);
            }
        }
    }
}
