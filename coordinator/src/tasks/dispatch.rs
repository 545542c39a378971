//! Decides which tasks go to which agents now, and takes back those that an agent has lost or stalled on.

use std::{collections::HashMap, time::Duration};

use drover_proto::{Fault, Name, Result, units::Span, v1::*};
use tonic::Code;

use super::{DedupWork, Run, Task, Work, tidy};
use crate::{
    files::File,
    mirrors::Operation,
    state::{self, State, ids::*},
};

/// How long an agent that said "busy" is left alone.
const BUSY_PAUSE_MILLIS: u64 = 200;
/// Whoever forces a snapshot vouches for the source as it is now, and not as it may be after its host's next start.
const FORCE_LASTS: Span = Span(Duration::from_secs(15 * 60));

pub enum Request {
    Dedup(DedupRequest),
    Collect(CollectRequest),
    Scrub(ScrubRequest),
    Snapshot(SnapshotRequest),
    Step(Box<StepRequest>),
    Prune(PruneRequest),
    Dump(DumpRequest),
    Load(LoadRequest),
}

/// An order to send, once the attempt that it belongs to is committed.
pub struct Dispatch {
    pub task: TaskId,
    pub attempt: u32,
    pub kind: &'static str,
    pub endpoint: Endpoint,
    pub request: Request,
}

impl State {
    /// The agent that would run a task, or why none can.
    pub(super) fn agent_for<'a>(&'a self, task: &'a Task) -> Result<&'a str, String> {
        match &task.work {
            Some(Work::Bulk(_)) if self.cluster.dumps_off => return Err("the dump mode is off".into()),
            Some(Work::Bulk(_)) if task.attempt > 0 => return Err("a new task will take over".into()),
            Some(Work::Collect(work)) if self.is_dump_reading(work.moment) => {
                return Err("a dump may be reading its copies".into());
            }
            _ => {}
        }
        if let Some(agent) = task.pinned_agent() {
            return if self.is_silent(agent) { Err(format!("agent {agent} does not answer")) } else { Ok(agent) };
        }
        let location = task.location().and_then(|id| self.locations.get(&id)).ok_or("its location is gone")?;
        if let Some(why) = self.why_offline(location.id) {
            return Err(why.into());
        }
        if location.state() == LocationState::Paused && !matches!(task.work, Some(Work::Scrub(_))) {
            return Err("its location is paused".into());
        }
        Ok(&location.agent)
    }

    /// Plans new tasks, and starts as many as the cluster's and the agents' limits allow, oldest first.
    pub fn schedule(&mut self) -> Vec<Dispatch> {
        self.plan_tasks();
        self.plan_mirrors();
        self.plan_bulk();
        let (mut in_cluster, mut on_agent) = (HashMap::<_, usize>::new(), HashMap::<_, usize>::new());
        for task in self.tasks.values().filter(|task| task.running) {
            *in_cluster.entry(task.kind()).or_default() += 1;
            *on_agent.entry((&*task.agent, task.kind())).or_default() += 1;
        }
        let mut starting = Vec::new();
        for task in self.tasks.values().filter(|task| !task.running) {
            let Ok(agent) = self.agent_for(task) else { continue };
            let (all, own) =
                (in_cluster.entry(task.kind()).or_default(), on_agent.entry((agent, task.kind())).or_default());
            let due = task.trouble.as_ref().is_none_or(|trouble| self.is_time_to_retry(trouble.next_try));
            if due && *all < task.cluster_limit(&self.settings) && *own < self.slots(agent, task.kind()) {
                (*all, *own) = (*all + 1, *own + 1);
                starting.push((task.id, agent.to_owned()));
            }
        }
        starting.into_iter().filter_map(|(id, agent)| self.start_task(id, agent)).collect()
    }

