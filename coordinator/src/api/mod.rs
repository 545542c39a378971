//! The gRPC services. [`policy`] has let each request in before a handler sees it.

mod policy;
mod services;

use std::sync::Arc;

use drover_proto::{Fault, Result};
pub use policy::Access;
use prost::Message;
pub use services::add_services;
use tonic::{Request, Response, Status};

use crate::{accounts::Caller, leader::Leader, state::State};

type Reply<T> = Result<Response<T>, Status>;

/// What the policy knows of a request from an account.
#[derive(Clone)]
pub struct Session {
    pub leader: Arc<Leader>,
    pub caller: Caller,
    method: String,
}

/// Something that the policy has put in a request.
fn extension<E: Clone + Send + Sync + 'static, T>(request: &Request<T>) -> Result<E> {
    request.extensions().get().cloned().ok_or_else(|| Fault::denied("the method has no stated permission"))
}

impl Session {
    fn of<T>(request: Request<T>) -> Result<(Self, T)> {
        Ok((extension(&request)?, request.into_inner()))
    }

    /// Runs `work`, and logs what it says that it changed once that is committed.
    pub async fn run<R>(&self, work: impl FnOnce(&mut State) -> Result<R>) -> Result<R> {
        let mut done = String::new();
        let result = self.leader.access(|state| {
            state.live.audit.clear();
            let result = work(state);
            done = std::mem::take(&mut state.live.audit);
            result
        });
        let response = result.await?;
        if !done.is_empty() {
            tracing::info!(target: "audit", account = self.caller.account, "{}: {done}", self.method);
        }
        Ok(response)
    }

    /// [`Session::run`], but a repeat of a request that changed something gets the first answer.
    pub async fn run_once<R: Message + Default>(&self, work: impl FnOnce(&mut State) -> Result<R>) -> Result<R> {
        self.run(|state| {
            if let Some(response) = state.earlier_reply(&self.caller) {
                return Ok(response);
            }
            let response = work(state)?;
            if !state.live.audit.is_empty() {
                state.keep_reply(&self.caller, &response);
            }
            Ok(response)
        })
        .await
    }
}

/// Serves a method that asks agents before it changes anything. A repeat gets the first answer, and asks nobody.
async fn steps<T, R: Message + Default>(
    request: Request<T>,
    work: impl AsyncFnOnce(&Session, T) -> Result<R>,
) -> Reply<R> {
    let (session, message) = Session::of(request)?;
    match session.leader.change(|state| state.earlier_reply(&session.caller)).await? {
        Some(response) => Ok(Response::new(response)),
        None => Ok(Response::new(work(&session, message).await?)),
    }
}

/// An agent's passing failure is not the coordinator's, so the caller must not take it for a reason to try another.
pub fn final_fault(fault: Fault) -> Fault {
    if fault.is_transient() { Fault::refused(fault.message) } else { fault }
}

/// Serves a method that is a single step on the state.
async fn step<T, R: Message + Default>(request: Request<T>, work: fn(&mut State, &Caller, T) -> Result<R>) -> Reply<R> {
    let (session, message) = Session::of(request)?;
    Ok(Response::new(session.run_once(|state| work(state, &session.caller, message)).await?))
}
