//! A snapshot's manifest: its nodes in the order of their paths, cut into pages that are themselves chunks.
//!
//! A page ends where a path or a chunk's digest says so, and not after a count. So a change to the tree changes only
//! the pages that it touches, and the others are neither stored nor sent again.

use drover_proto::{
    Fault, Result,
    v1::{DirectoryOptions, FileKind, PosixAttributes, SnapshotResult},
};
use drover_tree::{Attributes, Entry};
use prost::Message;

use super::chunks::{Chunk, ChunkWriter, Chunks};
use crate::store::OpenPack;

const MOST_PAGE_BYTES: usize = 1 << 20;
const USUAL_ROWS_IN_A_PAGE: u32 = 128;
/// A file with no more chunks than this has one row.
const USUAL_CHUNKS_IN_A_ROW: usize = 256;
const MOST_CHUNKS_IN_A_ROW: usize = 4096;

#[derive(Clone, PartialEq, Message)]
pub struct Root {
    #[prost(uint64, tag = "1")]
    pub guid: u64,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(int64, tag = "3")]
    pub created_ms: i64,
    #[prost(message, repeated, tag = "4")]
    pub pages: Vec<Chunk>,
    /// The directories on which something was mounted, also those that were away and are kept as they were.
    #[prost(bytes = "vec", repeated, tag = "5")]
    pub mount_points: Vec<Vec<u8>>,
    /// What was reported when it was taken, for an order that is repeated.
    #[prost(message, optional, tag = "6")]
    pub result: Option<SnapshotResult>,
    /// As in `Version`.
    #[prost(bool, tag = "7")]
    pub has_options: bool,
}

/// How much of a file's attributes a node has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Recording {
    /// Its mode, its time, and its owners' numbers.
    Plain = 0,
    Archive = 1,
    /// An archive without the names of users and groups.
    ArchiveByNumber = 2,
}

impl Recording {
    pub fn link_group_of(self, entry: &Entry) -> u64 {
        if self == Self::Plain { 0 } else { entry.link_group }
    }
}

impl From<&DirectoryOptions> for Recording {
    fn from(options: &DirectoryOptions) -> Self {
        match (options.archive, options.numeric_ids) {
            (false, _) => Self::Plain,
            (true, false) => Self::Archive,
            (true, true) => Self::ArchiveByNumber,
        }
    }
}

/// A file of any kind. One with very many chunks takes several rows of the same path.
#[derive(Clone, PartialEq, Message)]
pub struct Node {
    /// A directory's ends in a slash, and the root's is empty.
    #[prost(bytes = "vec", tag = "1")]
    pub path: Vec<u8>,
    #[prost(enumeration = "FileKind", tag = "2")]
    pub kind: i32,
    #[prost(uint32, tag = "3")]
    mode: u32,
    #[prost(int64, tag = "4")]
    mtime_seconds: i64,
    #[prost(uint32, tag = "5")]
    mtime_nanos: u32,
    #[prost(uint32, tag = "6")]
    uid: u32,
    #[prost(uint32, tag = "7")]
    gid: u32,
    /// Of the source, so that the next snapshot need not read it again.
    #[prost(fixed64, tag = "8")]
    pub stamp: u64,
    #[prost(message, repeated, tag = "9")]
    pub chunks: Vec<Chunk>,
    #[prost(enumeration = "Recording", tag = "10")]
    pub recording: i32,
    /// Only an archive has this and the next.
    #[prost(message, optional, boxed, tag = "11")]
    posix: Option<Box<PosixAttributes>>,
    #[prost(fixed64, tag = "12")]
    pub link_group: u64,
    /// What the file had that a plain node leaves out.
    #[prost(bool, tag = "13")]
    pub lacks_xattrs: bool,
    #[prost(bool, tag = "14")]
    pub lacks_acl: bool,
}

#[derive(Clone, PartialEq, Message)]
struct Page {
    #[prost(message, repeated, tag = "1")]
    rows: Vec<Node>,
}

impl Node {
    pub fn new(entry: &Entry, recording: Recording, attributes: Attributes, stamp: u64, chunks: Vec<Chunk>) -> Self {
        let (mtime_seconds, mtime_nanos) = attributes.mtime;
        let (uid, gid) = attributes.owner.unwrap_or_default();
        let mut node = Self {
            path: entry.path.to_vec(),
            kind: entry.kind.into(),
            mode: attributes.mode,
            mtime_seconds,
            mtime_nanos,
            uid,
            gid,
            stamp,
            chunks,
            recording: recording.into(),
            link_group: recording.link_group_of(entry),
            ..Self::default()
        };
        match recording {
            Recording::Archive => node.posix = attributes.posix,
            Recording::ArchiveByNumber => node.posix = attributes.by_recorded_numbers().posix,
            Recording::Plain => {
                node.lacks_xattrs = attributes.posix.as_ref().is_some_and(|posix| !posix.xattrs.is_empty());
                node.lacks_acl = attributes.posix.is_some_and(|posix| posix.has_acl());
            }
        }
        node
    }

    pub fn under_path(&self, path: &[u8]) -> Self {
        Self { path: path.into(), ..self.clone() }
    }

