//! The files, stored in shards: one value for each range of names, which splits and merges as it changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{self, Excluded, Included, Unbounded},
};

use bytes::Bytes;
use drover_proto::{Fault, Name, Result};
use prost::{Message, encoding};

use super::table::Stored;
use crate::{files::File, metadata::Change};

const PREFIX: &str = "shards/";
/// A shard past the most is cut into pieces of the target size. One below the least joins a neighbour.
const TARGET_BYTES: usize = 64 << 10;
const MOST_BYTES: usize = 96 << 10;
const LEAST_BYTES: usize = 16 << 10;

/// The stored value. Its key is the prefix and the first name of its range, which for the first shard is empty.
#[derive(Clone, PartialEq, Message)]
struct Shard {
    #[prost(message, repeated, tag = "1")]
    rows: Vec<Row>,
}

#[derive(Clone, PartialEq, Message)]
struct Row {
    /// How many bytes of the previous row's name this one begins with.
    #[prost(uint32, tag = "1")]
    shared: u32,
    #[prost(bytes = "bytes", tag = "2")]
    rest: Bytes,
    #[prost(message, required, boxed, tag = "3")]
    file: Box<File>,
}

/// Appends a [`Row`] to an encoded [`Shard`], without cloning the file.
fn append_row(shard: &mut Vec<u8>, previous: &[u8], name: &[u8], file: &File, scratch: &mut Vec<u8>) {
    let shared = previous.iter().zip(name).take_while(|(a, b)| a == b).count();
    let delimited = |tag: u32, bytes: &[u8], out: &mut Vec<u8>| {
        encoding::encode_key(tag, encoding::WireType::LengthDelimited, out);
        encoding::encode_varint(bytes.len() as u64, out);
        out.extend_from_slice(bytes);
    };
    scratch.clear();
    encoding::uint32::encode(1, &(shared as u32), scratch);
    delimited(2, &name[shared..], scratch);
    encoding::message::encode(3, file, scratch);
    delimited(1, scratch, shard);
}

pub struct Catalogue {
    files: BTreeMap<Name, Box<File>>,
    /// Where each shard begins. The empty name is always among them.
    starts: BTreeSet<Vec<u8>>,
    dirty: BTreeSet<Vec<u8>>,
}

impl Default for Catalogue {
    fn default() -> Self {
        Self { files: BTreeMap::new(), starts: [Vec::new()].into(), dirty: BTreeSet::new() }
    }
}

impl Catalogue {
    pub fn get(&self, name: &[u8]) -> Option<&File> {
        self.files.get(name).map(|file| &**file)
    }

    /// The file with the catalogue's own copy of its name, which indexes share.
    pub fn entry(&self, name: &[u8]) -> Option<(&Name, &File)> {
        self.files.get_key_value(name).map(|(name, file)| (name, &**file))
    }

    pub fn from(&self, start: Bound<&[u8]>) -> impl Iterator<Item = (&Name, &File)> + use<'_> {
        self.files.range::<[u8], _>((start, Unbounded)).map(|(name, file)| (name, &**file))
    }

    pub fn all(&self) -> impl Iterator<Item = (&Name, &File)> {
        self.from(Unbounded)
    }

    /// The files whose names begin with `prefix` and come after `after`.
    pub fn below(&self, prefix: &[u8], after: &[u8]) -> impl Iterator<Item = (&Name, &File)> + use<'_> {
        let start = if after < prefix { Included(prefix) } else { Excluded(after) };
        let prefix = prefix.to_vec();
        self.from(start).take_while(move |(name, _)| name.as_bytes().starts_with(&prefix))
    }

    /// Looks up names that come in order. Neighbours cost a step each, not a search.
    pub fn each<'a>(&'a self, names: impl Iterator<Item = &'a Name>) -> impl Iterator<Item = (&'a Name, &'a File)> {
        let mut cursor = self.from(Unbounded);
        names.filter_map(move |name| {
            cursor.next().filter(|(next, _)| *next == name).or_else(|| {
                cursor = self.from(Included(name.as_bytes()));
                cursor.next().filter(|(next, _)| *next == name)
            })
        })
    }

    /// Where the shard after the one that holds `name` begins.
    pub fn next_shard(&self, name: &[u8]) -> Option<&[u8]> {
        self.starts.range::<[u8], _>((Excluded(name), Unbounded)).next().map(|start| &**start)
    }

    /// Only the state calls this, because it keeps the indexes in step.
    pub(super) fn replace(&mut self, name: &Name, file: Option<File>) {
        let start = self.starts.range::<[u8], _>((Unbounded, Included(name.as_bytes()))).next_back();
        if let Some(start) = start.filter(|start| !self.dirty.contains(*start)) {
            self.dirty.insert(start.clone());
        }
        match file {
            Some(file) => self.files.insert(name.clone(), Box::new(file)),
            None => self.files.remove(name),
        };
    }

    /// Encodes the shard that begins at `start`, beginning a new piece each time one passes `limit` bytes.
    fn encode(&self, start: &[u8], limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let end = self.next_shard(start).map_or(Unbounded, Excluded);
        let (mut pieces, mut piece) = (Vec::new(), (start.to_vec(), Vec::new()));
        let (mut previous, mut scratch): (&[u8], _) = (b"", Vec::new());
        for (name, file) in self.files.range::<[u8], _>((Included(start), end)) {
            if piece.1.len() >= limit {
                pieces.push(std::mem::replace(&mut piece, (name.as_bytes().to_vec(), Vec::new())));
                previous = b"";
            }
            append_row(&mut piece.1, previous, name.as_bytes(), file, &mut scratch);
            previous = name.as_bytes();
        }
        // A short tail stays with the piece before it. A row that shares nothing can follow any other.
        match pieces.last_mut() {
            Some(last) if piece.1.len() < MOST_BYTES - TARGET_BYTES => last.1.append(&mut piece.1),
            _ => pieces.push(piece),
        }
        pieces
    }
}

