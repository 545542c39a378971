//! Chooses the tasks that start next.

use std::{collections::BTreeMap, ops::Bound};

use drover_catalog::ids::TaskId;
use drover_proto::units::Time;

use super::{Kind, Place, Task, Tasks, task::Queue};
use crate::{context::Context, fleet::Fleet, locations::Locations};

/// How far into a queue the scheduler looks past tasks that are held back.
const LOOK_AHEAD: usize = 256;

/// A task that may start, and where.
pub struct Start {
    pub task: TaskId,
    pub agent: String,
}

/// The agent that would run a task of this kind at this place, or why none can.
pub fn agent_for<'a>(
    cx: &Context,
    fleet: &Fleet,
    locations: &'a Locations,
    place: &'a Place,
    kind: Kind,
) -> Result<&'a str, String> {
    let id = match place {
        Place::Agent(agent) if fleet.is_silent(cx, agent) => return Err(format!("agent {agent} does not answer")),
        Place::Agent(agent) => return Ok(agent),
        Place::Location(id) => *id,
    };
    let location = locations.get(id).ok_or("its location is gone")?;
    if let Some(why) = locations.why_not_online(id) {
        return Err(why.into());
    }
    if location.is_paused() && kind != Kind::Scrub {
        return Err("its location is paused".into());
    }
    Ok(&location.agent)
}

impl Tasks {
    /// As many tasks as the cluster's and the agents' limits allow, oldest first. It leaves out those that `is_held`.
    pub fn startable(
        &self,
        cx: &Context,
        fleet: &Fleet,
        locations: &Locations,
        is_held: impl Fn(&Task) -> bool,
    ) -> Vec<Start> {
        let index = self.table.index();
        let mut free_in_cluster = BTreeMap::new();
        let mut free_on_agent = BTreeMap::new();
        let mut candidates = Vec::new();
        for queue in index.waiting.keys() {
            let kind = queue.kind;
            let running = index.running_in_cluster.get(&kind).map_or(0, |count| *count as usize);
            let in_cluster = kind.cluster_limit(&cx.settings).saturating_sub(running);
            if in_cluster == 0 {
                continue;
            }
            let Ok(agent) = agent_for(cx, fleet, locations, &queue.place, kind) else { continue };
            let running = index.running_on_agent.get(&(agent.to_owned(), kind)).map_or(0, |count| *count as usize);
            let on_agent = fleet.slots(agent, kind.name()).saturating_sub(running);
            free_in_cluster.insert(kind, in_cluster);
            free_on_agent.insert((agent, kind), on_agent);
            for task in self.first_due(cx, queue, in_cluster.min(on_agent), &is_held) {
                candidates.push((task, agent));
            }
        }

        candidates.sort_by_key(|(task, _)| task.id);
        let mut starts = Vec::new();
        for (task, agent) in candidates {
            let in_cluster = free_in_cluster.entry(task.kind()).or_default();
            let on_agent = free_on_agent.entry((agent, task.kind())).or_default();
            if *in_cluster > 0 && *on_agent > 0 {
                *in_cluster -= 1;
                *on_agent -= 1;
                starts.push(Start { task: task.id, agent: agent.into() });
            }
        }
        starts
    }

    /// Up to `count` each of a queue's new tasks, of those whose pause is over, and of those whose pause was set by a
    /// clock that was ahead.
    fn first_due(&self, cx: &Context, queue: &Queue, count: usize, is_held: &impl Fn(&Task) -> bool) -> Vec<&Task> {
        let index = self.table.index();
        let timer = |time: Time| (queue.clone(), time, TaskId::LAST);
        let mut new =
            index.ready.range((queue.clone(), TaskId::FIRST)..=(queue.clone(), TaskId::LAST)).map(|key| key.1);
        let mut due = index.timers.range(timer(Time(i64::MIN))..=timer(cx.now())).map(|key| key.2);
        let too_late = (Bound::Excluded(timer(cx.latest_retry())), Bound::Included(timer(Time::NEVER)));
        let mut misdated = index.timers.range(too_late).map(|key| key.2);

        let mut found = Vec::new();
        for ids in [&mut new as &mut dyn Iterator<Item = TaskId>, &mut due, &mut misdated] {
            let tasks = ids.take(count + LOOK_AHEAD).filter_map(|id| self.get(id));
            found.extend(tasks.filter(|task| !is_held(task)).take(count));
        }
        found
    }
}