    pub fn attributes(&self) -> Attributes {
        Attributes {
            mode: self.mode & 0o7777,
            mtime: (self.mtime_seconds, self.mtime_nanos),
            owner: Some((self.uid, self.gid)),
            posix: self.posix.clone(),
        }
    }

    /// Why its extended attributes could not be read, if they could not.
    pub fn why_incomplete(&self) -> Option<Fault> {
        self.posix.as_ref().filter(|posix| !posix.not_recorded.is_empty())?;
        self.attributes().why_incomplete()
    }

    pub fn size(&self) -> u64 {
        self.chunks.iter().map(|chunk| u64::from(chunk.size)).sum()
    }

    /// Whether both would be written the same.
    pub fn is_like(&self, other: &Self) -> bool {
        self.kind == other.kind
            && self.link_group == other.link_group
            && self.chunks == other.chunks
            && self.attributes() == other.attributes()
    }
}

pub fn rows(chunks: &Chunks, page: &Chunk, open_pack: &mut OpenPack) -> Result<Vec<Node>> {
    Ok(Page::decode(chunks.read(page, open_pack)?)?.rows)
}

/// The chunks of a page's rows, in order. A receiver asks for them by their place in this list.
pub fn contents(chunks: &Chunks, page: &Chunk, open_pack: &mut OpenPack) -> Result<Vec<Chunk>> {
    Ok(rows(chunks, page, open_pack)?.into_iter().flat_map(|row| row.chunks).collect())
}

/// There is at least one row. A large file's rows end at one chunk in 256, chosen by its digest.
fn split_into_rows(chunks: &[Chunk]) -> Vec<&[Chunk]> {
    if chunks.len() <= USUAL_CHUNKS_IN_A_ROW {
        return vec![chunks];
    }
    let runs = chunks.split_inclusive(|chunk| chunk.digest.hash()[0] == 0);
    runs.flat_map(|run| run.chunks(MOST_CHUNKS_IN_A_ROW)).collect()
}

#[derive(Default)]
pub struct Writer {
    page: Vec<u8>,
    pages: Vec<Chunk>,
}

impl Writer {
    pub fn add(&mut self, mut node: Node, chunk_writer: &ChunkWriter) -> Result<()> {
        let all = std::mem::take(&mut node.chunks);
        let rows = split_into_rows(&all);
        for (nth, row) in rows.iter().enumerate() {
            node.chunks = row.to_vec();
            if nth > 0 {
                // A reader takes them from the first row.
                node.posix = None;
            }
            // It is appended as the first field of a `Page`.
            prost::encoding::message::encode(1, &node, &mut self.page);
            let has_more_rows = nth + 1 < rows.len();
            let path_ends_page = crc32c::crc32c(&node.path).is_multiple_of(USUAL_ROWS_IN_A_PAGE);
            if has_more_rows || path_ends_page || self.page.len() >= MOST_PAGE_BYTES {
                self.pages.push(chunk_writer.add(std::mem::take(&mut self.page).into())?);
            }
        }
        Ok(())
    }

    pub fn finish(mut self, chunk_writer: &ChunkWriter) -> Result<Vec<Chunk>> {
        self.pages.push(chunk_writer.add(self.page.into())?);
        chunk_writer.flush()?;
        Ok(self.pages)
    }
}

/// Goes through a manifest a page at a time.
pub struct Reader<'a> {
    chunks: &'a Chunks,
    pages: std::vec::IntoIter<Chunk>,
    rows: std::vec::IntoIter<Node>,
    open_pack: OpenPack,
}

impl<'a> Reader<'a> {
    pub fn new(chunks: &'a Chunks, pages: Vec<Chunk>) -> Self {
        Self { chunks, pages: pages.into_iter(), rows: Vec::new().into_iter(), open_pack: OpenPack::default() }
    }

    fn row_if(&mut self, wanted: impl FnOnce(&Node) -> bool) -> Result<Option<Node>> {
        while self.rows.len() == 0
            && let Some(page) = self.pages.next()
        {
            self.rows = rows(self.chunks, &page, &mut self.open_pack)?.into_iter();
        }
        let is_wanted = self.rows.as_slice().first().is_some_and(wanted);
        Ok(if is_wanted { self.rows.next() } else { None })
    }

    /// The next node, whole.
    pub fn next_node(&mut self) -> Result<Option<Node>> {
        self.next_if(|_| true)
    }

    /// The next node, whole, if its path is `wanted`.
    pub fn next_if(&mut self, wanted: impl FnOnce(&[u8]) -> bool) -> Result<Option<Node>> {
        let Some(mut node) = self.row_if(|row| wanted(&row.path))? else { return Ok(None) };
        while let Some(more) = self.row_if(|row| row.path <= node.path)? {
            if more.path != node.path {
                return Err(Fault::corrupt("the manifest is out of order"));
            }
            node.chunks.extend(more.chunks);
        }
        Ok(Some(node))
    }

    /// Passes what comes before `path`, and returns the node at it.
    pub fn seek(&mut self, path: &[u8]) -> Result<Option<Node>> {
        while self.row_if(|row| *row.path < *path)?.is_some() {}
        self.next_if(|next| next == path)
    }
}
