//! The workers that keep the metadata small: checkpoints, trimming the log, and compacting etcd's history.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use drover_background::{Next, Worker};
use drover_proto::{Code, Result};
use tokio::time::Instant;

use super::TICK;
use crate::{
    leader::Leader,
    metadata::{checkpoint::CheckpointWriter, fence::Authority},
    notices::Topic,
    state::State,
};

/// The log behind a checkpoint stays for about as long as a standby would take to load the state, so that one which is
/// loading, or a little behind, need not start again.
const FILES_LOADED_PER_SECOND: u64 = 200_000;
const SHORTEST_LOG_GRACE: Duration = Duration::from_secs(2);
const LONGEST_LOG_GRACE: Duration = Duration::from_secs(20);
const PAUSE_WHILE_FULL: Duration = Duration::from_secs(5);
/// History that etcd may keep before it is compacted.
const COMPACT_AFTER_BYTES: usize = 32 << 20;

/// The log up to `position` may go at `due`.
struct Trim {
    position: u64,
    due: Instant,
}

pub struct Checkpointer {
    leader: Arc<Leader>,
    writer: CheckpointWriter,
    trims: VecDeque<Trim>,
}

impl Checkpointer {
    pub fn new(leader: &Arc<Leader>, writer: CheckpointWriter) -> Self {
        let mut checkpointer = Self { leader: leader.clone(), writer, trims: VecDeque::new() };
        // The last leader may have left this undone.
        checkpointer.schedule_trim();
        checkpointer
    }

    fn schedule_trim(&mut self) {
        let files = self.leader.backlog().lock().state.base().catalog().totals().files().count;
        let grace = Duration::from_secs(files / FILES_LOADED_PER_SECOND).clamp(SHORTEST_LOG_GRACE, LONGEST_LOG_GRACE);
        self.trims.push_back(Trim { position: self.writer.stored().point.position, due: Instant::now() + grace });
    }

    fn is_checkpoint_due(&self) -> bool {
        let backlog = self.leader.backlog().lock().clone();
        backlog.is_checkpoint_due()
    }

    async fn write_and_trim(&mut self) -> Result<()> {
        if self.is_checkpoint_due() {
            let backlog = self.leader.backlog().lock().take();
            backlog.save(&mut self.writer).await?;
            self.schedule_trim();
        }
        while let Some(trim) = self.trims.front_mut().filter(|trim| trim.due <= Instant::now()) {
            match self.writer.trim_log(trim.position).await {
                Ok(()) => drop(self.trims.pop_front()),
                // The term goes on, so that status can say what to do about it.
                Err(fault) if fault.code == Code::ResourceExhausted => {
                    trim.due = Instant::now() + PAUSE_WHILE_FULL;
                    self.writer.reopen().await?;
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }
}

impl Worker for Checkpointer {
    fn activity(&self) -> String {
        "writing a checkpoint".into()
    }

    async fn work(&mut self) -> Result<Next> {
        Ok(self.write_and_trim().await.map_or_else(Next::Stop, |()| Next::After(TICK)))
    }
}

pub struct Compactor {
    leader: Arc<Leader>,
    authority: Authority,
    is_due: bool,
}

impl Compactor {
    pub fn new(leader: &Arc<Leader>, authority: &Authority) -> Self {
        Self { leader: leader.clone(), authority: authority.clone(), is_due: true }
    }

    async fn set_notice(&self, text: Option<String>) -> Result<()> {
        self.leader.change(|state: &mut State| state.notices.set(&state.data.base.cx, Topic::Compaction, text)).await
    }
}

impl Worker for Compactor {
    fn activity(&self) -> String {
        "compacting history".into()
    }

    async fn work(&mut self) -> Result<Next> {
        self.is_due |= self.authority.has_written(COMPACT_AFTER_BYTES);
        if !self.is_due {
            return Ok(Next::After(TICK));
        }
        if let Err(fault) = self.authority.store.compact().await {
            if !fault.is_transient() {
                self.set_notice(Some(format!("etcd's history is not compacted, so etcd will fill up: {fault}")))
                    .await?;
            }
            return Err(fault);
        }
        self.is_due = false;
        self.set_notice(None).await?;
        Ok(Next::After(TICK))
    }
}
