//! Deleting copies, settling intents, compacting packs, and rebuilding a lost database.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    io,
    sync::Arc,
};

use drover_crashpoint::crash_point;
use drover_proto::{Algorithm, Context, Digest, Hasher, Result};
use drover_text::Escaped;

use super::{
    Item, OpenPack, Store,
    batch::RESUMABLE_BYTES,
    index::{Memory, PACK_IDS, Pack, PackRow, Place, Rebuilt, SALVAGE_IDS, Update},
    objects::{Dirty, Found, Objects},
    pack_writer::PackWriter,
    packs::{self, PACK_BYTES},
};
use crate::{cache::Cache, fence};

/// Packs below this size are merged, once there are this many. Each small put makes one.
const SMALL_PACK_BYTES: u64 = 512 << 10;
const SMALL_PACKS: usize = 16;
/// Room for an object's directories.
const OBJECT_OVERHEAD: u64 = 64 << 10;

impl Store {
    /// Deletes copies, and keeps them from being made later. One that is not there is no error.
    pub fn remove(&self, ids: &[u64]) -> Result<()> {
        self.check_present()?;
        let ids: Vec<_> =
            ids.iter().copied().filter(|id| *id < PACK_IDS).collect::<BTreeSet<_>>().into_iter().collect();
        let claim = self.claims.take_free(&ids);
        let mut update = Update { forget: claim.ids.clone(), tombstones: claim.ids.clone(), ..Update::default() };
        if self.rebuild() != 0 {
            let records = self.index.records(claim.ids.iter().copied())?;
            update.deleted_in_rebuild = records.into_iter().flatten().map(|(item, _)| item.digest).collect();
        }
        self.index.commit(update)?;
        crash_point("store.forgotten");
        let mut intents = self.index.intents()?;
        intents.retain(|item| claim.ids.binary_search(&item.id).is_ok());
        let settled = self.settle(&intents, false);
        self.drop_dead_packs().and(settled)?;
        if claim.ids.len() == ids.len() { Ok(()) } else { Err(fence::busy()) }
    }

    /// Makes the directories of claimed objects agree with the records, and then drops their intents.
    fn settle(&self, items: &[Item], keep_parts: bool) -> Result<()> {
        if items.is_empty() {
            return Ok(());
        }
        self.check_present()?;
        let ids: Vec<_> = items.iter().map(|item| item.id).collect();
        let buried = self.index.db.read(|transaction| fence::buried(transaction, &ids))?;
        let mut dirty = Dirty::default();
        let mut settled = Vec::new();
        let mut first_failure = None;
        for ((item, record), buried) in items.iter().zip(self.index.records(ids.iter().copied())?).zip(buried) {
            // A pack's intent goes in the commit that records it, so a pack that still has one has no record.
            let place = record.map(|(_, place)| place);
            let resumable = keep_parts && !buried && item.id < PACK_IDS && item.size >= RESUMABLE_BYTES;
            match self.settle_one(item, place, resumable, &mut dirty) {
                Ok(true) => settled.push(item.id),
                Ok(false) => {}
                // It keeps its intent, and the others go on.
                Err(error) => first_failure = first_failure.or(Some((item.digest, error))),
            }
        }
        dirty.sync()?;
        self.check_present()?;
        crash_point("store.settled");
        self.index.commit(Update { settled, ..Update::default() })?;
        match first_failure {
            Some((digest, error)) => Err(error).about(Escaped::path(&self.objects.hashed_dir(&digest))),
            None => Ok(()),
        }
    }

    /// Removes what `place`, from the item's record, does not account for. Returns false if a part is kept instead.
    fn settle_one(&self, item: &Item, place: Option<Place>, resumable: bool, dirty: &mut Dirty) -> io::Result<bool> {
        let keeps_part = resumable && place != Some(Place::Own) && self.objects.open(item, Place::Own)?.is_some();
        if place != Some(Place::Own) && !keeps_part {
            self.objects.discard(item.id, dirty)?;
        }
        if place != Some(Place::Hashed) {
            self.objects.unlink(item.id, &item.digest, dirty)?;
        }
        Ok(!keeps_part)
    }

    /// What fails here keeps its intent, and is tried again at the next start, deletion or compaction.
    pub(super) fn settle_or_log(&self, items: &[Item], keep_parts: bool) {
        // A commit that reported failure may have happened, and then the pack is recorded and has no intent.
        let settle = || {
            let open: HashSet<_> = self.index.intents()?.iter().map(|item| item.id).collect();
            self.settle(&items.iter().filter(|item| open.contains(&item.id)).copied().collect::<Vec<_>>(), keep_parts)
        };
        if !items.is_empty()
            && let Err(fault) = settle()
        {
            tracing::warn!("an unfinished write was not cleared away yet: {fault}");
        }
    }