fn key(start: &[u8]) -> Vec<u8> {
    [PREFIX.as_bytes(), start].concat()
}

impl Stored for Catalogue {
    fn prefix(&self) -> &'static str {
        PREFIX
    }

    fn load(&mut self, key: &[u8], value: Bytes) -> Result<()> {
        self.starts.insert(key[PREFIX.len()..].to_vec());
        let mut name = Vec::new();
        for mut row in Shard::decode(value)?.rows {
            if row.shared as usize > name.len() {
                return Err(Fault::corrupt("a row shares more than the previous name has"));
            }
            name.truncate(row.shared as usize);
            name.extend_from_slice(&row.rest);
            row.file.shrink();
            self.files.insert(Name::parse(&name)?, row.file);
        }
        Ok(())
    }

    fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    fn take_changes(&mut self, changes: &mut Vec<Change>) {
        let mut written = BTreeMap::new();
        // From the last, so that a shard which joins the one before it is encoded with it.
        while let Some(start) = self.dirty.pop_last() {
            let pieces = self.encode(&start, TARGET_BYTES);
            if pieces.len() == 1 && pieces[0].1.len() < LEAST_BYTES && !start.is_empty() {
                self.starts.remove(&start);
                self.dirty.extend(self.starts.range::<Vec<u8>, _>(..&start).next_back().cloned());
                written.insert(start, None);
                continue;
            }
            for (start, value) in pieces {
                self.starts.insert(start.clone());
                written.insert(start, Some(Bytes::from(value)));
            }
        }
        changes.extend(written.into_iter().map(|(start, value)| Change { key: key(&start).into(), value }));
    }

    fn export(&self, changes: &mut Vec<Change>) {
        let shards = self.starts.iter().flat_map(|start| self.encode(start, usize::MAX));
        changes.extend(shards.map(|(start, value)| Change::put(key(&start), value)));
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn shards_split_and_merge_and_always_reload_to_the_same_files() {
        let (mut catalogue, mut stored) = (Catalogue::default(), BTreeMap::new());
        let mut rng = StdRng::seed_from_u64(7);
        let mut most_shards = 0;
        for round in 0..24 {
            let first = if round < 16 { rng.random_range(0..20_000) } else { (round - 16) * 3000 };
            for number in first..first + 3000 {
                let file = (round < 12).then(|| File { size: rng.random(), ..File::default() });
                catalogue.replace(&format!("s:dir/{number:06}").parse().unwrap(), file);
            }
            let mut changes = Vec::new();
            catalogue.take_changes(&mut changes);
            for Change { key, value } in changes {
                match value {
                    Some(value) => stored.insert(key, value),
                    None => stored.remove(&key),
                };
            }
            let mut reloaded = Catalogue::default();
            stored.iter().for_each(|(key, value)| reloaded.load(key, value.clone()).unwrap());
            assert!(reloaded.files == catalogue.files && reloaded.starts == catalogue.starts, "round {round}");
            assert!(stored.values().all(|value| value.len() < MOST_BYTES + 200));
            most_shards = most_shards.max(stored.len());
        }
        assert!(most_shards > 8);
        assert_eq!(stored.len(), 1);
    }
}
