//! A set of paths that takes little memory.

use std::collections::HashSet;

use drover_proto::{Algorithm, Digest};

#[derive(Default)]
pub struct PathSet(HashSet<[u8; 16]>);

fn key(path: &[u8]) -> [u8; 16] {
    Digest::of(Algorithm::Blake3, path).hash().first_chunk().copied().unwrap_or_default()
}

impl PathSet {
    /// Returns false if it was there already.
    pub fn insert(&mut self, path: &[u8]) -> bool {
        self.0.insert(key(path))
    }

    pub fn contains(&self, path: &[u8]) -> bool {
        self.0.contains(&key(path))
    }
}
