//! What the gate knows of a request, and the ways in which a handler gets at the state.

use std::{sync::Arc, time::Duration};

use drover_proto::{Fault, Result};
use prost::Message;
use tokio::time::{Instant, timeout_at};
use tonic::Request;

use crate::{accounts::Caller, leader::Leader, state::State};

pub const LONGEST_WAIT_MILLIS: u32 = 10_000;

/// The agent that a request comes from.
#[derive(Clone)]
pub struct AgentName(pub String);

/// A request from an account.
#[derive(Clone)]
pub struct Session {
    pub leader: Arc<Leader>,
    pub caller: Caller,
    pub(super) method: &'static str,
    /// The caller's token has been made since the metadata was restored, so no newer backup can have revoked it.
    pub(super) has_new_token: bool,
}

/// Something that the gate has put in a request.
pub fn extension<E: Clone + Send + Sync + 'static, T>(request: &Request<T>) -> Result<E> {
    request.extensions().get().cloned().ok_or_else(|| Fault::denied("the method has no stated permission"))
}

/// An agent's passing failure is not the coordinator's, so the caller must not take it for a reason to try another.
pub fn final_fault(fault: Fault) -> Fault {
    if fault.is_transient() { Fault::refused(fault.message) } else { fault }
}

impl Session {
    /// Runs a transaction, and logs what it says that it changed once that is committed.
    pub async fn transact<R>(&self, work: impl FnOnce(&mut State) -> Result<R>) -> Result<R> {
        let marked = |state: &mut State| {
            let response = work(state)?;
            let base = &mut state.data.base;
            if base.cx.has_audit() {
                base.lineage.note_change(base.moment());
            }
            Ok(response)
        };
        self.transact_unmarked(marked).await
    }

    /// The same for one that must not keep a newer backup from replacing the state.
    pub async fn transact_unmarked<R>(&self, work: impl FnOnce(&mut State) -> Result<R>) -> Result<R> {
        let audited = |state: &mut State| Ok((work(state)?, state.data.base.cx.take_audit()));
        let (response, audit) = self.leader.transact(audited).await?;
        if let Some(what) = audit {
            tracing::info!(target: "audit", account = self.caller.account, "{}: {what}", self.method);
        }
        Ok(response)
    }

    /// [`Session::transact`], but a repeat of a request that changed something gets the first answer.
    pub async fn transact_once<R: Message + Default>(&self, work: impl FnOnce(&mut State) -> Result<R>) -> Result<R> {
        self.transact(|state| state.once(&self.caller, work)).await
    }

    pub fn keep_reply(&self, state: &mut State, response: &impl Message) {
        state.replies.keep(&self.caller, response, state.data.base.cx.now());
    }

    /// Looks at a snapshot after every event, until what it sees `is_done` or the time is up.
    pub async fn wait<T>(
        &self,
        millis: u32,
        look: impl Fn(&State) -> Result<T>,
        is_done: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let deadline = Instant::now() + Duration::from_millis(millis.min(LONGEST_WAIT_MILLIS).into());
        let mut events = self.leader.events();
        loop {
            events.mark_unchanged();
            let seen = look(&self.leader.snapshot()?)?;
            if is_done(&seen) || Instant::now() >= deadline {
                return Ok(seen);
            }
            let _ = timeout_at(deadline.min(Instant::now() + Duration::from_secs(1)), events.changed()).await;
        }
    }
}
