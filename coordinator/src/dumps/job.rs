//! The records of the one dump or load.

use bytes::Bytes;
use drover_catalog::{Point, Record, ids::CommitNumber, record};
use drover_proto::{Fault, Result, units::Time, v1::*};

use drover_values::Name;

use crate::scheduler::{Kind, Place, Summary, Work};

/// The group of its tasks. No mirror has a space in its name.
pub const TASK_GROUP: &str = "bulk job";

#[derive(Clone, PartialEq, prost::Message)]
pub struct BulkJob {
    #[prost(string, tag = "1")]
    pub id: String,
    /// For a load, the dump that it reads.
    #[prost(string, tag = "2")]
    pub source: String,
    /// Credentials in it are dropped when the job ends.
    #[prost(message, required, tag = "3")]
    pub root: DumpRoot,
    #[prost(message, required, tag = "4")]
    pub range: KeyRange,
    /// Those that could use the root at the start.
    #[prost(string, repeated, tag = "5")]
    pub agents: Vec<String>,
    #[prost(string, tag = "6")]
    pub account: String,
    #[prost(message, required, tag = "7")]
    pub created: Time,
    #[prost(message, optional, tag = "8")]
    pub finished: Option<Time>,
    /// Before this key, every part of a dump's range is in a task or in a [`Part`].
    #[prost(bytes = "bytes", tag = "9")]
    pub cursor: Bytes,
    #[prost(string, tag = "10")]
    pub on: String,
    #[prost(bool, tag = "11")]
    pub replace: bool,
    #[prost(uint64, tag = "12")]
    pub files: u64,
    #[prost(uint64, tag = "13")]
    pub done_bytes: u64,
    #[prost(uint64, tag = "14")]
    pub total_bytes: u64,
    #[prost(uint64, tag = "15")]
    pub batches: u64,
    #[prost(uint64, tag = "16")]
    pub problems: u64,
    #[prost(uint64, tag = "17")]
    pub damaged: u64,
    #[prost(bool, tag = "18")]
    pub skip_unreadable: bool,
    /// The collections with a lower id were there before the job.
    #[prost(uint64, tag = "19")]
    pub first_id: u64,
    /// The commit as of which a dump has every name. It is set once all that a [`Frozen`] holds is stored.
    #[prost(message, optional, tag = "20")]
    pub as_of: Option<CommitNumber>,
    /// If set, a load takes only this name and those below it.
    #[prost(bytes = "bytes", tag = "21")]
    pub only: Bytes,
    /// The load has come across a name that it takes.
    #[prost(bool, tag = "22")]
    pub has_found_any: bool,
}
record!(BulkJob, "bulk/job/", id: String);

/// A batch that a dump has written, or that a load has yet to give to a task.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Part(#[prost(message, required, tag = "1")] pub DumpPart);

impl Record for Part {
    type Key = Bytes;
    type Index = ();
    const PREFIX: &'static str = "bulk/parts/";

    fn key(&self) -> Bytes {
        self.0.range.clone().unwrap_or_default().begin
    }
}

/// A collection, or the rules of a file, as of a dump's commit. Unlike files they have no versions, so they are copied.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Frozen(#[prost(message, required, tag = "1")] pub DumpEntry);

impl Record for Frozen {
    type Key = Name;
    type Index = ();
    const PREFIX: &'static str = "bulk/frozen/";

    fn key(&self) -> Name {
        Name::unchecked(&self.0.name)
    }
}

/// A name whose rules, and whose being closed, wait until a load has all its files.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Deferred {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(message, required, tag = "2")]
    pub entry: DumpEntry,
}
record!(Deferred, "bulk/deferred/", id: u64);

/// Something that a job left out.
#[derive(Clone, PartialEq, prost::Message)]
pub struct SkippedEntry {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(string, tag = "2")]
    pub text: String,
}
record!(SkippedEntry, "bulk/omissions/", id: u64);

/// A task of the job. It has one attempt; what is left of it then goes to a new task.
#[derive(Clone, PartialEq, prost::Message)]
pub struct BulkWork {
    #[prost(string, tag = "1")]
    pub agent: String,
    #[prost(bool, tag = "2")]
    pub load: bool,
    /// For a load, the batch to read. For a dump, the range that is left and the next batch's folder, with a version
    /// while that batch is being written. Without one, it writes the job manifest.
    #[prost(message, optional, tag = "3")]
    pub part: Option<DumpPart>,
}

impl BulkWork {
    pub(super) fn range(&self) -> KeyRange {
        self.part.as_ref().and_then(|part| part.range.clone()).unwrap_or_default()
    }
}

impl Work for BulkWork {
    fn summary(&self) -> Summary {
        let kind = if self.load { Kind::Load } else { Kind::Dump };
        let mut summary = Summary::new(kind, Place::Agent(self.agent.clone())).in_group(TASK_GROUP);
        if !self.load {
            summary.reads_as_of = self.part.as_ref().map(|part| part.version).filter(|version| *version > 0);
        }
        summary
    }
}

impl BulkJob {
    /// Whether a load takes this name.
    pub fn takes(&self, name: &[u8]) -> bool {
        let is_scope = self.only.iter().position(|byte| *byte == b':').map(|colon| colon + 1) == Some(self.only.len());
        let is_chosen = |rest: &[u8]| self.only.is_empty() || is_scope || matches!(rest.first(), None | Some(b'/'));
        self.range.contains(name) && name.strip_prefix(&*self.only).is_some_and(is_chosen)
    }

    /// The point that a dump shows.
    pub(super) fn point(&self) -> Result<Point> {
        self.as_of.map(Point::Commit).ok_or_else(|| Fault::unavailable("the dump's moment is being fixed"))
    }

    pub fn is_load(&self) -> bool {
        !self.source.is_empty()
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct DumpMode {
    #[prost(bool, tag = "1")]
    pub is_off: bool,
}

record!(DumpMode, "bulk/mode");
