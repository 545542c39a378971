//! Content digests, each of which carries its algorithm.

use std::{cmp::Ordering, fmt};

use bytes::Bytes;
use sha2::Digest as _;

use crate::{Invalid, Result, stored::stored_as_bytes};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    #[default]
    Blake3 = 1,
    Sha256 = 2,
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Blake3 => "blake3",
            Self::Sha256 => "sha256",
        })
    }
}

/// A byte for the algorithm, then the 32 bytes of the hash.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; Self::BYTES]);

impl Digest {
    pub const BYTES: usize = 33;

    pub fn new(algorithm: Algorithm, hash: [u8; 32]) -> Self {
        let mut bytes = [algorithm as u8; Self::BYTES];
        bytes[1..].copy_from_slice(&hash);
        Self(bytes)
    }

    /// Stands for a digest that will be known only when the content has been sent. No content has it.
    pub fn pending(algorithm: Algorithm) -> Self {
        Self::new(algorithm, [0; 32])
    }

    pub fn is_pending(&self) -> bool {
        self.hash() == [0; 32]
    }

    pub fn of(algorithm: Algorithm, content: &[u8]) -> Self {
        match algorithm {
            Algorithm::Blake3 => Self::new(algorithm, blake3::hash(content).into()),
            Algorithm::Sha256 => Self::new(algorithm, sha2::Sha256::digest(content).into()),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match <[u8; Self::BYTES]>::try_from(bytes) {
            Ok(bytes) if matches!(bytes[0], 1 | 2) => Ok(Self(bytes)),
            _ => Err(Invalid::new("a digest is one byte for the algorithm (1 BLAKE3, 2 SHA-256) and 32 of hash")),
        }
    }

    pub fn algorithm(&self) -> Algorithm {
        if self.0[0] == Algorithm::Sha256 as u8 { Algorithm::Sha256 } else { Algorithm::Blake3 }
    }

    pub fn hash(&self) -> &[u8] {
        &self.0[1..]
    }

    /// The first 64 bits of the hash.
    pub fn fingerprint(&self) -> u64 {
        self.hash().first_chunk().map_or(0, |first| u64::from_le_bytes(*first))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn to_wire(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }

    /// Whether `content` has this digest.
    pub fn matches(&self, content: &[u8]) -> bool {
        Self::of(self.algorithm(), content) == *self
    }
}

/// By its bytes. The first eight nearly always decide, and comparing them as a number is much faster.
impl Ord for Digest {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let head = |digest: &Self| digest.0.first_chunk().copied().map(u64::from_be_bytes);
        head(self).cmp(&head(other)).then_with(|| self.0.cmp(&other.0))
    }
}

impl PartialOrd for Digest {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Default for Digest {
    fn default() -> Self {
        Self::new(Algorithm::Blake3, [0; 32])
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algorithm(), hex::encode(self.hash()))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

stored_as_bytes!(Digest, Digest::as_bytes, Digest::parse);

/// Computes a digest of content that comes in pieces.
#[derive(Clone)]
pub enum Hasher {
    Blake3(Box<blake3::Hasher>),
    Sha256(sha2::Sha256),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Blake3 => Self::Blake3(Box::default()),
            Algorithm::Sha256 => Self::Sha256(sha2::Sha256::new()),
        }
    }

    /// BLAKE3 in keyed mode, with which an uploader proves that it has some content.
    pub fn keyed(key: &[u8; 32]) -> Self {
        Self::Blake3(Box::new(blake3::Hasher::new_keyed(key)))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Blake3(hasher) => {
                hasher.update(bytes);
            }
            Self::Sha256(hasher) => hasher.update(bytes),
        }
    }

    /// Hashes all that `reader` has, and returns how much that was.
    pub fn update_from(&mut self, mut reader: impl std::io::Read) -> std::io::Result<u64> {
        let mut buffer = vec![0; 256 << 10];
        let mut total = 0;
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => return Ok(total),
                Ok(read) => {
                    self.update(&buffer[..read]);
                    total += read as u64;
                }
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub fn finish(&self) -> Digest {
        match self {
            Self::Blake3(hasher) => Digest::new(Algorithm::Blake3, hasher.finalize().into()),
            Self::Sha256(hasher) => Digest::new(Algorithm::Sha256, hasher.clone().finalize().into()),
        }
    }
}

/// A hash of 64 bits, which is never 0, so that 0 can mean none. It is the same in every release.
pub fn short_hash(parts: &[&[u8]]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().as_bytes().first_chunk().map_or(1, |first| u64::from_le_bytes(*first).max(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_algorithms_give_their_published_digest_of_nothing() {
        assert_eq!(
            Digest::of(Algorithm::Sha256, b"").to_string(),
            "sha256:e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
        );
        assert_eq!(
            Hasher::new(Algorithm::Blake3).finish().to_string(),
            "blake3:af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"
        );
    }
}
