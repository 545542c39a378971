//! The agents' side of the protocol: heartbeats, orders and reports.

use std::collections::BTreeMap;

use drover_catalog::ids::LocationId;
use drover_proto::{
    Fault,
    v1::{HeartbeatRequest, HeartbeatResponse, ReportRequest, TaskProgress, report_request::Outcome},
};

use super::{
    chance::SECOND,
    network::{Call, Message},
    world::{Event, World},
};
use crate::{scheduler::Request, state::Dispatch, tests::calls};

const HEARTBEAT_EVERY: u64 = 10 * SECOND;
const REPORT_AGAIN_AFTER: u64 = 5 * SECOND;

struct HeldTask {
    attempt: u32,
    request: Request,
    /// Once it is carried out. It is reported until the leader answers.
    outcome: Option<Outcome>,
}

/// What an agent has in memory.
pub struct Agent {
    location: LocationId,
    incarnation: u64,
    /// The newest that it has seen.
    term: u64,
    tasks: BTreeMap<u64, HeldTask>,
}

impl Agent {
    pub fn new(location: LocationId) -> Self {
        Self { location, incarnation: 0, term: 0, tasks: BTreeMap::new() }
    }

    pub fn restart(&mut self) {
        *self = Self { incarnation: self.incarnation + 1, ..Self::new(self.location) };
    }
}

impl World {
    pub fn agent(&mut self, name: &str) -> &mut Agent {
        self.agents.get_mut(name).unwrap()
    }

    pub fn send_heartbeat(&mut self, name: String) {
        let agent = self.agent(&name);
        let progress = |(task, held): (&u64, &HeldTask)| TaskProgress {
            task: *task,
            attempt: held.attempt,
            ..TaskProgress::default()
        };
        let healthy = calls::heartbeat_of(agent.location, agent.tasks.iter().map(progress).collect());
        let request = HeartbeatRequest { term: agent.term, incarnation: agent.incarnation, ..healthy };
        self.send(Message::ToLeader(Call::Heartbeat { agent: name.clone(), request }));
        self.after(HEARTBEAT_EVERY, Event::HeartbeatDue(name));
    }

    pub fn take_heartbeat_answer(&mut self, name: &str, response: &HeartbeatResponse) {
        let agent = self.agent(name);
        agent.term = agent.term.max(response.term);
        for cancelled in &response.cancel {
            self.forget_task(name, cancelled.task, cancelled.attempt);
        }
    }

    pub fn forget_task(&mut self, name: &str, task: u64, attempt: u32) {
        let tasks = &mut self.agent(name).tasks;
        if tasks.get(&task).is_some_and(|held| held.attempt == attempt) {
            tasks.remove(&task);
        }
    }

    pub fn take_order(&mut self, term: u64, Dispatch { task, attempt, agent: name, request, .. }: Dispatch) {
        let agent = self.agent(&name);
        let mut answer = Ok(());
        if term < agent.term {
            answer = Err(Fault::refused("the order is from an earlier term"));
        } else if agent.tasks.get(&task.0).is_none_or(|held| held.attempt < attempt) {
            agent.term = term;
            agent.tasks.insert(task.0, HeldTask { attempt, request, outcome: None });
            let work_time = self.chance().pick(&[10, 300, 20 * SECOND]);
            self.after(work_time, Event::ReportDue { agent: name, task: task.0, attempt });
        }
        self.send(Message::ToLeader(Call::OrderAnswer { term, task, attempt, answer }));
    }

    /// Carries a task out, if that is still to be done, and reports on it.
    pub fn report(&mut self, name: String, task: u64, attempt: u32) {
        let held = self.agents.get_mut(&name).unwrap().tasks.get_mut(&task);
        let Some(held) = held.filter(|held| held.attempt == attempt) else { return };
        let outcome = held.outcome.get_or_insert_with(|| self.disks.carry_out(&name, &held.request));
        let request = ReportRequest { task, attempt, outcome: Some(outcome.clone()) };
        self.send(Message::ToLeader(Call::Report { agent: name.clone(), request }));
        self.after(REPORT_AGAIN_AFTER, Event::ReportDue { agent: name, task, attempt });
    }
}