    /// A disk that takes no more writes must still give up its copies, so what cannot be settled waits.
    pub(super) fn recover(&self) -> Result<()> {
        self.settle_or_log(&self.index.intents()?, true);
        self.drop_dead_packs_or_log();
        Ok(())
    }

    /// What fails here is tried again at the next compaction.
    fn drop_dead_packs_or_log(&self) {
        if let Err(fault) = self.drop_dead_packs() {
            tracing::warn!("a dead pack was not deleted yet: {fault}");
        }
    }

    /// Clears away the packs that could not be when their writing failed, or when they died.
    fn settle_idle_packs(&self) -> Result<()> {
        let ids: Vec<_> = self.index.intents()?.iter().map(|item| item.id).filter(|id| *id >= PACK_IDS).collect();
        let (claim, mut intents) = (self.claims.take_free(&ids), self.index.intents()?);
        intents.retain(|item| claim.ids.contains(&item.id));
        self.settle(&intents, false)
    }

    fn drop_dead_packs(&self) -> Result<()> {
        let dead = |memory: &Memory| -> Vec<_> {
            memory
                .packs
                .iter()
                .filter(|(_, pack)| pack.live_bytes == 0)
                .map(|(number, pack)| (*number, pack.item))
                .collect()
        };
        let (drop_packs, items): (Vec<_>, Vec<_>) = dead(&self.index.memory.lock()).into_iter().unzip();
        if items.is_empty() {
            return Ok(());
        }
        let claim = self.claims.take_free(&items.iter().map(|item| item.id).collect::<Vec<_>>());
        let ours = |item: &Item| claim.ids.contains(&item.id);
        let (drop_packs, items): (Vec<_>, Vec<_>) =
            drop_packs.into_iter().zip(items).filter(|(_, item)| ours(item)).unzip();
        self.index.commit(Update { drop_packs, intend: items.clone(), ..Update::default() })?;
        crash_point("store.pack_dropped");
        self.settle(&items, false)
    }

    /// Rewrites one pack's worth of the packs that are mostly dead or very small. Returns whether there were any.
    pub fn compact(self: &Arc<Self>) -> Result<bool> {
        let _compacting = self.compacting.lock();
        self.check_present()?;
        if let Err(fault) = self.settle_idle_packs().and(self.drop_dead_packs()) {
            tracing::warn!("a dead pack was not deleted yet: {fault}");
        }
        let mut all: Vec<_> = self.index.memory.lock().packs.iter().map(|(number, pack)| (*number, *pack)).collect();
        // On a nearly full disk, those that free the most for the least room come first.
        all.sort_by_key(|(_, pack)| pack.live_bytes);
        let room = self.available_bytes()?.0.saturating_sub(OBJECT_OVERHEAD);
        let is_small = |pack: &Pack| pack.item.size < SMALL_PACK_BYTES;
        let merge = all.iter().filter(|(_, pack)| is_small(pack)).count() >= SMALL_PACKS;
        let (mut new, mut from, mut bytes) = (PackWriter::new(self.clone(), Cache::Pass), HashMap::new(), 0);
        for (number, pack) in
            all.iter().filter(|(_, pack)| pack.live_bytes * 2 < pack.item.size || (merge && is_small(pack)))
        {
            if bytes + pack.live_bytes > if from.is_empty() { room } else { room.min(PACK_BYTES as u64) } {
                break;
            }
            let mut open_pack = OpenPack::default();
            for entry in self.index.entries(*number)? {
                let item = Item { id: 0, digest: entry.digest, size: entry.length.into() };
                if self.index.locate(&item.digest).is_none_or(|(slice, _)| slice.pack != *number) {
                    continue;
                }
                // Rot is copied as it is, for a scrub to find. What cannot be read at all stays where it is.
                if let Ok(content) =
                    self.content(&item, &mut open_pack).and_then(|mut content| content.next_bytes(usize::MAX))
                {
                    new.add(item.digest, &content)?;
                    from.insert(item.digest, *number);
                    bytes += packs::footprint(entry.length);
                }
            }
        }
        // Rewriting one pack that is all alive would gain nothing, however many others could not be read.
        let sources: BTreeSet<_> = from.values().collect();
        if sources.len() < 2
            && !all.iter().any(|(number, pack)| sources.contains(number) && pack.live_bytes * 2 < pack.item.size)
        {
            return Ok(false);
        }
        new.commit(|memory, entries| {
            // A content that was deleted or replaced meanwhile must not come back.
            entries
                .retain(|entry| memory.slices.get(&entry.digest).map(|slice| &slice.pack) == from.get(&entry.digest));
            Update::default()
        })?;
        self.drop_dead_packs().map(|()| true)
    }

