//! The part of the state that every kind of task works on, and the one trait for those kinds.

use drover_proto::{
    Fault, Result,
    v1::{Order, report_request::Outcome},
};

use crate::{
    base::Base,
    rules::Rules,
    scheduler::{Request, Task},
};

/// The users' data, and the rules for where it is kept.
#[derive(Clone)]
pub struct Data {
    pub base: Base,
    pub rules: Rules,
}

/// What becomes of a task that has reported.
pub enum Ending {
    Done,
    /// It has failed, and is tried again after a pause.
    Retry(Fault),
}

/// A kind of task, or a few that belong together. It owns whatever tables they need.
pub trait TaskKind {
    /// Adds the tasks that are wanted now. It does a bounded amount, and notifies the context if more is left.
    fn plan(&mut self, data: &mut Data);

    /// Why a task may not start, although its agent could take it.
    fn hold(&self, _base: &Base, _task: &Task) -> Option<&'static str> {
        None
    }

    /// What to send the agent, or `None` if nothing is left of the task.
    fn request(&self, base: &Base, task: &Task, order: Order) -> Option<Request>;

    /// Whether a running task has nothing left to do, so that its agent can stop.
    fn is_needless(&self, _base: &Base, _task: &Task) -> bool {
        false
    }

    /// Takes the report of a task's newest attempt. An error refuses the report, and the task goes on running.
    fn finish(&mut self, data: &mut Data, task: &Task, outcome: Outcome) -> Result<Ending>;

    /// The location or job that a task works for.
    fn subject(&self, base: &Base, task: &Task) -> String {
        task.location().map(|id| base.locations.name_of(id).into()).unwrap_or_default()
    }
}

pub fn wrong_outcome() -> Fault {
    Fault::invalid("the outcome is of another kind of task")
}