    fn start_task(&mut self, id: TaskId, agent: String) -> Option<Dispatch> {
        let task = &self.tasks[&id];
        let (attempt, kind) = (task.attempt + 1, task.kind());
        let Some(request) = self.request_for(task, Order { term: self.term, task: id.0, attempt }) else {
            self.remove_task(id);
            return None;
        };
        let endpoint = self.agents.get(&agent)?.endpoint();
        let task = self.tasks.edit(&id)?;
        (task.attempt, task.running, task.agent) = (attempt, true, agent);
        self.live.queue.runs.insert(id, Run { in_flight: true, progressed: self.live.uptime, ..Run::default() });
        Some(Dispatch { task: id, attempt, kind, endpoint, request })
    }

    /// The copies of a task that are still wanted.
    pub(super) fn still_pending<'a>(
        &'a self,
        work: &'a DedupWork,
    ) -> impl Iterator<Item = (CopyId, &'a Name, &'a File)> {
        work.copies.iter().map(|id| CopyId(*id)).filter_map(|id| {
            let name = self.index.loads.get(&work.location)?.pending.get(&id)?;
            Some((id, name, self.catalogue.get(name.as_bytes())?))
        })
    }

    /// `None` if nothing is left of the task.
    fn request_for(&self, task: &Task, order: Order) -> Option<Request> {
        let order = Some(order);
        Some(match task.work.as_ref()? {
            Work::Dedup(work) => {
                let files: Vec<_> = self.still_pending(work).collect();
                let copies = files
                    .iter()
                    .filter_map(|(_, name, file)| Some(self.copy_ref(name, file, file.copy_at(work.location)?)));
                let salt = task.id.0 ^ u64::from(task.attempt);
                let items = files
                    .iter()
                    .enumerate()
                    .map(|(index, (_, name, file))| (index, *name, *file, self.readable(file, salt)));
                let request = DedupRequest {
                    order,
                    location: work.location.0,
                    copies: copies.collect(),
                    sources: self.sources(items),
                };
                Request::Dedup(Some(request).filter(|request| !request.copies.is_empty())?)
            }
            Work::Collect(work) => {
                Request::Collect(CollectRequest { order, location: work.location.0, copies: work.copies.clone() })
            }
            Work::Mirror(work) => match work.operation.clone()? {
                Operation::Snapshot(mut snapshot) => {
                    snapshot.force &= self.now.since(task.created) <= FORCE_LASTS;
                    Request::Snapshot(SnapshotRequest { order, snapshot: Some(snapshot) })
                }
                Operation::Prune(prune) => Request::Prune(PruneRequest { order, prune: Some(prune) }),
                Operation::Step(plan) => {
                    let (receiver, plan) = (self.agents.get(&plan.target.as_ref()?.agent)?, Some(plan));
                    let ticket = self.seal(
                        receiver,
                        Grant { direction: grant::Direction::Step.into(), step: plan.clone(), ..Grant::default() },
                    );
                    Request::Step(Box::new(StepRequest { order, plan, receiver: Some(receiver.endpoint()), ticket }))
                }
            },
            Work::Bulk(work) => self.bulk_request(work, order)?,
            Work::Scrub(work) => {
                let rate = if work.of_pass { self.settings.scrub_rate.0 } else { 0 };
                Request::Scrub(ScrubRequest {
                    order,
                    location: work.location.0,
                    copies: work.copies.clone(),
                    deep: work.deep,
                    rate,
                })
            }
        })
    }

    /// The task, if this attempt at it is the one that is running.
    pub fn running_attempt(&self, id: TaskId, attempt: u32) -> Option<&Task> {
        self.tasks.get(&id).filter(|task| task.running && task.attempt == attempt)
    }

    /// Takes an agent's answer to an order.
    pub fn dispatched(&mut self, id: TaskId, attempt: u32, answer: Result<()>) {
        if self.running_attempt(id, attempt).is_none() {
            return;
        }
        match answer {
            Ok(()) => self.live.queue.runs.entry(id).or_default().in_flight = false,
            Err(fault) if fault.code == Code::ResourceExhausted => {
                self.requeue(id, &fault, Some(Span::from_millis(BUSY_PAUSE_MILLIS)))
            }
            Err(fault) => self.requeue(id, &fault, None),
        }
    }

    /// Puts a task back in the queue. Without a `pause` of its own this counts as a failure, and backs off.
    pub(super) fn requeue(&mut self, id: TaskId, why: &Fault, pause: Option<Span>) {
        let Some(task) = self.tasks.edit(&id) else { return };
        let reason = tidy(&why.message);
        let trouble = task.trouble.get_or_insert(state::Trouble { since: self.now, ..Default::default() });
        trouble.next_try = self.now + pause.unwrap_or(self.settings.backoff(trouble.attempts));
        trouble.attempts += u32::from(pause.is_none());
        (trouble.reason, task.running) = (reason.clone(), false);
        self.live.queue.runs.remove(&id);
        if pause.is_none() {
            self.live.queue.counts.entry(task.kind()).or_default().failed += 1;
            tracing::warn!(task = %id, agent = task.agent, "{} will be tried again: {reason}", task.kind());
            if let Some(location) = task.location() {
                self.note_outcome(location, Some(&reason));
            }
        }
    }

    /// Compares the tasks that an agent has with those that it should have. Returns those that it should stop.
    pub fn reconcile_tasks(&mut self, agent: &str, said: &HeartbeatRequest) -> Vec<TaskProgress> {
        let known = self.live.fleet.contact(agent).map(|contact| contact.said.incarnation);
        let restarted = known.is_some_and(|incarnation| incarnation != said.incarnation);
        let returned = restarted || !self.is_answering(agent);
        for id in self.tasks.keys_where(|task| task.agent == agent && (task.running || returned)) {
            let task = &self.tasks[&id];
            if !task.running {
                if let Some(trouble) = self.tasks.edit(&id).and_then(|task| task.trouble.as_mut()) {
                    trouble.next_try = self.now;
                }
                continue;
            }
            let progress = said.tasks.iter().find(|held| held.task == id.0 && held.attempt == task.attempt);
            let run = self.live.queue.runs.entry(id).or_default();
            if let Some(progress) = progress.filter(|progress| progress.done_bytes != run.done_bytes) {
                (run.done_bytes, run.progressed) = (progress.done_bytes, self.live.uptime);
            }
            run.missed = if progress.is_some() || run.in_flight { 0 } else { run.missed + 1 };
            // One heartbeat may have been put together before the order arrived, but not two.
            if run.missed > u32::from(!returned) {
                self.requeue(id, &Fault::unavailable("its agent no longer has it"), Some(Span::default()));
            } else if matches!(&task.work, Some(Work::Dedup(work)) if self.still_pending(work).next().is_none()) {
                self.remove_task(id);
            }
        }
        let is_current = |held: &TaskProgress| {
            self.running_attempt(TaskId(held.task), held.attempt).is_some_and(|task| task.agent == agent)
        };
        said.tasks.iter().filter(|held| !is_current(held)).copied().collect()
    }

    /// Takes back the tasks of silent agents and of locations that are away, and those that have made no progress for too long.
    pub fn tend_tasks(&mut self) {
        for id in self.tasks.keys_where(|task| task.running) {
            let progressed = self.live.queue.runs.get(&id).map_or(self.live.uptime, |run| run.progressed);
            if self.is_silent(&self.tasks[&id].agent)
                || self.tasks[&id].location().is_some_and(|at| self.is_offline(at))
            {
                self.requeue(id, &Fault::unavailable("its agent or location was out of reach"), Some(Span::default()));
            } else if self.live.uptime - progressed > self.settings.task_stall.0 {
                self.requeue(
                    id,
                    &Fault::timed_out(format!("it made no progress for {}", self.settings.task_stall)),
                    None,
                );
            }
        }
    }
}
