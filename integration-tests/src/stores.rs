//! Drives a dedup store directly.

use std::{io::Read, sync::Arc};

use drover_agent::{
    Progress,
    store::{Item, OpenPack, Store},
};
use drover_proto::{Algorithm, Digest, Fault, Hasher, Result};

pub const PACK_THRESHOLD: u64 = 1000;
/// How many different contents [`content`] has: so few that servers keep meeting at the same ones.
pub const CONTENTS: usize = 6;

/// Half of them are packed.
pub fn content(number: usize) -> Vec<u8> {
    crate::trees::noise(&number.to_string(), [5000, 300][number % 2] + number)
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

/// Makes copies as a transfer would, and returns how many bytes the store asked for.
pub fn put(store: &Arc<Store>, copies: &[(u64, Vec<u8>)]) -> Result<u64> {
    let items: Vec<_> = copies.iter().map(|(id, content)| item(*id, content)).collect();
    let (mut batch, mut sent) = (store.begin(&items, Progress::default())?, 0);
    batch.link(
        batch
            .held()
            .into_iter()
            .map(|index| (index, Hasher::new(items[index].digest.algorithm()), items[index].digest)),
    );
    for (index, (_, content)) in copies.iter().enumerate() {
        if let Some(offset) = batch.wants(index) {
            assert!(batch.write(index, &content[offset as usize..].to_vec().into())?);
            sent += content.len() as u64 - offset;
        }
    }
    batch.commit()?.into_iter().try_for_each(Option::unwrap).map(|()| sent)
}

/// Checks that a copy is held and has this content.
pub fn read(store: &Store, id: u64, content: &[u8]) -> Result<()> {
    store.check_held(&[item(id, content)])?.remove(0)?;
    let mut bytes = Vec::new();
    store.content(&item(id, content), &mut OpenPack::default())?.read_to_end(&mut bytes)?;
    if bytes == content { Ok(()) } else { Err(Fault::corrupt("other bytes")) }
}
