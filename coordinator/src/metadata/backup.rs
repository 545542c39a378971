//! The files of the catalogue's backup at one location.
//!
//! A *generation* is a checkpoint and the log after it, as numbered *segments*. Segment 0 is an [`export`](super::export),
//! and each later one is some commits. A segment is its [`Head`], in the file `GENERATION.SEGMENT`, and if it is long,
//! parts in the files `GENERATION.SEGMENT.PART`. The head is written last, and no file is ever changed.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use drover_catalog::{Commit, Logged};
use drover_proto::{Algorithm, Code, Context, Digest, Fault, Result, units::Time};
use drover_trust::BackupKey;
use futures::{StreamExt, stream};
use prost::Message;

use super::{
    damaged,
    export::Export,
    layout::{FORMAT, check_format},
};
use crate::lineage::Ancestry;

pub const PART_BYTES: usize = 4 << 20;
const MAGIC: &str = "drover backup format ";
const SEGMENTS_AT_ONCE: usize = 8;

/// Where the files are: a directory, a bucket, or an agent that has one of those.
#[async_trait]
pub trait Folder: Send + Sync {
    /// How a message names it.
    fn place(&self) -> String;

    async fn list(&self) -> Result<Vec<String>>;

    async fn read(&self, name: &str) -> Result<Bytes>;
}

/// What a segment says of the state that it leads to.
#[derive(Clone, PartialEq, Message)]
pub struct Description {
    #[prost(string, tag = "1")]
    pub cluster_id: String,
    #[prost(bytes = "vec", tag = "2")]
    pub ca_fingerprint: Vec<u8>,
    /// It has every change from before this time.
    #[prost(message, required, tag = "3")]
    pub time: Time,
    #[prost(message, required, tag = "4")]
    pub ancestry: Ancestry,
}

