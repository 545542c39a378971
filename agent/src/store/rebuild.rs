//! Rebuilds a lost database from the store's directories, and matches it with the catalogue.

use drover_blocks::Base;
use drover_proto::{Algorithm, Code, Digest, Hasher, Result};

use super::{
    Item, Store,
    content::{Content, unreadable},
    ids_of,
    index::{PACK_IDS, Place, Rebuild, Record},
    objects::{Objects, content_bytes},
    packs::{self, Entry},
    root,
    walk::{Found, walk},
};
use crate::{cache::Cache, meter::Progress};

/// What a holder of this server turns out to hold.
enum Held {
    Copy(Record),
    Pack(Record, Vec<Entry>),
    /// Its content is missing, or it is a pack that was never finished.
    Nothing,
}

/// Tells `rebuild` what the directories say of this server's copies. An object's holders name their copies.
pub(super) fn find_copies(objects: &Objects, rebuild: &mut Rebuild) -> Result<()> {
    let mut add = |held: Result<Held>| match held {
        Ok(Held::Copy(record)) => rebuild.add_object(record, content_bytes(&objects.dir(&record.item, record.place))),
        Ok(Held::Pack(record, entries)) => rebuild.add_pack(record, entries),
        Ok(Held::Nothing) => Ok(()),
        // It stays where it is. The scrub that follows finds its copies missing, and has them made again.
        Err(fault) if fault.code == Code::DataLoss => {
            tracing::warn!("an object is left out: {fault}");
            Ok(())
        }
        Err(fault) => Err(fault),
    };
    walk(objects, |found| match found {
        Found::Own(id) => add(examine(objects, id, None)),
        Found::Hashed { digest, own_holders, .. } => {
            own_holders.into_iter().try_for_each(|id| add(examine(objects, id, Some(digest))))
        }
        Found::Unreadable { error, .. } => add(Err(unreadable(error))),
        Found::OthersPack { .. } => Ok(()),
    })?;
    // If the disk went away meanwhile, the walk has missed things.
    root::check(objects.root(), objects.guid())
}

/// Looks at the object under the H-name of `digest`, or without one at that under the S-name of `id`.
fn examine(objects: &Objects, id: u64, digest: Option<Digest>) -> Result<Held> {
    let place = if digest.is_some() { Place::Hashed } else { Place::Own };
    let named = Item { id, digest: digest.unwrap_or_default(), size: 0 };
    let Some(object) = objects.open_object(&named, place).map_err(unreadable)? else { return Ok(Held::Nothing) };
    let entries = if id < PACK_IDS { None } else { packs::read_index(&object.file).map_err(unreadable)? };
    let content = Content::of_object(object, Cache::Keep)?;
    let digest = match digest {
        Some(digest) => digest,
        // An S-name does not give the algorithm. If this guess is wrong, the repair of the copy corrects it.
        None => content.hash(Hasher::new(Algorithm::Blake3), &Progress::default())?,
    };
    let record = Record { item: Item { id, digest, size: content.size() }, place };
    Ok(match entries {
        Some(entries) => Held::Pack(record, entries),
        None if id < PACK_IDS => Held::Copy(record),
        None => Held::Nothing,
    })
}

impl Store {
    /// After a rebuild, records the packed copies that the catalogue says are here.
    pub(super) fn adopt(&self, items: &[Item]) -> Result<()> {
        if self.rebuild() == 0 {
            return Ok(());
        }
        let claim = self.claims.take_all(&ids_of(items))?;
        let mut unknown = Vec::new();
        for (item, state) in items.iter().zip(self.index.copy_states(claim.ids())?) {
            if state.record.is_none() && !state.has_tombstone {
                unknown.push(*item);
            }
        }
        self.index.adopt(&unknown)
    }

    /// Lets go of the salvaged contents that copies have been adopted on, also if those copies have been deleted since.
    /// The others stay, as uncatalogued.
    pub fn finish_rebuild(&self, rebuild: u64) -> Result<()> {
        if rebuild == 0 || rebuild != self.rebuild() {
            return Ok(());
        }
        self.index.finish_rebuild()?;
        self.drop_dead_packs_or_log();
        Ok(())
    }
}
