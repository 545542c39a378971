//! Follows each attempt at a task, and takes back those that an agent has refused, lost or stalled on.

use std::time::Duration;

use drover_catalog::ids::TaskId;
use drover_proto::{
    Code, Fault, Result,
    units::{Span, Time},
    v1::{HeartbeatRequest, TaskProgress},
};

use super::{Task, Tasks};
use crate::{
    context::Context,
    fleet::Fleet,
    locations::Locations,
    retry::{RetryState, sanitize},
};

/// How long an agent that said "busy" is left alone.
const BUSY_PAUSE: Span = Span(Duration::from_millis(200));
/// Of an agent that is back, so many tasks are tried again at once. The others keep their times.
const HURRIED_AT_ONCE: usize = 256;

/// What the leader remembers of a running attempt.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Progress {
    /// Its order is on its way, so the agent may not know of it yet.
    is_in_flight: bool,
    /// Heartbeats in a row that did not list it.
    missed: u32,
    done_bytes: u64,
    other_work: u64,
    /// The leader's uptime when either last changed.
    moved: Duration,
}

impl Tasks {
    /// The task, if this attempt at it is the one that is running.
    pub fn running_attempt(&self, id: TaskId, attempt: u32) -> Option<&Task> {
        self.get(id).filter(|task| task.running && task.attempt == attempt)
    }

    pub fn running_on(&self, agent: &str) -> Vec<TaskId> {
        let own = (agent.to_owned(), TaskId::FIRST)..=(agent.to_owned(), TaskId::LAST);
        self.table.index().running.range(own).map(|(_, id)| *id).collect()
    }

    pub fn done_bytes(&self, id: TaskId) -> u64 {
        self.progress.get(&id).map_or(0, |progress| progress.done_bytes)
    }

    /// Begins the next attempt. Its order may be sent once this is committed.
    pub fn start(&mut self, cx: &Context, id: TaskId, agent: String) {
        self.table.update(&id, |task| {
            task.attempt += 1;
            task.running = true;
            task.agent = agent;
        });
        self.progress.insert(id, Progress { is_in_flight: true, moved: cx.uptime(), ..Progress::default() });
    }

    /// Takes an agent's answer to an order.
    pub fn take_answer(
        &mut self,
        cx: &Context,
        locations: &mut Locations,
        id: TaskId,
        attempt: u32,
        answer: Result<()>,
    ) {
        if self.running_attempt(id, attempt).is_none() {
            return;
        }
        match answer {
            Ok(()) => self.progress.entry(id).or_default().is_in_flight = false,
            Err(fault) if fault.code == Code::ResourceExhausted => self.take_back(cx, id, &fault.message, BUSY_PAUSE),
            Err(fault) => self.fail(cx, locations, id, &fault),
        }
    }

    fn requeue(&mut self, cx: &Context, id: TaskId, reason: &str, set_timer: impl FnOnce(&mut RetryState)) {
        self.table.update(&id, |task| {
            task.running = false;
            let retry = task.retry.get_or_insert_with(|| RetryState::new(cx));
            retry.reason = sanitize(reason);
            set_timer(retry);
        });
        self.progress.remove(&id);
    }

    /// Puts a task back in its queue, and does not count that as a failure.
    fn take_back(&mut self, cx: &Context, id: TaskId, reason: &str, pause: Span) {
        self.requeue(cx, id, reason, |retry| retry.next_try = cx.now() + pause);
    }

    /// Puts a task back in its queue, for longer after each failure.
    pub fn fail(&mut self, cx: &Context, locations: &mut Locations, id: TaskId, why: &Fault) {
        self.requeue(cx, id, &why.message, |retry| retry.back_off(cx));
        let Some(task) = self.get(id) else { return };
        let reason = sanitize(&why.message);
        tracing::warn!(task = %id, agent = task.agent, "{} will be tried again: {reason}", task.kind());
        if let Some(location) = task.location() {
            locations.note_failure(location, &reason, cx.now());
        }
        self.count_failure(task.kind());
    }

    /// Compares the tasks that an agent lists with those that it should have. `fleet` has its heartbeat before this one.
    pub fn reconcile(&mut self, cx: &Context, fleet: &Fleet, agent: &str, heartbeat: &HeartbeatRequest) {
        let last = fleet.contact(agent).map(|contact| &contact.heartbeat);
        let has_restarted = last.is_some_and(|last| last.incarnation != heartbeat.incarnation);
        let is_back = has_restarted || !fleet.is_answering(cx, agent);
        if is_back {
            self.hurry(cx, agent);
        }
        for id in self.running_on(agent) {
            let attempt = self.get(id).map_or(0, |task| task.attempt);
            let listed = heartbeat.tasks.iter().find(|listed| listed.task == id.0 && listed.attempt == attempt);
            let progress = self.progress.entry(id).or_default();
            if let Some(listed) = listed
                && (listed.done_bytes != progress.done_bytes || listed.other_work != progress.other_work)
            {
                progress.done_bytes = listed.done_bytes;
                progress.other_work = listed.other_work;
                progress.moved = cx.uptime();
            }
            progress.missed = if listed.is_some() || progress.is_in_flight { 0 } else { progress.missed + 1 };
            // One heartbeat may have been put together before the order arrived, but not two.
            let tolerated = if is_back { 0 } else { 1 };
            if progress.missed > tolerated {
                self.take_back(cx, id, "its agent no longer has it", Span::default());
            }
        }
    }

    /// Ends the pauses of the tasks that last failed on an agent.
    fn hurry(&mut self, cx: &Context, agent: &str) {
        let timer = |time: Time| (agent.to_owned(), time, TaskId::LAST);
        let paused = self.table.index().timers_by_agent.range(timer(cx.now())..=timer(Time::NEVER));
        for id in paused.map(|(_, _, id)| *id).take(HURRIED_AT_ONCE).collect::<Vec<_>>() {
            self.table.update(&id, |task| {
                if let Some(retry) = &mut task.retry {
                    retry.next_try = cx.now();
                }
            });
        }
    }

    /// Those of the tasks that an agent lists which it should stop.
    pub fn superseded(&self, agent: &str, listed: &[TaskProgress]) -> Vec<TaskProgress> {
        let is_current = |listed: &TaskProgress| {
            self.running_attempt(TaskId(listed.task), listed.attempt).is_some_and(|task| task.agent == agent)
        };
        listed.iter().filter(|listed| !is_current(listed)).copied().collect()
    }

    pub fn take_back_all(&mut self, cx: &Context, agent: &str, why: &str) {
        for id in self.running_on(agent) {
            self.take_back(cx, id, why, Span::default());
        }
    }

    /// Takes back the tasks of silent agents and of locations that are away, and those that have stalled.
    pub fn tick(&mut self, cx: &Context, fleet: &Fleet, locations: &mut Locations) {
        let running = self.table.index().running.clone();
        for (agent, id) in &running {
            let location = self.get(*id).and_then(Task::location);
            // A task that an earlier leader started has its time from the start of this term.
            let moved = self.progress.get(id).map_or(Duration::ZERO, |progress| progress.moved);
            if fleet.is_silent(cx, agent) || location.is_some_and(|location| locations.is_offline(location)) {
                self.take_back(cx, *id, "its agent or location was out of reach", Span::default());
            } else if cx.uptime() - moved > cx.settings.task_stall.0 {
                let stalled = Fault::timed_out(format!("it made no progress for {}", cx.settings.task_stall));
                self.fail(cx, locations, *id, &stalled);
            }
        }
    }
}