    pub fn prune_tombstones(&self) -> Result<()> {
        Ok(self.index.db.write(fence::prune)?)
    }

    /// After a rebuild, records the packed copies that the catalogue says are here.
    pub(super) fn adopt(&self, items: &[Item]) -> Result<()> {
        if self.rebuild() == 0 {
            return Ok(());
        }
        let ids: Vec<_> = items.iter().map(|item| item.id).collect();
        let claim = self.claims.take_all(&ids)?;
        let buried = self.index.db.read(|transaction| fence::buried(transaction, &claim.ids))?;
        let unknown = items.iter().zip(self.index.records(ids.iter().copied())?).zip(buried);
        let unknown: Vec<_> =
            unknown.filter(|((_, record), buried)| record.is_none() && !buried).map(|((item, _), _)| *item).collect();
        self.index.commit_with(|memory| {
            let present = unknown.into_iter().filter(|item| memory.slices.contains_key(&item.digest));
            Update { records: present.map(|item| (item, Place::Packed)).collect(), ..Update::default() }
        })
    }

    /// Lets go of the salvaged contents that copies have been adopted on, also if those copies have been deleted since.
    /// The others stay, as uncatalogued.
    pub fn finish_rebuild(&self, rebuild: u64) -> Result<()> {
        if rebuild == 0 || rebuild != self.rebuild() {
            return Ok(());
        }
        let salvaged = self.index.records_from(SALVAGE_IDS, usize::MAX)?;
        self.index.commit_with(|memory| {
            let has_copy = |digest: &Digest| memory.slices.get(digest).is_some_and(|slice| slice.refs > 1);
            let adopted = salvaged
                .iter()
                .filter(|(item, _)| has_copy(&item.digest) || memory.deleted_in_rebuild.contains(&item.digest));
            Update { forget: adopted.map(|(item, _)| item.id).collect(), rebuild: Some(0), ..Update::default() }
        })?;
        self.drop_dead_packs_or_log();
        Ok(())
    }
}

/// What the directories say of this server's copies. An object's holders name their copies. A pack names only its
/// contents, so each of those is held under a made-up id until the catalogue has claimed it.
pub(super) fn rebuild(objects: &Objects) -> Result<Rebuilt> {
    let mut rebuilt = Rebuilt::default();
    let mut recover = |id: u64, digest: Option<Digest>| -> io::Result<()> {
        let place = if digest.is_some() { Place::Hashed } else { Place::Own };
        let Some(file) = objects.open(&Item { id, digest: digest.unwrap_or_default(), size: 0 }, place)? else {
            return Ok(());
        };
        // An S-name does not give the algorithm. If this guess is wrong, the repair of the copy corrects it.
        let mut hasher = Hasher::new(Algorithm::Blake3);
        let digest = digest.map_or_else(|| hasher.update_from(&file).map(|_| hasher.finish()), Ok)?;
        let item = Item { id, digest, size: file.metadata()?.len() };
        match if id >= PACK_IDS { packs::read_index(&file)? } else { None } {
            Some(entries) => rebuilt.packs.push(PackRow::new(item, place, entries)),
            None if id >= PACK_IDS => {}
            None => rebuilt.records.push((item, place)),
        }
        Ok(())
    };
    objects.walk(|found| {
        let recovered = match found {
            Found::Own(id) => recover(id, None),
            Found::Hashed { digest, own_holders, .. } => {
                own_holders.into_iter().try_for_each(|id| recover(id, Some(digest)))
            }
            Found::Unreadable { error, .. } => Err(error),
        };
        match recovered.map_err(super::unreadable) {
            // It stays where it is. The scrub that follows finds its copies missing, and has them made again.
            Err(fault) if fault.code == tonic::Code::DataLoss => tracing::warn!("an object is left out: {fault}"),
            other => other.map_err(io::Error::other)?,
        }
        Ok(())
    })?;
    rebuilt.packs.sort_by_key(PackRow::holder);
    let contents: BTreeSet<_> =
        rebuilt.packs.iter().flat_map(|pack| &pack.entries).map(|entry| (entry.digest, entry.length)).collect();
    let first = SALVAGE_IDS | (drover_proto::units::Time::now().0 as u64) << 16;
    let salvaged =
        (first..).zip(contents).map(|(id, (digest, length))| (Item { id, digest, size: length.into() }, Place::Packed));
    rebuilt.records.extend(salvaged);
    Ok(rebuilt)
}