impl Description {
    /// Of two backups, the greater has the later change of a user's, or else is further on.
    pub fn recency(&self) -> impl Ord + use<> {
        (self.ancestry.last_change, self.ancestry.position)
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Head {
    #[prost(message, required, tag = "1")]
    pub description: Description,
    /// The digest of each part.
    #[prost(message, repeated, tag = "2")]
    pub parts: Vec<Digest>,
    /// The bytes after those of the parts.
    #[prost(bytes = "bytes", tag = "3")]
    pub rest: Bytes,
}

/// The bytes of a segment after the first.
#[derive(Message)]
pub struct Commits {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub encoded: Vec<Bytes>,
}

#[derive(Message)]
struct SignedHead {
    #[prost(bytes = "bytes", tag = "1")]
    head: Bytes,
    #[prost(bytes = "vec", tag = "2")]
    signature: Vec<u8>,
}

/// Whose backups are believed.
pub enum Signers {
    /// For an operator who has named the place, and for a first look.
    Anyone,
    /// Those with one of these public keys.
    Only(Vec<Vec<u8>>),
}

/// The name is signed too, so that no segment can take another's place.
fn signed_text(name: &str, head: &[u8]) -> Vec<u8> {
    [name.as_bytes(), b"\n", Digest::of(Algorithm::Blake3, head).as_bytes()].concat()
}

impl Head {
    /// A line that names the format, the signed message, and a digest of both.
    pub fn to_file(&self, name: &str, key: &BackupKey) -> Bytes {
        let head = Bytes::from(self.encode_to_vec());
        let signature = key.sign(&signed_text(name, &head));
        let mut file = format!("{MAGIC}{FORMAT}\n").into_bytes();
        file.extend(SignedHead { head, signature }.encode_to_vec());
        file.extend(Digest::of(Algorithm::Blake3, &file).as_bytes());
        file.into()
    }

    fn from_file(name: &str, mut file: Bytes, signers: &Signers) -> Result<Self> {
        let digest = file.split_off(file.len().saturating_sub(Digest::BYTES));
        let is_intact = Digest::parse(&digest).is_ok_and(|digest| digest.matches(&file));
        let line = file.iter().position(|byte| *byte == b'\n').unwrap_or(0);
        let format = str::from_utf8(&file[..line]).ok().and_then(|line| line.strip_prefix(MAGIC)?.parse().ok());
        let (true, Some(format)) = (is_intact, format) else {
            return Err(Fault::corrupt("it is cut short or damaged"));
        };
        check_format(format)?;
        let SignedHead { head, signature } = SignedHead::decode(file.slice(line + 1..))?;
        if let Signers::Only(keys) = signers {
            let text = signed_text(name, &head);
            if !keys.iter().any(|key| BackupKey::has_signed(key, &text, &signature)) {
                return Err(Fault::corrupt("it is signed with a key that this catalogue does not know"));
            }
        }
        Ok(Self::decode(head)?)
    }
}

pub fn new_generation(term: u64) -> String {
    format!("{term:x}-{:08x}", rand::random::<u32>())
}

pub fn head_name(generation: &str, segment: u32) -> String {
    format!("{generation}.{segment:08x}")
}

pub fn part_name(generation: &str, segment: u32, part: usize) -> String {
    format!("{}.{part:04x}", head_name(generation, segment))
}

pub fn generation_of(file_name: &str) -> &str {
    file_name.split('.').next().unwrap_or_default()
}

/// Whether a file is of no use, as opposed to being out of reach for now.
pub fn is_damage(fault: &Fault) -> bool {
    matches!(fault.code, Code::DataLoss | Code::NotFound)
}

async fn read_head(folder: &dyn Folder, generation: &str, segment: u32, signers: &Signers) -> Result<Head> {
    let name = head_name(generation, segment);
    Head::from_file(&name, folder.read(&name).await?, signers).about(&name)
}

struct Segment {
    description: Description,
    bytes: Bytes,
}

async fn read_segment(folder: &dyn Folder, generation: &str, segment: u32, signers: &Signers) -> Result<Segment> {
    let Head { description, parts, rest } = read_head(folder, generation, segment, signers).await?;
    let mut whole = BytesMut::new();
    for (number, digest) in parts.iter().enumerate() {
        let name = part_name(generation, segment, number);
        let part = folder.read(&name).await?;
        if !digest.matches(&part) {
            return Err(Fault::corrupt(format!("{name}: it is cut short or damaged")));
        }
        whole.extend_from_slice(&part);
    }
    whole.extend_from_slice(&rest);
    Ok(Segment { description, bytes: whole.freeze() })
}

/// A generation that has been found.
#[derive(Clone)]
pub struct Generation {
    pub name: String,
    /// One that was being deleted has none.
    pub has_checkpoint: bool,
    /// Its last segment whose head can be read. Some before it may be missing.
    pub last_segment: u32,
    pub description: Description,
}

/// What a folder holds.
#[derive(Default)]
pub struct Listing {
    pub file_names: Vec<String>,
    pub generations: Vec<Generation>,
    /// The generations whose last heads are damaged, each with the reason for one.
    pub damage: BTreeMap<String, Fault>,
}

pub async fn list(folder: &dyn Folder) -> Result<Listing> {
    let file_names = folder.list().await?;
    let mut heads = BTreeMap::<&str, BTreeSet<u32>>::new();
    for (generation, rest) in file_names.iter().filter_map(|name| name.split_once('.')) {
        heads.entry(generation).or_default().extend(u32::from_str_radix(rest, 16));
    }
    let mut generations = Vec::new();
    let mut damage = BTreeMap::new();
    for (name, segments) in heads {
        let has_checkpoint = segments.contains(&0);
        for last_segment in segments.into_iter().rev() {
            match read_head(folder, name, last_segment, &Signers::Anyone).await {
                Ok(Head { description, .. }) => {
                    generations.push(Generation { name: name.into(), has_checkpoint, last_segment, description });
                    break;
                }
                Err(fault) if is_damage(&fault) => drop(damage.insert(name.to_owned(), fault)),
                Err(fault) => return Err(fault),
            }
        }
    }
    Ok(Listing { file_names, generations, damage })
}

/// A state from a backup.
pub struct Loaded<S> {
    pub state: S,
    pub description: Description,
    /// Why it ends before the generation's last segment.
    pub damage: Option<Fault>,
}

fn apply_segment<S: Logged>(state: &mut S, bytes: Bytes) -> Result<()> {
    let mut all = Commit::default();
    for encoded in Commits::decode(bytes)?.encoded {
        all.absorb(Commit::decode(&encoded).map_err(damaged)?);
    }
    drover_catalog::apply(state, &all).map_err(damaged)
}

/// Fills an empty state from a generation's checkpoint, and from its log as far as that is whole.
pub async fn load<S: Logged + Send + 'static>(
    folder: &dyn Folder,
    generation: &Generation,
    signers: &Signers,
    empty: S,
) -> Result<Loaded<S>> {
    let Segment { description, bytes } = read_segment(folder, &generation.name, 0, signers).await?;
    let state = drover_net::blocking(move || Export::decode(bytes)?.load(empty)).await?;
    let mut loaded = Loaded { state, description, damage: None };

    let reads = stream::iter(1..=generation.last_segment)
        .map(|segment| read_segment(folder, &generation.name, segment, signers));
    let mut segments = reads.buffered(SEGMENTS_AT_ONCE);
    while let Some(segment) = segments.next().await {
        let Segment { description, bytes } = match segment {
            Err(fault) if is_damage(&fault) => return Ok(Loaded { damage: Some(fault), ..loaded }),
            other => other?,
        };
        let mut state = loaded.state;
        let apply = move || apply_segment(&mut state, bytes).map(|()| state);
        loaded = Loaded { state: drover_net::blocking(apply).await?, description, damage: None };
    }
    Ok(loaded)
}
