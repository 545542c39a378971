//! Drives a dedup store directly.

use std::sync::Arc;

use drover_agent::{
    Progress,
    store::{Batch, Item, OpenPack, Store},
};
use drover_blocks::Block;
use drover_proto::{Algorithm, Digest, Fault, Hasher, Result};

pub const PACK_THRESHOLD: u64 = 1000;
/// How many different contents [`content`] has: so few that servers keep meeting at the same ones.
pub const CONTENTS: usize = 6;

/// Half of them are packed.
pub fn content(number: usize) -> Vec<u8> {
    let size = if number.is_multiple_of(2) { 5000 } else { 300 };
    crate::trees::noise(&number.to_string(), size + number)
}

/// Copies with these ids, each small enough to be packed and with a content of its own.
pub fn small_copies(ids: std::ops::Range<u64>) -> Vec<(u64, Vec<u8>)> {
    ids.map(|id| (id, crate::trees::noise(&id.to_string(), 900))).collect()
}

/// The algorithm goes by the length, so that both are used.
pub fn item(id: u64, content: &[u8]) -> Item {
    let algorithm = if content.len() % 4 < 2 { Algorithm::Blake3 } else { Algorithm::Sha256 };
    Item { id, digest: Digest::of(algorithm, content), size: content.len() as u64 }
}

/// Gives a batch an item's next blocks. Returns false if the item has proved wrong.
pub fn write(batch: &mut Batch, index: usize, bytes: &[u8]) -> Result<bool> {
    Block::all_of(&bytes.to_vec().into()).try_fold(true, |is_right, block| Ok(is_right && batch.write(index, block)?))
}

/// Makes copies as a transfer would, and returns how many bytes the store asked for.
pub fn put(store: &Arc<Store>, copies: &[(u64, Vec<u8>)]) -> Result<u64> {
    let items: Vec<_> = copies.iter().map(|(id, content)| item(*id, content)).collect();
    let mut batch = store.begin(&items, Progress::default())?;
    let links = batch.held().into_iter().map(|index| {
        let digest = items[index].digest;
        (index, Hasher::new(digest.algorithm()), digest)
    });
    batch.link(links);
    let mut sent = 0;
    for (index, (_, content)) in copies.iter().enumerate() {
        if let Some(offset) = batch.wants(index) {
            assert!(write(&mut batch, index, &content[offset as usize..])?);
            sent += content.len() as u64 - offset;
        }
    }
    for outcome in batch.commit()? {
        outcome.unwrap()?;
    }
    Ok(sent)
}

/// Checks that a copy is held and has this content.
pub fn read(store: &Store, id: u64, content: &[u8]) -> Result<()> {
    store.check_held(&[item(id, content)])?.remove(0)?;
    let blocks: Vec<_> =
        store.content(&item(id, content), &mut OpenPack::default())?.blocks().collect::<Result<_>>()?;
    if Block::join_plain(&blocks) == content { Ok(()) } else { Err(Fault::corrupt("other bytes")) }
}
