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

    /// Stores an entry without its ended versions. A content that no name uses any more goes with its replicas.
    pub fn store_without_history(&mut self, mut entry: Entry) {
        let links = entry.forget_versions(|_| true);
        let name = entry.name().clone();
        if entry.contents().iter().any(|content| !content.linked_from().is_empty()) {
            self.to_judge.push(name.clone());
        }
        self.store_without_unused_contents(entry);
        for link in links {
            let mut origin = self.catalog.entry_or_new(link.origin());
            origin.remove_link(link.content(), &name);
            self.store_without_unused_contents(origin);
            self.to_judge.push(link.origin().clone());
        }
    }

    fn store_without_unused_contents(&mut self, mut entry: Entry) {
        for mut content in entry.take_unused_contents() {
            self.unlink_replicas(entry.name(), &mut content, |_| true);
        }
        self.store(&entry);
    }

    /// The entries whose locks may have been for a version that is gone.
    pub fn take_entries_to_judge(&mut self) -> Vec<Name> {
        std::mem::take(&mut self.to_judge)
    }

    /// Takes the replicas that `goes` out of a content, and queues their deletion in the same commit. The caller stores
    /// the content.
    pub fn unlink_replicas(&mut self, origin: &Name, content: &mut Content, goes: impl FnMut(&Replica) -> bool) {
        for replica in content.take_replicas(goes) {
            let origin = if self.locations.is_s3(replica.location()) { origin.to_wire() } else { Default::default() };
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

    /// The same for the live version of a name.
    pub fn suspect_file(&mut self, name: &[u8], location: LocationId) {
        if let Some(file) = self.catalog.file(name)
            && let Some(content) = file.content()
        {
            self.suspect(file.origin(), content, location);
        }
    }
}
