//! Changes entries, and has what follows from that done: replicas made, verified, swept and deleted.

use drover_catalog::{
    Collections, Content, Entry, Moment, Replaced, Replica,
    ids::{LocationId, UploadId},
};
use drover_values::Name;

use super::Base;
use crate::replicas::{Depth, ReplicaRef, Sweep, next_sweep};

impl Base {
    pub fn collections_mut(&mut self) -> &mut Collections {
        self.catalog.collections_mut()
    }

    /// The point in history of the current transaction.
    pub fn moment(&self) -> Moment {
        Moment { commit: self.catalog.next_commit(), time: self.cx.now() }
    }

    pub fn store(&mut self, entry: &Entry) {
        let Replaced::Entry(old) = self.catalog.put(entry) else { return };
        let old_replicas = || old.contents().iter().flat_map(Content::replicas);
        for failure in old_replicas().filter_map(Replica::failure) {
            self.failures.release(failure);
        }
        for content in entry.contents() {
            for replica in content.replicas().iter().filter(|replica| replica.is_pending()) {
                if !old_replicas().any(|was| was.id() == replica.id() && was.is_pending()) {
                    self.pending.note(replica.location(), entry.name());
                }
            }
            if let Some(due) = next_sweep(&self.cx, &self.locations, content) {
                self.sweeps.schedule(Sweep { range: self.catalog.shard_range(entry.name().as_bytes()), due });
            }
        }
    }

    /// Takes the replicas that `goes` out of a content, and queues their deletion in the same commit. The caller stores
    /// the content.
    pub fn unlink_replicas(&mut self, origin: &Name, content: &mut Content, goes: impl FnMut(&Replica) -> bool) {
        for replica in content.take_replicas(goes) {
            let origin = self.copy_ref(origin, content, &replica).name;
            let garbage = ReplicaRef { id: replica.id().0, size: content.size(), origin, ..ReplicaRef::default() };
            self.garbage.add(replica.location(), garbage);
        }
    }

    /// Gives up an upload, and queues the deletion of what it may have written, but for the replicas that are `kept`.
    pub fn end_upload(&mut self, id: UploadId, is_kept: impl Fn(u64) -> bool) {
        let Some(upload) = self.uploads.remove(id) else { return };
        for (position, id) in upload.replica_ids().enumerate().filter(|(_, id)| !is_kept(*id)) {
            let origin = upload.names.get(position).map(Name::to_wire).unwrap_or_default();
            self.garbage.add(upload.location, ReplicaRef { id, origin, ..ReplicaRef::default() });
        }
    }

    /// Has a replica verified soon, because another is about to be dropped. A bucket checks what it stores, so a
    /// replica there is only looked for.
    pub fn ask_to_verify(&mut self, origin: &Name, replica: &Replica) {
        let depth = if self.locations.is_s3(replica.location()) { Depth::Presence } else { Depth::Bytes };
        self.verifications.ask(replica.location(), replica.id(), origin, depth);
        self.cx.notify();
    }

    /// Has a content's replica at a location read back soon, because it has failed someone.
    pub fn suspect(&mut self, origin: &Name, content: &Content, location: LocationId) {
        if let Some(replica) = content.replica_at(location).filter(|replica| replica.is_complete()) {
            self.verifications.suspect(location, replica.id(), origin);
            self.cx.notify();
        }
    }

    /// The same for the version of a name that a reader was given: the live one, or one that an open view has.
    pub fn suspect_file(&mut self, name: &[u8], location: LocationId) {
        let Some(entry) = self.catalog.entry(name) else { return };
        for version in entry.versions() {
            if version.ended().is_some() && !self.history.views.have(entry.name(), version) {
                continue;
            }
            let file = self.catalog.version_of(&entry, version);
            if let Some(content) = file.content() {
                self.suspect(file.origin(), content, location);
            }
        }
    }
}
