//! Stores entries whose versions have changed, forgets versions, and keeps the links between entries right.

use drover_catalog::{
    Attributes, Ending, Entry, File, Version,
    ids::{CollectionId, ContentId},
};
use drover_proto::{Fault, Result, limits};
use drover_values::Name;

use super::Base;
use crate::{history::Snapshot, replicas::Sweep};

/// Why versions are forgotten.
#[derive(Clone, Copy, PartialEq)]
pub enum Forgetting {
    /// Their time is over, or their room is needed. History is then no longer whole before their end.
    Unasked,
    /// A user wants them to be as if they had never been.
    Purge,
}

/// Refuses another version for a name that has as many as it may.
pub fn check_can_have_more(entry: &Entry) -> Result<()> {
    let posix_bytes: usize = entry.versions().iter().map(|version| version.attributes().posix.len()).sum();
    let excess = if entry.versions().len().max(entry.contents().len()) >= limits::VERSIONS {
        format!("{} versions", limits::VERSIONS)
    } else if posix_bytes >= limits::POSIX_BYTES_OF_NAME {
        format!("{} MiB of extended attributes in its versions", limits::POSIX_BYTES_OF_NAME >> 20)
    } else {
        return Ok(());
    };
    let name = entry.name();
    Err(Fault::refused(format!(
        "{name} has {excess}, which is the limit; use another name, remove snapshots, shorten the scope's --keep, or \
         run `drover rm {name} --purge --only-old`"
    )))
}

impl Base {
    /// A version for the name `to` that shares the content of `source`. The caller must store it.
    pub fn version_sharing(
        &mut self,
        source: &File,
        to: &Name,
        account: &str,
        attributes: Attributes,
    ) -> Result<Version> {
        let moment = self.moment();
        let Some(content) = source.content() else {
            return Ok(Version::new(moment, account, attributes, ContentId(self.cx.new_id())));
        };
        if source.origin() == to {
            return Ok(Version::new(moment, account, attributes, content.id()));
        }
        if !content.linked_from().contains(to) {
            limits::at_most("names of one content", content.linked_from().len() + 2, limits::NAMES_OF_CONTENT)?;
        }
        let mut origin = self.catalog.entry_or_new(source.origin());
        let link = origin.add_link(content.id(), to).ok_or_else(|| Fault::internal("its content is gone"))?;
        self.store(&origin);
        Ok(Version::linked(moment, account, attributes, link))
    }

    /// Stores an entry without the versions that have expired, and sets the timer for the others. Returns whether any
    /// was forgotten. The caller has the entry judged.
    pub fn store_versions(&mut self, mut entry: Entry) -> bool {
        if entry.history().next().is_none() {
            self.store(&entry);
            return false;
        }
        let has_expired = self.expired_in(&entry);
        let forgotten = entry.forget_versions(has_expired);
        self.store_without(entry, &forgotten, Forgetting::Unasked);
        !forgotten.is_empty()
    }

    /// Forgets those of a name's ended versions that `goes`, and returns them.
    pub fn forget_versions(
        &mut self,
        name: &Name,
        why: Forgetting,
        goes: impl Fn(&Self, &Version) -> bool,
    ) -> Vec<Version> {
        let mut entry = self.catalog.entry_or_new(name);
        let forgotten = entry.forget_versions(|version| goes(self, version));
        if why == Forgetting::Purge
            && let Some(first) = forgotten.first()
        {
            entry.note_purge(first.began());
        }
        if !forgotten.is_empty() {
            self.store_without(entry, &forgotten, why);
        }
        forgotten
    }

    /// Stores an entry that has lost versions. A content that no name uses any more goes with its replicas.
    fn store_without(&mut self, mut entry: Entry, forgotten: &[Version], why: Forgetting) {
        let name = entry.name().clone();
        self.store_without_unused_contents(&mut entry);
        if let Some(due) = self.next_expiry(&entry) {
            self.history.expiries.schedule(Sweep { range: self.catalog.shard_range(name.as_bytes()), due });
        }
        if !forgotten.is_empty() {
            self.have_judged(name.clone());
        }
        for version in forgotten {
            if why == Forgetting::Unasked {
                self.history.horizons.note_forgotten(&name, version);
            }
            if let Some(link) = version.link()
                && entry.versions_of(link.content()).next().is_none()
            {
                let mut origin = self.catalog.entry_or_new(link.origin());
                origin.remove_link(link.content(), &name);
                self.store_without_unused_contents(&mut origin);
                self.have_judged(link.origin().clone());
            }
        }
    }

    fn store_without_unused_contents(&mut self, entry: &mut Entry) {
        for mut content in entry.take_unused_contents() {
            self.unlink_replicas(entry.name(), &mut content, |_| true);
        }
        self.store(entry);
    }

    /// Ends a name's live version. The caller has the entry judged.
    pub fn end_version(&mut self, name: &Name, ending: Ending) {
        let mut entry = self.catalog.entry_or_new(name);
        entry.end_version(self.moment(), ending);
        self.store_versions(entry);
    }

    /// Changes the datasets that a name's live version is in, if it has one. The caller has the entry judged.
    pub fn regroup(&mut self, name: &Name, change: impl FnOnce(&mut Vec<CollectionId>)) {
        let mut entry = self.catalog.entry_or_new(name);
        let Some(live) = entry.live() else { return };
        let mut datasets = live.datasets().to_vec();
        change(&mut datasets);
        entry.regroup(self.moment(), datasets);
        self.store_versions(entry);
    }

    /// Removes snapshots, and has the versions that they held looked at again.
    pub fn remove_snapshots(&mut self, snapshots: &[Snapshot]) {
        for snapshot in snapshots {
            self.history.snapshots.remove(snapshot);
            if self.catalog.totals().ended_in(snapshot.dataset) > 0 {
                self.history.expiries.schedule_all();
            }
        }
    }

    /// Has an entry judged before the current transaction ends.
    pub fn have_judged(&mut self, name: Name) {
        self.to_judge.insert(name);
    }

    pub fn take_entries_to_judge(&mut self) -> impl Iterator<Item = Name> + use<> {
        std::mem::take(&mut self.to_judge).into_iter()
    }

    /// Makes the name `heir` the origin of a content that it links to. Otherwise a name under which files are put and
    /// then moved away would gather all their contents.
    ///
    /// A task finds a replica by its origin. So no replica of the content may be pending, and one that is being
    /// verified is asked for again.
    pub fn hand_over(&mut self, origin: &Name, id: ContentId, heir: &Name) {
        let mut from = self.catalog.entry_or_new(origin);
        let mut to = self.catalog.entry_or_new(heir);
        let others = from.hand_over(id, &mut to);
        let Some(content) = to.content_mut(id) else { return };
        if !content.replicas().iter().any(|replica| self.locations.is_s3(replica.location())) {
            content.forget_bucket_name();
        }
        for replica in content.replicas() {
            self.verifications.follow(replica.location(), replica.id(), heir);
        }
        self.store(&to);
        self.store(&from);
        for name in others {
            let mut other = self.catalog.entry_or_new(&name);
            other.redirect_links(id, heir);
            self.store(&other);
        }
    }
}
