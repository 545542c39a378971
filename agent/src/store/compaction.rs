//! Rewrites packs that are mostly dead, and merges those that are small.

use std::sync::Arc;

use drover_proto::Result;

use super::{
    OpenPack, Store,
    index::{Location, Origin, Pack, Update},
    pack_writer::PackWriter,
    packs::{PACK_BYTES, footprint},
};
use crate::cache::Cache;

/// Small packs are merged once there are this many.
const SMALL_PACKS: usize = 16;
/// How many packs one compaction considers.
const MOST_SOURCES: usize = 1024;
/// Room for an object's directories.
const OBJECT_OVERHEAD: u64 = 64 << 10;

impl Store {
    /// Rewrites one pack's worth of the packs that are mostly dead or very small. Returns whether there were any.
    pub fn compact(self: &Arc<Self>) -> Result<bool> {
        let _compacting = self.compacting.lock();
        self.check_present()?;
        if let Err(fault) = self.settle_idle_packs().and(self.drop_dead_packs()) {
            tracing::warn!("a dead pack was not deleted yet: {fault}");
        }
        if let Err(fault) = self.index.store_waiting_hints() {
            tracing::debug!("a part of the index stays in memory for now: {fault}");
        }
        let room = self.space()?.available.saturating_sub(OBJECT_OVERHEAD);
        let mut writer = PackWriter::new(self.clone(), Cache::Pass);
        let mut copied_bytes = 0;
        let mut sources = Vec::new();
        for pack in self.packs_to_compact()? {
            let most_bytes = if sources.is_empty() { room } else { room.min(PACK_BYTES as u64) };
            if copied_bytes + pack.live_bytes > most_bytes {
                break;
            }
            let bytes = self.copy_live_slices(pack, &mut writer)?;
            if bytes > 0 {
                copied_bytes += bytes;
                sources.push(pack);
            }
        }
        // Rewriting one pack that is all alive would gain nothing, however many others could not be read.
        if sources.len() < 2 && !sources.iter().any(Pack::is_mostly_dead) {
            return Ok(false);
        }
        writer.commit(Update::default())?;
        self.drop_dead_packs()?;
        Ok(true)
    }

    /// Those that free the most for the least room come first, for the sake of a disk that is nearly full.
    fn packs_to_compact(&self) -> Result<Vec<Pack>> {
        let mut packs = self.index.compactable_packs(MOST_SOURCES)?;
        if packs.iter().filter(|pack| pack.is_small()).count() < SMALL_PACKS {
            packs.retain(Pack::is_mostly_dead);
        }
        Ok(packs)
    }

    /// Returns what they take in the new pack.
    fn copy_live_slices(&self, pack: Pack, writer: &mut PackWriter) -> Result<u64> {
        let mut open_pack = OpenPack::default();
        let mut copied_bytes = 0;
        for slice in self.index.live_slices(&pack)? {
            // Rot is copied as it is, for a scrub to find. What cannot be read at all stays where it is.
            if let Ok(Some(content)) =
                self.slice_content(&Location { slice, pack }, slice.length.into(), &mut open_pack)
                && let Ok(bytes) = content.joined()
                && writer.add(slice.digest, &bytes, Origin::Moved(slice.id))?
            {
                copied_bytes += footprint(slice.length);
            }
        }
        Ok(copied_bytes)
    }
}
