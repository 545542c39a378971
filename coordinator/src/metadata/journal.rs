//! Fenced, atomic commits of any size.
//!
//! Every transaction is guarded by the leader's leased key and by `head`, which holds the term and a count of
//! transactions, and which each one advances. So a deposed leader writes nothing, and a transaction whose answer was
//! lost can be repeated, because it cannot apply twice.
//!
//! A commit too large for one transaction is first written in batches under `journal/`, the last together with a
//! mark. From then on it is committed: the batches are applied in order, by the next leader if need be. Without the
//! mark they are dropped.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use drover_background::Backoff;
use drover_crashpoint::crash_point;
use drover_proto::{Fault, Result, units::Time};
use prost::Message;

use super::{Change, MAX_BYTES, MAX_OPERATIONS, Metadata};

/// The layout of keys and records that this build writes and reads.
pub const FORMAT: u32 = 1;

pub const LEADER_KEY: &[u8] = b"leader";
/// It is in all metadata that has ever had a leader.
pub const HEAD_KEY: &[u8] = b"head";
const FORMAT_KEY: &[u8] = b"format";
const JOURNAL: &str = "journal/";
const MARK_KEY: &[u8] = b"journal/whole";
/// A longer value goes on under its key followed by a NUL and a number. No other key has a NUL.
const PART_BYTES: usize = 512 << 10;

#[derive(Clone, PartialEq, Message)]
struct Batch {
    #[prost(message, repeated, tag = "1")]
    changes: Vec<Change>,
}

/// The right to write, for one term.
pub struct Journal {
    store: Arc<dyn Metadata>,
    leader: Bytes,
    term: u64,
    count: u64,
    head: Option<Bytes>,
    /// How many further parts each long value has.
    parts: HashMap<Bytes, usize>,
    /// Bytes written since history was last compacted.
    pub uncompacted: usize,
}

/// Refuses a format that this build does not know.
pub fn check_format(format: u32) -> Result<()> {
    if format > FORMAT {
        return Err(Fault::refused(format!(
            "the metadata has format {format}, and this Drover knows only up to {FORMAT}; run a newer Drover"
        )));
    }
    Ok(())
}

fn number(bytes: &[u8]) -> Result<u64> {
    let first = std::str::from_utf8(bytes).ok().and_then(|text| text.split(' ').next()?.parse().ok());
    first.ok_or_else(|| Fault::corrupt("the metadata's format or head key is not a number"))
}

fn part_key(key: &[u8], part: usize) -> Vec<u8> {
    [key, format!("\0{part:06}").as_bytes()].concat()
}

impl Journal {
    /// Begins a term for whoever holds [`LEADER_KEY`] with the value `leader`, finishes any half-applied commit,
    /// and returns every record.
    pub async fn open(store: Arc<dyn Metadata>, leader: Bytes) -> Result<(Self, Vec<(Bytes, Bytes)>)> {
        if let Some(format) = store.get(FORMAT_KEY).await? {
            check_format(number(&format)?.try_into().unwrap_or(u32::MAX))?;
        }
        let head = store.get(HEAD_KEY).await?;
        // Terms follow the clock, so that they also grow across a restore from an older copy.
        let term = (head.as_deref().map_or(Ok(0), number)? + 1).max(Time::now().0 as u64 / 1000);
        let mut journal = Self { store, leader, term, count: 0, head, parts: HashMap::new(), uncompacted: 0 };
        journal.transact(vec![Change::put(FORMAT_KEY, FORMAT.to_string())]).await?;
        journal.recover().await?;
        let mut records: Vec<(Bytes, Bytes)> = Vec::new();
        for (key, value) in journal.store.scan(b"").await? {
            match records.last_mut() {
                Some((first, whole)) if key.contains(&0) => {
                    *whole = [&whole[..], &value].concat().into();
                    *journal.parts.entry(first.clone()).or_default() += 1;
                }
                _ if [LEADER_KEY, HEAD_KEY, FORMAT_KEY].contains(&&*key) => {}
                _ => records.push((key, value)),
            }
        }
        Ok((journal, records))
    }

    pub fn term(&self) -> u64 {
        self.term
    }

