//! What waits while the catalogue may be out of date, because it has been restored or a disk has moved.

use drover_catalog::{File, Replica};

use drover_proto::v1::BackupInfo;

use super::Base;
use crate::lineage::Ancestry;

impl Base {
    pub fn ancestry(&self) -> Ancestry {
        self.lineage.ancestry(self.catalog.last_commit())
    }

    pub fn backup_info(&self) -> BackupInfo {
        self.backups.info(&self.locations, self.catalog.last_commit(), self.cx.now())
    }

    /// Whether the metadata has been restored, and a newer backup may be about to replace it. Requests and tasks wait
    /// for that, since they would act on what is no longer so.
    pub fn awaits_newer_backup(&self) -> bool {
        self.lineage.is_restored() && self.backups.is_searching(&self.locations)
    }

    /// Why nothing may be deleted: a newer catalogue could need it.
    pub fn why_deletions_wait(&self) -> Option<&'static str> {
        if self.backups.diverged().next().is_some() {
            Some("a backup of the catalogue has changes that the catalogue lacks")
        } else if self.lineage.is_restored() || self.backups.is_searching(&self.locations) {
            Some("not every location has been searched for a newer backup of the catalogue")
        } else {
            None
        }
    }

    /// Chooses where backups go, and ends what waits for the search for a newer one.
    pub fn follow_backups(&mut self) {
        self.backups.choose_targets(&mut self.cx, &self.fleet, &self.locations);
        self.follow_search();
    }

    pub fn follow_search(&mut self) {
        if self.lineage.is_restored()
            && self.backups.unexamined(&self.locations).next().is_none()
            && self.backups.diverged().next().is_none()
        {
            self.lineage.end_restoration();
        }
    }

    /// Whether a replica can be read, and the catalogue's word for it can be trusted.
    pub fn is_known_good(&self, replica: &Replica) -> bool {
        let doubt = self.locations.get(replica.location()).and_then(|location| location.unconfirmed_since);
        self.can_read(replica) && doubt.is_none_or(|since| replica.since() > since)
    }

    /// Whether a writer who has this file need not send it again.
    pub fn has_known_copy(&self, file: &File) -> bool {
        let mut replicas = file.content().into_iter().flat_map(|content| content.replicas());
        file.is_directory() || replicas.any(|replica| self.is_known_good(replica))
    }
}
