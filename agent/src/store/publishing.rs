//! Gives a sealed object its lasting name. An equal one that is there already is trusted only once it is read.
//!
//! A file of a user's can have just the bytes of a pack, and then the two share an object. A pack is read at offsets,
//! so that object must be plain.

use drover_blocks::Base;
use drover_proto::Result;

use super::{
    Item, Store,
    index::Place,
    objects::{DirtyDirs, Published},
    packs,
};
use crate::{cache::Cache, meter::Progress};

/// What an object is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Use {
    Copy,
    Pack,
}

impl Store {
    pub(super) fn publish(
        &self,
        item: &Item,
        used_as: Use,
        dirty: &mut DirtyDirs,
        progress: &Progress,
    ) -> Result<Place> {
        match self.objects.publish(item, dirty)? {
            Published::Renamed => Ok(Place::Hashed),
            Published::Kept => Ok(Place::Own),
            Published::Linked => {
                let is_of_use =
                    (used_as == Use::Copy || self.is_plain(item)) && self.is_intact(item, Place::Hashed, progress);
                if !is_of_use && (self.may_be_a_compressed_pack(item) || self.objects.heal(item, dirty).is_err()) {
                    self.objects.keep_own_name(item.id, dirty);
                    return Ok(Place::Own);
                }
                self.objects.discard(item.id, dirty)?;
                Ok(Place::Hashed)
            }
        }
    }

    fn is_plain(&self, item: &Item) -> bool {
        self.object_content(item, Place::Hashed, Cache::Keep).is_ok_and(|content| !content.is_framed())
    }

    /// It asks that of what we have built.
    fn may_be_a_compressed_pack(&self, item: &Item) -> bool {
        let Ok(mut built) = self.object_content(item, Place::Own, Cache::Keep) else { return true };
        let Some(start) = item.size.checked_sub(packs::MAGIC.len() as u64) else { return false };
        built.is_framed() && !built.read(start, packs::MAGIC.len()).is_ok_and(|end| end.plain()[..] != packs::MAGIC[..])
    }
}
