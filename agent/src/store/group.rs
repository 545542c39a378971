//! Commits small batches that end at about the same time together, so that they share one pack and its syncs.
//!
//! A batch that finds no commit under way writes at once, and those that come meanwhile form the next group. Only after
//! a group of several does the next wait a little for more. Each batch returns only when its own group is durable.

use std::{
    collections::VecDeque,
    sync::{Arc, mpsc},
    time::Duration,
};

use drover_proto::{Fault, Result};
use parking_lot::Mutex;

use super::{
    Store,
    index::{Origin, Update},
    pack_writer::{PackWriter, StagedContents},
};
use crate::cache::Cache;

/// A batch with more bytes to pack than this gains too little from a group.
pub const MOST_GROUPED_BYTES: u64 = 64 << 10;
/// It keeps a group's pack within the size of any other.
const MOST_MEMBERS: usize = 128;
/// How long a group gathers while the store is busy. A pack and its syncs cost as much as many small uploads.
const GATHERING_TIME: Duration = Duration::from_millis(4);

/// What a batch brings to its group.
pub struct Share {
    pub contents: StagedContents,
    /// It has only `packed` and `linked` copies.
    pub update: Update,
}

enum Notice {
    /// The member is to write the next group, which has its own share in it.
    Lead,
    Committed(Result<()>),
}

struct Member {
    share: Share,
    notices: mpsc::Sender<Notice>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Member>,
    has_leader: bool,
    /// The last group had more than one member, and was not full.
    is_worth_gathering: bool,
}

#[derive(Default)]
pub struct GroupCommit(Mutex<Queue>);

/// Passes the lead on when it is dropped, also by a panic.
struct Lead<'a>(&'a GroupCommit);

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.0.lock();
        queue.has_leader = queue.waiting.front().is_some_and(|next| next.notices.send(Notice::Lead).is_ok());
    }
}

impl GroupCommit {
    /// Returns when `write`, of this caller or another, has been given `share` and has ended.
    fn commit(&self, share: Share, write: impl Fn(Vec<Share>) -> Result<()>) -> Result<()> {
        let (notices, inbox) = mpsc::channel();
        let must_lead = {
            let mut queue = self.0.lock();
            queue.waiting.push_back(Member { share, notices });
            !std::mem::replace(&mut queue.has_leader, true)
        };
        if must_lead {
            self.lead(&write);
        }
        loop {
            match inbox.recv() {
                Ok(Notice::Lead) => self.lead(&write),
                Ok(Notice::Committed(result)) => return result,
                Err(mpsc::RecvError) => return Err(Fault::internal("the commit of its group panicked")),
            }
        }
    }

    fn lead(&self, write: impl Fn(Vec<Share>) -> Result<()>) {
        let _lead = Lead(self);
        if self.0.lock().is_worth_gathering {
            std::thread::sleep(GATHERING_TIME);
        }
        let (shares, members): (Vec<_>, Vec<_>) = {
            let mut queue = self.0.lock();
            let count = queue.waiting.len().min(MOST_MEMBERS);
            queue.is_worth_gathering = (2..MOST_MEMBERS).contains(&count);
            queue.waiting.drain(..count).map(|member| (member.share, member.notices)).unzip()
        };
        let result = write(shares);
        for member in members {
            let _ = member.send(Notice::Committed(result.clone()));
        }
    }

    #[cfg(test)]
    pub fn waiting(&self) -> usize {
        self.0.lock().waiting.len()
    }

    /// Keeps every batch waiting until the result is dropped.
    #[cfg(test)]
    pub fn hold_back(&self) -> impl Drop {
        self.0.lock().has_leader = true;
        Lead(self)
    }
}

impl Store {
    pub(super) fn commit_in_group(self: &Arc<Self>, share: Share) -> Result<()> {
        self.group.commit(share, |shares| self.write_group(shares))
    }

    fn write_group(self: &Arc<Self>, shares: Vec<Share>) -> Result<()> {
        self.check_present()?;
        let mut writer = PackWriter::new(self.clone(), Cache::Keep);
        let mut update = Update::default();
        for share in shares {
            for (digest, content) in share.contents.iter() {
                // Two members may disagree on whether the store has a content, so it is looked for.
                writer.add(digest, content, Origin::Replacement)?;
            }
            update.packed.extend(share.update.packed);
            update.linked.extend(share.update.linked);
        }
        writer.commit(update)
    }
}
