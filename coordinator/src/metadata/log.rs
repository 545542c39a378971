//! The log: every commit since the last checkpoint, in order.
//!
//! Each entry is one transaction, which also moves the head. A large commit takes several entries, and counts only
//! once its last is there.

use bytes::Bytes;
use drover_catalog::Commit;
use drover_crashpoint::crash_point;
use drover_proto::{Algorithm, Digest, Fault, Result, units::Time};
use prost::Message;

use super::{
    Change,
    fence::{Authority, BATCH_BYTES, Fence, KEY_OVERHEAD},
    layout::{HEAD_KEY, Head, Point, log_key},
};

#[derive(Message)]
pub(super) struct LogEntry {
    #[prost(fixed64, tag = "1")]
    pub writer: u64,
    /// That of the entry before it, if it is another.
    #[prost(fixed64, optional, tag = "2")]
    pub previous_writer: Option<u64>,
    /// It goes on with the commit of the entry before it. Otherwise a commit that was left unfinished is dropped.
    #[prost(bool, tag = "3")]
    pub continues: bool,
    #[prost(bool, tag = "4")]
    pub has_more: bool,
    /// The encoded commit, or a part of it.
    #[prost(bytes = "bytes", tag = "5")]
    pub data: Bytes,
}

impl LogEntry {
    /// About what it takes in the store.
    pub fn stored_bytes(&self) -> usize {
        self.encoded_len() + KEY_OVERHEAD
    }
}

/// The time from which a new term is at least this one.
pub fn time_of_term(term: u64) -> Time {
    Time(term.saturating_mul(1000).try_into().unwrap_or(i64::MAX))
}

/// Appends to the log for one term.
pub struct LogWriter {
    fence: Fence,
    term: u64,
    writer: u64,
    end: Point,
}

impl LogWriter {
    /// Chooses the next term. It is stored with the first entry.
    pub async fn open(authority: Authority, now: Time) -> Result<Self> {
        let leader = authority.leader().clone();
        let fence = Fence::open(authority, HEAD_KEY).await?;
        let head = Head::parse(fence.value())?;
        // Terms follow the clock, so that they also grow across a restore from an older copy.
        let term = (head.term + 1).max(now.0 as u64 / 1000);
        let writer = Digest::of(Algorithm::Blake3, &[&leader[..], &term.to_le_bytes()].concat()).fingerprint();
        Ok(Self { fence, term, writer, end: head.end })
    }

    pub fn term(&self) -> u64 {
        self.term
    }

    /// What marks this term's entries.
    #[cfg(test)]
    pub fn writer(&self) -> u64 {
        self.writer
    }

    pub fn end(&self) -> Point {
        self.end
    }

    /// The point that the next transaction will make the end.
    pub(super) fn next_point(&self) -> Point {
        Point { position: self.end.position + 1, writer: self.writer }
    }

    /// Refuses to go on unless the caller's state has all of the log.
    pub fn check_ends_at(&self, point: Point) -> Result<()> {
        if self.end == point { Ok(()) } else { Err(Fault::unavailable("the log has changed while it was being read")) }
    }

    /// Makes all of a commit durable, or none of it, and returns about how much that has added to the log.
    pub async fn append(&mut self, commit: &Commit) -> Result<usize> {
        self.append_encoded(commit.encode()).await
    }

    /// The same for what [`Commit::encode`] has given.
    pub async fn append_encoded(&mut self, mut rest: Bytes) -> Result<usize> {
        let mut stored_bytes = 0;
        loop {
            let data = rest.split_to(rest.len().min(BATCH_BYTES));
            let entry = LogEntry {
                writer: self.writer,
                previous_writer: (self.end.writer != self.writer).then_some(self.end.writer),
                continues: stored_bytes > 0,
                has_more: !rest.is_empty(),
                data,
            };
            stored_bytes += entry.stored_bytes();
            self.advance(vec![Change::put(log_key(self.next_point().position), entry.encode_to_vec())]).await?;
            if !entry.has_more {
                return Ok(stored_bytes);
            }
            crash_point("log.partial");
        }
    }

    /// Moves the head, together with `changes`.
    pub(super) async fn advance(&mut self, changes: Vec<Change>) -> Result<()> {
        let head = Head { term: self.term, end: self.next_point() };
        self.fence.transact(head.to_value(), changes).await?;
        self.end = head.end;
        Ok(())
    }
}
