//! Keeps the job supplied with tasks, and takes their results.

use std::{cmp::Reverse, collections::HashMap};

use drover_catalog::ids::TaskId;
use drover_proto::{
    Fault, Result,
    v1::{report_request::Outcome, *},
};
use rand::seq::IndexedRandom;

use super::{
    BulkJob, BulkWork, Dumps, TASK_GROUP,
    dump::{held_by_agents, within_shard},
    new_bulk_id,
};
use crate::{
    base::Base,
    data::{Data, Ending, TaskKind, wrong_outcome},
    scheduler::{Kind, Place, Request, Task},
};

/// Tasks that one transaction adds. For each it reads a shard, to see which agent has most of it.
const ADDED_AT_ONCE: usize = 16;

/// An agent's running attempt at a task of the job.
pub(super) struct Attempt {
    pub task: TaskId,
    pub job: BulkJob,
    pub work: BulkWork,
}

/// Draws the agent from those that hold most of a dump's range, and among them from the least busy.
pub(super) fn add_task(base: &mut Base, kind: Kind, mut part: Option<DumpPart>, able: &[String]) -> TaskId {
    let mut held = HashMap::new();
    if kind == Kind::Dump
        && let Some(part) = &mut part
    {
        *part = DumpPart { range: part.range.take(), task: new_bulk_id(&mut base.cx), ..DumpPart::default() };
        held = held_by_agents(base, &within_shard(base, &part.range.clone().unwrap_or_default()));
    }
    let rank = |agent: &String| (Reverse(held.get(agent)), base.tasks.at(Place::Agent(agent.clone()), kind).count());
    let best = able.iter().map(rank).min();
    let equals: Vec<_> = able.iter().filter(|agent| Some(rank(agent)) == best).collect();
    let agent = equals.choose(&mut base.cx.rng).map(|agent| (*agent).clone()).unwrap_or_default();
    base.tasks.add(&mut base.cx, &BulkWork { agent, load: kind == Kind::Load, part })
}

/// A task has one attempt. What is left of it then goes to a new task, as does one whose agent has gone silent.
fn replace_spent_tasks(base: &mut Base, able: &[String]) {
    let is_spent = |task: &&Task| match task.attempt {
        _ if task.running => false,
        0 => base.task_obstacle(task).is_some(),
        _ => task.retry.as_ref().is_none_or(|retry| retry.is_due(&base.cx)),
    };
    for task in base.tasks.in_group(TASK_GROUP).filter(is_spent).cloned().collect::<Vec<_>>() {
        base.tasks.remove(task.id);
        let Some(work) = task.work::<BulkWork>() else { continue };
        let is_all_written = !work.load && work.part.is_some() && work.range().begin >= work.range().end;
        if is_all_written {
            continue;
        }
        // The fault may be that agent's own, such as a stale mount.
        let mut agents = able.to_vec();
        if task.has_failed() && agents.len() > 1 {
            agents.retain(|agent| *agent != work.agent);
        }
        let id = add_task(base, task.kind(), work.part, &agents);
        base.tasks.set_retry(id, task.retry);
    }
}

impl Dumps {
    pub(super) fn attempt(&self, base: &Base, agent: &str, order: Option<Order>) -> Result<Attempt> {
        let Order { task, attempt, .. } = order.unwrap_or_default();
        let running = base.tasks.running_attempt(TaskId(task), attempt);
        let own = running.filter(|task| task.agent == agent && task.summary.group == TASK_GROUP);
        match (self.running(), own.and_then(Task::work)) {
            (Some(job), Some(work)) => Ok(Attempt { task: TaskId(task), job: job.clone(), work }),
            _ => Err(Fault::refused(format!("task {task:x} is done or superseded"))),
        }
    }
}

impl TaskKind for Dumps {
    fn plan(&mut self, data: &mut Data) {
        if !self.freeze_some(data) {
            return;
        }
        let base = &mut data.base;
        let Some(job) = self.running() else {
            self.remove_leftovers();
            return;
        };
        let kind = if job.is_load() { Kind::Load } else { Kind::Dump };
        let able: Vec<_> =
            job.agents.iter().filter(|agent| base.fleet.is_answering(&base.cx, agent)).cloned().collect();
        if !self.is_on() || able.is_empty() {
            return;
        }
        replace_spent_tasks(base, &able);

        // Twice what may run, so that an agent finds its next task waiting.
        let wanted = base.cx.settings.dump_parallelism.min(able.len() * 4) * 2;
        for _ in (base.tasks.in_group(TASK_GROUP).count()..wanted).take(ADDED_AT_ONCE) {
            let next = if kind == Kind::Load { self.next_to_load() } else { self.next_to_dump(base) };
            let Some(part) = next else { break };
            add_task(base, kind, Some(part), &able);
        }
        if base.tasks.in_group(TASK_GROUP).next().is_some() {
            return;
        }
        if kind == Kind::Load {
            self.apply_deferred(data);
        } else {
            // The task without a part writes the job manifest.
            add_task(base, kind, None, &able);
        }
    }

    fn hold(&self, _: &Base, task: &Task) -> Option<&'static str> {
        if !self.is_on() {
            return Some("the dump mode is off");
        }
        (task.attempt > 0).then_some("a new task will take over")
    }

    fn request(&self, _: &Base, task: &Task, order: Order) -> Option<Request> {
        let job = self.running()?;
        let work: BulkWork = task.work()?;
        let order = Some(order);
        let root = Some(job.root.clone());
        Some(if work.load {
            Request::Load(LoadRequest {
                order,
                root,
                job: job.source.clone(),
                part: work.part,
                range: Some(job.range.clone()),
            })
        } else {
            Request::Dump(DumpRequest { order, root, job: job.id.clone(), finish: work.part.is_none() })
        })
    }

    fn finish(&mut self, data: &mut Data, task: &Task, outcome: Outcome) -> Result<Ending> {
        let work: BulkWork = task.work().ok_or_else(wrong_outcome)?;
        match outcome {
            Outcome::Problem(problem) => Ok(Ending::Retry(problem.into())),
            Outcome::Dumped(_) if !work.load => {
                if work.range().begin < work.range().end {
                    return Err(Fault::invalid("the task's range is not all written"));
                }
                if work.part.is_none() {
                    self.finish_job(&mut data.base);
                }
                Ok(Ending::Done)
            }
            Outcome::Loaded(result) if work.load => match self.finish_load_task(data, &work, result) {
                Ok(()) => Ok(Ending::Done),
                Err(fault) => Ok(Ending::Retry(fault)),
            },
            _ => Err(wrong_outcome()),
        }
    }

    fn subject(&self, _: &Base, _: &Task) -> String {
        self.jobs.keys().next().cloned().unwrap_or_default()
    }
}
