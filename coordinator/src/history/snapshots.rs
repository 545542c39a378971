//! Snapshots of datasets. Each is a label on a commit, so it costs the same at any size.

use drover_catalog::{
    Direction, Moment, Record, StoredTable, Table, Version,
    ids::{CollectionId, CommitNumber},
};
use drover_proto::v1::DatasetSnapshotInfo;
use imbl::{OrdMap, OrdSet};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Snapshot {
    #[prost(message, required, tag = "1")]
    pub dataset: CollectionId,
    #[prost(string, tag = "2")]
    pub label: String,
    #[prost(message, required, tag = "3")]
    pub moment: Moment,
    #[prost(string, tag = "4")]
    pub account: String,
    #[prost(uint64, tag = "5")]
    pub files: u64,
    #[prost(uint64, tag = "6")]
    pub bytes: u64,
}

impl Snapshot {
    pub fn info(&self) -> DatasetSnapshotInfo {
        let Self { label, moment, account, files, bytes, .. } = self.clone();
        DatasetSnapshotInfo { label, created_ms: moment.time.0, account, files, bytes }
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct SnapshotIndex {
    by_commit: OrdSet<(CollectionId, CommitNumber, String)>,
    counts: OrdMap<CollectionId, u64>,
}

impl Record for Snapshot {
    type Key = (CollectionId, String);
    type Index = SnapshotIndex;
    const PREFIX: &'static str = "snapshots/";

    fn key(&self) -> Self::Key {
        (self.dataset, self.label.clone())
    }

    fn index(&self, index: &mut SnapshotIndex, direction: Direction) {
        direction.mark(&mut index.by_commit, (self.dataset, self.moment.commit, self.label.clone()));
        direction.count(&mut index.counts, self.dataset, 1);
    }
}

#[derive(Clone, Default)]
pub struct Snapshots(Table<Snapshot>);

impl Snapshots {
    pub(super) fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = &Snapshot> {
        self.0.iter()
    }

    pub fn get(&self, dataset: CollectionId, label: &str) -> Option<&Snapshot> {
        self.0.get(&(dataset, label.to_owned()))
    }

    pub fn count(&self, dataset: CollectionId) -> u64 {
        self.0.index().counts.get(&dataset).copied().unwrap_or(0)
    }

    /// Oldest first.
    pub fn of(&self, dataset: CollectionId) -> impl Iterator<Item = &Snapshot> {
        let from_dataset = self.0.index().by_commit.range((dataset, CommitNumber(0), String::new())..);
        let own = from_dataset.take_while(move |(other, ..)| *other == dataset);
        own.filter_map(move |(_, _, label)| self.get(dataset, label))
    }

    /// Whether a snapshot has a version that has ended.
    pub fn have(&self, version: &Version) -> bool {
        let Some(ended) = version.ended() else { return false };
        version.datasets().iter().any(|dataset| {
            let first = self.0.index().by_commit.get_next(&(*dataset, version.began().commit, String::new()));
            first.is_some_and(|(other, commit, _)| other == dataset && *commit < ended.commit)
        })
    }

    pub fn add(&mut self, snapshot: Snapshot) {
        self.0.insert(snapshot);
    }

    /// The caller has the history that it held looked at again.
    pub fn remove(&mut self, snapshot: &Snapshot) {
        self.0.remove(&snapshot.key());
    }
}
