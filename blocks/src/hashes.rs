//! BLAKE3 is a tree, and each block is one of its subtrees. So the list of the blocks' hashes can be checked against a
//! content's digest, and then any block against the list.
//!
//! A SHA-256 digest has no such tree. Its content gets the same list, which only whoever hashed all of it can vouch for.

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use drover_proto::{Algorithm, Digest, Fault, Hasher, Result};

use crate::{BLOCK_SIZE, Block};

impl Block {
    /// Its hash as the block at `offset` of a content that has several.
    pub fn subtree_hash(&self, offset: u64) -> ChainingValue {
        blake3::Hasher::new().set_input_offset(offset).update(self.plain()).finalize_non_root()
    }

    /// Hashes it now, as the block at `offset`. Blocks can so be hashed side by side, ahead of their hasher.
    pub fn hashed_at(mut self, offset: u64) -> Self {
        if offset > 0 && self.length() > 0 {
            self.hash = Some(self.subtree_hash(offset));
        }
        self
    }
}

/// The left half of a subtree is the largest power of two that leaves something for the right.
fn halves(hashes: &[ChainingValue]) -> [ChainingValue; 2] {
    let (left, right) = hashes.split_at(hashes.len().next_power_of_two() / 2);
    [left, right].map(|half| match half {
        [hash] => *hash,
        _ => {
            let [left, right] = halves(half);
            hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    })
}

/// The digest of a content whose blocks have these hashes. There must be at least two.
pub fn merge_hashes(hashes: &[ChainingValue]) -> Digest {
    let [left, right] = halves(hashes);
    Digest::new(Algorithm::Blake3, hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into())
}

/// A content's digest and size, and the hashes of its blocks. A content of one block has none: its digest will do.
#[derive(Clone, Debug, PartialEq)]
pub struct BlockHashes {
    digest: Digest,
    size: u64,
    hashes: Vec<ChainingValue>,
}

impl BlockHashes {
    pub const HASH_BYTES: usize = 32;

    /// How long the list is for a content of `size` bytes.
    pub fn list_bytes(size: u64) -> u64 {
        if size <= BLOCK_SIZE { 0 } else { size.div_ceil(BLOCK_SIZE) * Self::HASH_BYTES as u64 }
    }

    /// Takes a list that has been stored or sent, if it is that of this content as far as the digest can tell.
    pub fn parse(digest: Digest, size: u64, list: &[u8]) -> Result<Self> {
        let wrong = || Fault::corrupt("the hashes of its blocks do not match its digest");
        if list.len() as u64 != Self::list_bytes(size) {
            return Err(wrong());
        }
        let (hashes, _) = list.as_chunks();
        if !hashes.is_empty() && digest.algorithm() == Algorithm::Blake3 && merge_hashes(hashes) != digest {
            return Err(wrong());
        }
        Ok(Self { digest, size, hashes: hashes.into() })
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn list(&self) -> &[u8] {
        self.hashes.as_flattened()
    }

    /// The list with a checksum, for a file of its own. That shows rot also where the digest cannot.
    pub fn seal(&self) -> Vec<u8> {
        [self.list(), checksum(&self.digest, self.list()).as_bytes()].concat()
    }

    /// Undoes [`BlockHashes::seal`]. Gives `None` for anything but this content's list.
    pub fn unseal(digest: Digest, size: u64, sealed: &[u8]) -> Option<Self> {
        let (list, stored) = sealed.split_last_chunk::<32>()?;
        if checksum(&digest, list) != *stored {
            return None;
        }
        Self::parse(digest, size, list).ok()
    }

    /// Returns the block if it is the one that the content has at `offset`.
    pub fn check(&self, offset: u64, block: Block) -> Result<Block> {
        let has_its_length = block.length() == crate::block_length(self.size, offset);
        let hash = self.hashes.get((offset / BLOCK_SIZE) as usize);
        let is_right = match hash {
            _ if !has_its_length => false,
            Some(hash) => block.subtree_hash(offset) == *hash,
            None => offset == 0 && self.digest.matches(block.plain()),
        };
        if !is_right {
            return Err(Fault::corrupt(format!("its block at byte {offset} fails its digest")));
        }
        let mut block = block;
        block.hash = hash.copied();
        Ok(block)
    }
}

pub(crate) fn checksum(digest: &Digest, list: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(digest.as_bytes()).update(list).finalize()
}

/// Hashes the blocks of a content as they come.
pub struct BlockHasher {
    /// The first block is the whole tree, unless another follows.
    first: Box<blake3::Hasher>,
    later: Vec<ChainingValue>,
    sha256: Option<Hasher>,
    length: u64,
}

impl BlockHasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let sha256 = (algorithm == Algorithm::Sha256).then(|| Hasher::new(algorithm));
        Self { first: Box::default(), later: Vec::new(), sha256, length: 0 }
    }

    /// The bytes so far.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Refuses a block that follows a short one.
    pub fn add(&mut self, block: &Block) -> Result<()> {
        if !self.length.is_multiple_of(BLOCK_SIZE) {
            return Err(Fault::corrupt("a block follows one that is not full"));
        }
        if self.length == 0 {
            self.first.update(block.plain());
        } else if block.length() > 0 {
            self.later.push(block.hash.unwrap_or_else(|| block.subtree_hash(self.length)));
        }
        if let Some(sha256) = &mut self.sha256 {
            sha256.update(block.plain());
        }
        self.length += block.length() as u64;
        Ok(())
    }

    pub fn finish(self) -> BlockHashes {
        let mut hashes = self.later;
        if !hashes.is_empty() {
            hashes.insert(0, self.first.finalize_non_root());
        }
        let digest = match self.sha256 {
            Some(sha256) => sha256.finish(),
            None if hashes.is_empty() => Digest::new(Algorithm::Blake3, self.first.finalize().into()),
            None => merge_hashes(&hashes),
        };
        BlockHashes { digest, size: self.length, hashes }
    }
}