    async fn recover(&mut self) -> Result<()> {
        let mut left = self.store.scan(JOURNAL.as_bytes()).await?;
        let whole = left.pop_if(|(key, _)| key == MARK_KEY).is_some();
        for (key, value) in left {
            let mut changes = if whole { Batch::decode(value)?.changes } else { Vec::new() };
            changes.push(Change::delete(key));
            self.transact(changes).await?;
        }
        if whole { self.transact(vec![Change::delete(MARK_KEY)]).await } else { Ok(()) }
    }

    /// Makes all of `changes` durable, or none. It waits out an outage, so the caller bounds it by the lease.
    /// After an error the journal must not be used again.
    pub async fn commit(&mut self, changes: Vec<Change>) -> Result<()> {
        let mut batches = into_batches(self.split_values(changes));
        if batches.len() <= 1 {
            return self.transact(batches.pop().unwrap_or_default().changes).await;
        }
        let key = |number: usize| format!("{JOURNAL}{number:08}");
        for (number, batch) in batches.iter().enumerate() {
            let mut changes = vec![Change::put(key(number), batch.encode_to_vec())];
            changes.extend((number + 1 == batches.len()).then(|| Change::put(MARK_KEY, "")));
            self.transact(changes).await?;
            crash_point("journal.staged");
        }
        for (number, mut batch) in batches.into_iter().enumerate() {
            batch.changes.push(Change::delete(key(number)));
            self.transact(batch.changes).await?;
            crash_point("journal.applied");
        }
        self.transact(vec![Change::delete(MARK_KEY)]).await
    }

    fn split_values(&mut self, changes: Vec<Change>) -> Vec<Change> {
        let mut split = Vec::with_capacity(changes.len());
        for Change { key, mut value } in changes {
            let before = self.parts.remove(&key).unwrap_or(0);
            let mut parts = 0;
            if let Some(first) = value.as_mut().filter(|value| value.len() > PART_BYTES) {
                for part in first.split_off(PART_BYTES).chunks(PART_BYTES) {
                    split.push(Change::put(part_key(&key, parts), part.to_vec()));
                    parts += 1;
                }
                self.parts.insert(key.clone(), parts);
            }
            split.extend((parts..before).map(|stale| Change::delete(part_key(&key, stale))));
            split.push(Change { key, value });
        }
        split
    }

    async fn transact(&mut self, mut changes: Vec<Change>) -> Result<()> {
        self.count += 1;
        let head = Bytes::from(format!("{} {}", self.term, self.count));
        changes.push(Change::put(HEAD_KEY, head.clone()));
        let guards = [(LEADER_KEY, Some(&*self.leader)), (HEAD_KEY, self.head.as_deref())];
        let (mut backoff, mut in_doubt) = (Backoff::default(), false);
        loop {
            let attempt = async {
                let done = self.store.commit(&guards, &changes).await?;
                Ok::<_, Fault>(done || (in_doubt && self.store.get(HEAD_KEY).await?.as_ref() == Some(&head)))
            };
            match attempt.await {
                Ok(true) => break,
                Ok(false) => return Err(Fault::unavailable("another coordinator has taken the lead")),
                Err(fault) if fault.is_transient() => tracing::warn!("a commit failed and will be repeated: {fault}"),
                Err(fault) => return Err(fault),
            }
            in_doubt = true;
            backoff.pause().await;
        }
        self.uncompacted += changes.iter().map(|change| change.size() + 100).sum::<usize>();
        self.head = Some(head);
        Ok(())
    }
}

/// Cuts changes into batches that leave room for the journal's own keys and framing.
fn into_batches(changes: Vec<Change>) -> Vec<Batch> {
    let (mut batches, mut bytes) = (Vec::<Batch>::new(), 0);
    for change in changes {
        bytes += change.size();
        match batches.last_mut() {
            Some(batch) if batch.changes.len() < MAX_OPERATIONS - 2 && bytes < MAX_BYTES - 8192 => {
                batch.changes.push(change)
            }
            _ => {
                bytes = change.size();
                batches.push(Batch { changes: vec![change] });
            }
        }
    }
    batches
}
