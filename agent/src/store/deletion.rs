//! Deletes copies and dead packs, and clears away unfinished writes. All of it ends in settling intents.

use std::io;

use drover_crashpoint::crash_point;
use drover_proto::{Context, Result};
use drover_text::Escaped;

use super::{
    Item, Store,
    batch::RESUMABLE_BYTES,
    ids_of,
    index::{CopyState, PACK_IDS, Place, Update},
    objects::DirtyDirs,
};
use crate::fence;

const INTENTS_AT_A_TIME: usize = 4096;

/// What becomes of the part that has arrived of a large copy.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parts {
    /// It stays, for the next transfer to go on from.
    Keep,
    Discard,
}

impl Store {
    /// Deletes copies, and keeps them from being made later. One that is not there is no error.
    pub fn remove(&self, ids: &[u64]) -> Result<()> {
        self.check_present()?;
        let mut ids: Vec<_> = ids.iter().copied().filter(|id| *id < PACK_IDS).collect();
        ids.sort_unstable();
        ids.dedup();
        let claim = self.claims.take_free(&ids);
        self.index.delete_copies(claim.ids())?;
        crash_point("store.forgotten");
        let settled = self.settle(claim.ids(), Parts::Discard);
        self.drop_dead_packs()?;
        settled?;
        if claim.ids().len() == ids.len() { Ok(()) } else { Err(fence::busy()) }
    }

    pub fn prune_tombstones(&self) -> Result<()> {
        self.index.prune_tombstones()
    }

    /// For those of the claimed `ids` that have an intent, makes the directories agree with the records, and then
    /// drops the intents.
    fn settle(&self, ids: &[u64], parts: Parts) -> Result<()> {
        let items = self.index.intents_of(ids)?;
        if items.is_empty() {
            return Ok(());
        }
        self.check_present()?;
        let mut dirty = DirtyDirs::default();
        let mut settled = Vec::new();
        let mut first_failure = None;
        for (item, state) in items.iter().zip(self.index.copy_states(&ids_of(&items))?) {
            match self.settle_one(item, state, parts, &mut dirty) {
                Ok(true) => settled.push(item.id),
                Ok(false) => {}
                // It keeps its intent, and the others go on.
                Err(error) => first_failure = first_failure.or(Some((item.digest, error))),
            }
        }
        dirty.sync()?;
        self.check_present()?;
        crash_point("store.settled");
        self.index.commit(&Update { settled, ..Update::default() })?;
        match first_failure {
            Some((digest, error)) => Err(error).about(Escaped::path(&self.objects.hashed_dir(&digest))),
            None => Ok(()),
        }
    }

    /// Removes what the item's record does not account for. Returns false if a part is kept instead.
    fn settle_one(&self, item: &Item, state: CopyState, parts: Parts, dirty: &mut DirtyDirs) -> io::Result<bool> {
        // A pack's intent goes in the commit that records it, so a pack that still has one has no record.
        let place = state.record.map(|record| record.place);
        let is_resumable =
            parts == Parts::Keep && !state.has_tombstone && item.id < PACK_IDS && item.size >= RESUMABLE_BYTES;
        let keeps_part = is_resumable && place != Some(Place::Own) && self.objects.open(item, Place::Own)?.is_some();
        if place != Some(Place::Own) && !keeps_part {
            self.objects.discard(item.id, dirty)?;
        }
        if place != Some(Place::Hashed) {
            self.objects.unlink(item.id, &item.digest, dirty)?;
        }
        Ok(!keeps_part)
    }

    /// What fails here keeps its intent, and is tried again at the next start, deletion or compaction.
    pub(super) fn settle_or_log(&self, ids: &[u64], parts: Parts) {
        if !ids.is_empty()
            && let Err(fault) = self.settle(ids, parts)
        {
            tracing::warn!("an unfinished write was not cleared away yet: {fault}");
        }
    }

    /// A disk that takes no more writes must still give up its copies, so what cannot be settled waits.
    pub(super) fn recover(&self) -> Result<()> {
        let mut next = Some(0);
        while let Some(first) = next {
            let ids = self.index.intent_ids_from(first, INTENTS_AT_A_TIME)?;
            self.settle_or_log(&ids, Parts::Keep);
            next = ids.last().map(|id| id + 1);
        }
        self.drop_dead_packs_or_log();
        Ok(())
    }

    /// Clears away the packs that could not be when their writing failed, or when they died.
    pub(super) fn settle_idle_packs(&self) -> Result<()> {
        let ids = self.index.intent_ids_from(PACK_IDS, INTENTS_AT_A_TIME)?;
        let claim = self.claims.take_free_now(&ids);
        self.settle(claim.ids(), Parts::Discard)
    }

    /// What fails here is tried again at the next compaction.
    pub(super) fn drop_dead_packs_or_log(&self) {
        if let Err(fault) = self.drop_dead_packs() {
            tracing::warn!("a dead pack was not deleted yet: {fault}");
        }
    }

    pub(super) fn drop_dead_packs(&self) -> Result<()> {
        let mut first = PACK_IDS;
        let mut outcome = Ok(());
        loop {
            let mut packs = self.index.dead_packs_from(first)?;
            let Some(last) = packs.last() else { return outcome };
            first = last.id + 1;
            let ids: Vec<_> = packs.iter().map(|pack| pack.id).collect();
            let claim = self.claims.take_free(&ids);
            packs.retain(|pack| claim.ids().binary_search(&pack.id).is_ok());
            let dropped = self.index.drop_dead_packs(&packs)?;
            crash_point("store.pack_dropped");
            outcome = outcome.and(self.settle(&ids_of(&dropped), Parts::Discard));
        }
    }
}
