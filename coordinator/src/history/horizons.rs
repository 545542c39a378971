//! How far back the history of a scope or a dataset is whole. Before that point a version has been forgotten, so a
//! listing as of then may lack files.

use drover_catalog::{Moment, StoredTable, Table, Version, ids::CollectionId, record};
use drover_values::{Name, units::Time};

/// In place of a scope, for the start of all history.
const EVERYTHING: &str = "*";
/// In place of a scope, for when the clock was last set back.
const SET_BACK: &str = "<";

#[derive(Clone, PartialEq, prost::Message)]
struct Horizon {
    /// A scope, or `#` and the id of a dataset.
    #[prost(string, tag = "1")]
    subject: String,
    /// The latest end of any version that has been forgotten.
    #[prost(message, required, tag = "2")]
    moment: Moment,
}

record!(Horizon, "horizons/", subject: String);

fn subject_of(dataset: CollectionId) -> String {
    format!("#{dataset}")
}

#[derive(Clone, Default)]
pub struct Horizons(Table<Horizon>);

impl Horizons {
    pub(super) fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.0
    }

    fn get(&self, subject: &str) -> Moment {
        self.0.get(subject).map(|horizon| horizon.moment).unwrap_or_default()
    }

    fn advance(&mut self, subject: String, moment: Moment) {
        if moment.commit > self.get(&subject).commit {
            self.0.insert(Horizon { subject, moment });
        }
    }

    /// When the cluster began to keep history. Release 1 kept none.
    pub fn start(&self) -> Moment {
        self.get(EVERYTHING)
    }

    /// Sets that, unless it is set.
    pub fn start_at(&mut self, moment: Moment) {
        if !self.0.contains(EVERYTHING) {
            self.0.insert(Horizon { subject: EVERYTHING.into(), moment });
        }
    }

    pub fn note_clock_set_back(&mut self, moment: Moment) {
        self.advance(SET_BACK.into(), moment);
    }

    /// The time of a moment. One that was read from a clock that was ahead counts as that of the clock's correction.
    pub fn corrected_time(&self, moment: Moment) -> Time {
        let correction = self.get(SET_BACK);
        if moment.commit < correction.commit { moment.time.min(correction.time) } else { moment.time }
    }

    pub fn of_scope(&self, scope: &str) -> Moment {
        self.get(scope)
    }

    pub fn of_dataset(&self, dataset: CollectionId) -> Moment {
        self.get(&subject_of(dataset))
    }

    pub fn note_forgotten(&mut self, name: &Name, version: &Version) {
        let Some(ended) = version.ended() else { return };
        self.advance(name.scope().into(), ended);
        for dataset in version.datasets() {
            self.advance(subject_of(*dataset), ended);
        }
    }

    pub fn forget_dataset(&mut self, dataset: CollectionId) {
        self.0.remove(&subject_of(dataset));
    }
}
