//! Turns the records of format 1 into a state of today's format. Most records are the same in both.

use std::sync::Arc;

use bytes::Bytes;
use drover_catalog::{
    Key, Loader, Logged, Record, format_1,
    ids::{AccountId, CommitNumber, LocationId, TaskId},
    transact,
};
use drover_proto::{Context, Fault, Result, units::Time};
use drover_text::Escaped;
use prost::Message;

use crate::{
    context::{ClockNote, Cluster, IdCounters},
    dumps::{BulkWork, DumpMode},
    locations::Location,
    metadata::damaged,
    mirrors::{MirrorWork, Restored},
    replicas::CollectWork,
    retry::RetryState,
    scheduler::Task,
    scrubs::{Purpose, Scrub, ScrubWork},
    settings::Settings,
    state::State,
};

/// What the record of the cluster had that has records of its own now.
#[derive(Message)]
struct OldCluster {
    #[prost(uint64, tag = "3")]
    next_id: u64,
    #[prost(uint32, tag = "4")]
    last_location: u32,
    #[prost(bool, tag = "5")]
    dumps_off: bool,
    #[prost(string, repeated, tag = "6")]
    restored: Vec<String>,
    #[prost(message, optional, tag = "7")]
    clock: Option<ClockNote>,
}

/// The same for a location.
#[derive(Message)]
struct OldLocation {
    #[prost(message, required, tag = "1")]
    id: LocationId,
    #[prost(message, optional, tag = "16")]
    scrub: Option<Scrub>,
}

#[derive(Message)]
struct OldTask {
    #[prost(message, required, tag = "1")]
    id: TaskId,
    #[prost(message, required, tag = "2")]
    created: Time,
    #[prost(string, tag = "3")]
    agent: String,
    #[prost(uint32, tag = "4")]
    attempt: u32,
    #[prost(bool, tag = "5")]
    running: bool,
    #[prost(message, optional, tag = "6")]
    retry: Option<RetryState>,
    #[prost(message, optional, tag = "11")]
    collect: Option<CollectWork>,
    #[prost(bytes = "bytes", optional, tag = "12")]
    scrub: Option<Bytes>,
    #[prost(message, optional, tag = "13")]
    mirror: Option<MirrorWork>,
    #[prost(message, optional, tag = "14")]
    bulk: Option<BulkWork>,
}

#[derive(Message)]
struct OldScrubFlags {
    #[prost(bool, tag = "4")]
    of_pass: bool,
    #[prost(bool, tag = "5")]
    is_retry: bool,
}

fn add<R: Record>(loader: &mut Loader<State>, record: R) -> Result<()> {
    loader
        .add(&[R::PREFIX.as_bytes(), &record.key().to_stored()].concat(), record.encode_to_vec().into())
        .map_err(damaged)
}

fn add_cluster(loader: &mut Loader<State>, value: &[u8]) -> Result<()> {
    let old = OldCluster::decode(value)?;
    add(loader, Cluster::decode(value)?)?;
    add(loader, IdCounters { next: old.next_id, last_location: old.last_location })?;
    add(loader, DumpMode { is_off: old.dumps_off })?;
    add(loader, Restored { jobs: old.restored })?;
    old.clock.map_or(Ok(()), |note| add(loader, note))
}

fn add_location(loader: &mut Loader<State>, value: &[u8]) -> Result<()> {
    add(loader, Location::decode(value)?)?;
    let OldLocation { id, scrub: Some(mut scrub) } = OldLocation::decode(value)? else { return Ok(()) };
    scrub.location = id;
    // It had the last name that was done, and has the first that is not.
    scrub.from.push(0);
    add(loader, scrub)
}

/// A task that makes replicas had no names, which it needs now. It is dropped, and its pending replicas get a new one.
fn add_task(loader: &mut Loader<State>, value: &[u8]) -> Result<()> {
    let old = OldTask::decode(value)?;
    let mut task = Task::default();
    task.id = old.id;
    task.created = old.created;
    task.agent = old.agent;
    task.attempt = old.attempt;
    task.running = old.running;
    task.retry = old.retry;
    if let Some(work) = old.collect {
        task.set_work(&work);
    } else if let Some(bytes) = old.scrub {
        let mut work = ScrubWork::decode(&*bytes)?;
        work.set_purpose(match OldScrubFlags::decode(bytes)? {
            OldScrubFlags { of_pass: true, .. } => Purpose::Pass,
            OldScrubFlags { is_retry: true, .. } => Purpose::Retry,
            OldScrubFlags { .. } => Purpose::Check,
        });
        task.set_work(&work);
    } else if let Some(work) = old.mirror {
        task.set_work(&work);
    } else if let Some(work) = old.bulk {
        task.set_work(&work);
    } else {
        return Ok(());
    }
    add(loader, task)
}

fn add_shard(state: &mut State, value: Bytes) -> Result<()> {
    let rules = &state.data.rules;
    let owner = |id| rules.get(id).map_or(AccountId::default(), |rule| AccountId::of(&rule.account));
    let entries = format_1::read_shard(value, owner).map_err(damaged)?;
    let put_all = |state: &mut State| {
        for entry in &entries {
            state.catalog().put(entry);
        }
        Ok::<_, Fault>(())
    };
    transact(state, put_all)?;
    Ok(())
}

pub fn from_format_1(records: &[(Bytes, Bytes)], settings: Arc<Settings>) -> Result<State> {
    let is_shard = |key: &[u8]| key.starts_with(format_1::SHARD_PREFIX.as_bytes());
    let mut loader = Loader::new(State::empty(settings), CommitNumber::default());
    for (key, value) in records.iter().filter(|(key, _)| !is_shard(key)) {
        let converted = match key {
            _ if key.starts_with(Cluster::PREFIX.as_bytes()) => add_cluster(&mut loader, value),
            _ if key.starts_with(Location::PREFIX.as_bytes()) => add_location(&mut loader, value),
            _ if key.starts_with(Task::PREFIX.as_bytes()) => add_task(&mut loader, value),
            _ => {
                loader.add(key, value.clone()).map_err(damaged)?;
                continue;
            }
        };
        converted.about(format_args!("metadata key {}", Escaped(key)))?;
    }
    let mut state = loader.finish().map_err(damaged)?;
    let begin_lineage = |state: &mut State| {
        let base = &mut state.data.base;
        base.lineage.begin_with_format_1(base.cx.next_id(), base.accounts.newest_token_time());
        Ok::<_, Fault>(())
    };
    transact(&mut state, begin_lineage)?;
    for (key, value) in records.iter().filter(|(key, _)| is_shard(key)) {
        add_shard(&mut state, value.clone()).about(format_args!("metadata key {}", Escaped(key)))?;
    }
    Ok(state)
}
