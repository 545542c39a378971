//! Reads the shards of format 1, in which one record was a file's name, content and copies at once.

use bytes::Bytes;
use drover_values::{Digest, Name, units::Time};
use prost::Message;

use crate::{
    content::{Content, Trigger},
    entry::Entry,
    error::Corrupt,
    ids::{AccountId, CollectionId, ContentId, FailureId, LocationId, ReplicaId, RuleId},
    moment::Moment,
    replica::{Lock, Replica},
    version::{Attributes, Version},
};

/// What the keys of its shards begin with.
pub const SHARD_PREFIX: &str = "shards/";

#[derive(Message)]
struct Shard {
    #[prost(message, repeated, tag = "1")]
    rows: Vec<Row>,
}

#[derive(Message)]
struct Row {
    /// How many bytes of the previous row's name this one begins with.
    #[prost(uint32, tag = "1")]
    shared: u32,
    #[prost(bytes = "bytes", tag = "2")]
    rest: Bytes,
    #[prost(message, required, tag = "3")]
    file: File,
}

#[derive(Message)]
struct File {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(int32, tag = "2")]
    kind: i32,
    #[prost(uint64, tag = "3")]
    size: u64,
    #[prost(message, required, tag = "4")]
    digest: Digest,
    #[prost(uint32, tag = "5")]
    mode: u32,
    #[prost(int64, tag = "6")]
    mtime_seconds: i64,
    #[prost(uint32, tag = "7")]
    mtime_nanos: u32,
    #[prost(fixed64, tag = "8")]
    stamp: u64,
    #[prost(message, repeated, tag = "9")]
    parents: Vec<CollectionId>,
    #[prost(message, repeated, tag = "10")]
    copies: Vec<Copy>,
    #[prost(message, repeated, tag = "11")]
    unmet: Vec<RuleId>,
    #[prost(message, repeated, tag = "12")]
    triggers: Vec<Trigger>,
    #[prost(message, optional, tag = "13")]
    primary: Option<LocationId>,
    #[prost(fixed64, tag = "14")]
    mounted_in: u64,
}

#[derive(Message)]
struct Copy {
    #[prost(message, required, tag = "1")]
    id: ReplicaId,
    #[prost(message, required, tag = "2")]
    location: LocationId,
    #[prost(int32, tag = "3")]
    state: i32,
    #[prost(message, required, tag = "4")]
    since: Time,
    #[prost(message, repeated, tag = "5")]
    locks: Vec<RuleId>,
    #[prost(message, optional, tag = "6")]
    unlocked: Option<Time>,
    #[prost(message, optional, tag = "7")]
    failure: Option<FailureId>,
    #[prost(uint32, tag = "8")]
    attempts: u32,
    #[prost(bool, tag = "9")]
    damaged: bool,
    #[prost(bool, tag = "10")]
    archived: bool,
}

/// The entries of one shard. Each file becomes one version, which has been there since before the first commit, and
/// one content. `owner` gives the account of a rule.
pub fn read_shard(value: Bytes, owner: impl Fn(RuleId) -> AccountId) -> Result<Vec<Entry>, Corrupt> {
    let mut name = Vec::new();
    let mut entries = Vec::new();
    for row in Shard::decode(value)?.rows {
        if row.shared as usize > name.len() {
            return Err(Corrupt::new("a row shares more than the previous name has"));
        }
        name.truncate(row.shared as usize);
        name.extend_from_slice(&row.rest);
        entries.push(to_entry(Name::parse(&name).map_err(Corrupt::new)?, row.file, &owner));
    }
    Ok(entries)
}

fn to_entry(name: Name, file: File, owner: &impl Fn(RuleId) -> AccountId) -> Entry {
    let File { kind, mode, mtime_seconds, mtime_nanos, size, digest, unmet, triggers, primary, .. } = file;
    let id = ContentId(file.version);
    let attributes = Attributes { kind, mode, mtime_seconds, mtime_nanos, ..Attributes::default() };
    let mut version = Version::new(Moment::default(), "", attributes, id);
    version.set_datasets(file.parents);
    version.set_writer_notes(file.stamp, file.mounted_in);

    let mut entry = Entry::new(name);
    if !version.is_directory() {
        let replicas = file.copies.into_iter().map(|copy| to_replica(copy, owner)).collect();
        entry.set_content(Content { id, size, digest, replicas, unmet, triggers, primary, ..Content::default() });
    }
    entry.begin_version(version);
    entry
}

fn to_replica(copy: Copy, owner: &impl Fn(RuleId) -> AccountId) -> Replica {
    let Copy { id, location, state, since, locks, unlocked, failure, attempts, damaged, archived } = copy;
    let locks = locks.into_iter().map(|rule| Lock { rule, account: owner(rule), in_grace: false }).collect();
    Replica { id, location, state, since, locks, unlocked, failure, attempts, damaged, archived }
}
