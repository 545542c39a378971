//! Replica ids that a writer may fill. Unless they are committed in time, they are collected.

use std::{ops::Range, time::Duration};

use drover_catalog::{
    Direction, Record, StoredTable, Table,
    ids::{LocationId, UploadId},
};
use drover_values::Name;
use imbl::{OrdMap, OrdSet};

use crate::context::Context;

/// How the bytes of an upload come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Sending {
    /// The writer has hashed them first.
    AfterHashing = 0,
    /// The one file is hashed while it is sent.
    WhileHashing = 1,
    /// The agent of such an upload passes them on, for a further replica of the same file.
    Relayed = 2,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Upload {
    #[prost(message, required, tag = "1")]
    pub id: UploadId,
    #[prost(message, required, tag = "2")]
    pub location: LocationId,
    #[prost(string, tag = "3")]
    pub account: String,
    /// The replicas have the ids that follow the upload's own.
    #[prost(uint64, tag = "4")]
    pub count: u64,
    #[prost(uint64, tag = "5")]
    pub bytes: u64,
    /// Of the account, names and digests. A writer that comes back with the same files goes on with this upload.
    #[prost(bytes = "vec", tag = "6")]
    pub fingerprint: Vec<u8>,
    /// Only where the location needs them.
    #[prost(message, repeated, tag = "7")]
    pub names: Vec<Name>,
    #[prost(enumeration = "Sending", tag = "8")]
    pub sending: i32,
}

impl Upload {
    pub fn replica_ids(&self) -> Range<u64> {
        self.id.0 + 1..self.id.0 + 1 + self.count
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct UploadIndex {
    by_fingerprint: OrdSet<(Vec<u8>, UploadId)>,
    reserved_bytes: OrdMap<LocationId, u64>,
}

impl Record for Upload {
    type Key = UploadId;
    type Index = UploadIndex;
    const PREFIX: &'static str = "uploads/";

    fn key(&self) -> UploadId {
        self.id
    }

    fn index(&self, index: &mut UploadIndex, direction: Direction) {
        direction.mark(&mut index.by_fingerprint, (self.fingerprint.clone(), self.id));
        direction.count(&mut index.reserved_bytes, self.location, self.bytes);
    }
}

#[derive(Clone, Default)]
pub struct Uploads {
    table: Table<Upload>,
    /// The leader's uptime when each was last worked on.
    last_active: OrdMap<UploadId, Duration>,
}

impl Uploads {
    pub fn table(&mut self) -> &mut dyn StoredTable {
        &mut self.table
    }

    pub fn iter(&self) -> impl Iterator<Item = &Upload> {
        self.table.iter()
    }

    pub fn get(&self, id: UploadId) -> Option<&Upload> {
        self.table.get(&id)
    }

    pub fn with_fingerprint(&self, fingerprint: &[u8]) -> impl Iterator<Item = &Upload> + use<'_> {
        let range = (fingerprint.to_vec(), UploadId::FIRST)..=(fingerprint.to_vec(), UploadId::LAST);
        self.table.index().by_fingerprint.range(range).filter_map(|(_, id)| self.get(*id))
    }

    pub fn reserved_bytes(&self, location: LocationId) -> u64 {
        self.table.index().reserved_bytes.get(&location).copied().unwrap_or(0)
    }

    /// Adds an upload, or goes on with one that is there.
    pub fn open(&mut self, cx: &Context, upload: Upload) {
        self.mark_active(cx, upload.id);
        self.table.insert(upload);
    }

    pub fn mark_active(&mut self, cx: &Context, id: UploadId) {
        self.last_active.insert(id, cx.uptime());
    }

    pub fn remove(&mut self, id: UploadId) -> Option<std::sync::Arc<Upload>> {
        self.last_active.remove(&id);
        self.table.remove(&id)
    }

    /// The uploads that nobody has worked on for too long.
    pub fn abandoned(&self, cx: &Context) -> impl Iterator<Item = UploadId> {
        let limit = cx.settings.upload_grace.0.max(cx.settings.heartbeat.0 * 2);
        let idle_for = move |id: &UploadId| cx.uptime() - self.last_active.get(id).copied().unwrap_or_default();
        self.table.keys().copied().filter(move |id| idle_for(id) > limit)
    }
}
