//! The messages between users, agents and the leader, and what the network does to them.

use drover_catalog::ids::TaskId;
use drover_proto::{
    Result,
    v1::{HeartbeatRequest, HeartbeatResponse, ReportRequest},
};

use super::{
    chance::{FaultKind, MINUTE, SECOND},
    model::{Answer, Operation},
    world::{Event, World},
};
use crate::state::Dispatch;

/// No message is later than this.
pub const MOST_DELAY: u64 = MINUTE;

#[derive(Clone, Debug)]
pub enum Message {
    ToLeader(Call),
    Order {
        term: u64,
        order: Box<Dispatch>,
    },
    HeartbeatAnswer {
        agent: String,
        response: HeartbeatResponse,
    },
    /// The report has been taken, or refused for good.
    ReportAnswer {
        agent: String,
        task: u64,
        attempt: u32,
    },
    UserAnswer {
        id: u64,
        answer: Result<Answer>,
    },
}

#[derive(Clone, Debug)]
pub enum Call {
    Heartbeat {
        agent: String,
        request: HeartbeatRequest,
    },
    Report {
        agent: String,
        request: ReportRequest,
    },
    /// It comes back on the connection of the order, so only the leader of that term gets it.
    OrderAnswer {
        term: u64,
        task: TaskId,
        attempt: u32,
        answer: Result<()>,
    },
    User {
        id: u64,
        operation: Box<Operation>,
    },
}

impl Message {
    /// The agent that sends or gets it, unless the leader can tell by itself that an order has failed.
    fn agent(&self) -> Option<&String> {
        match self {
            Self::ToLeader(Call::Heartbeat { agent, .. } | Call::Report { agent, .. })
            | Self::HeartbeatAnswer { agent, .. }
            | Self::ReportAnswer { agent, .. } => Some(agent),
            Self::Order { order, .. } => Some(&order.agent),
            Self::ToLeader(Call::OrderAnswer { .. } | Call::User { .. }) | Self::UserAnswer { .. } => None,
        }
    }
}

impl World {
    pub fn send(&mut self, message: Message) {
        if message.agent().is_some_and(|agent| self.disks.silent.contains(agent)) {
            return;
        }
        let delays = {
            let mut chance = self.chance();
            let soon = chance.between(1, 50);
            let late = chance.between(SECOND, MOST_DELAY);
            match chance.maybe_fault(&[FaultKind::LostMessage, FaultKind::RepeatedMessage, FaultKind::LateMessage]) {
                Some(FaultKind::LostMessage) => vec![],
                Some(FaultKind::RepeatedMessage) => vec![soon, chance.pick(&[soon + 5, late])],
                Some(_) => vec![late],
                None => vec![soon],
            }
        };
        for delay in delays {
            self.after(delay, Event::Arrival(Box::new(message.clone())));
        }
    }

    pub fn deliver(&mut self, message: Message) {
        match message {
            Message::ToLeader(call) => self.serve(call),
            Message::Order { term, order } => self.take_order(term, *order),
            Message::HeartbeatAnswer { agent, response } => self.take_heartbeat_answer(&agent, &response),
            Message::ReportAnswer { agent, task, attempt } => self.forget_task(&agent, task, attempt),
            Message::UserAnswer { id, answer } => self.take_user_answer(id, answer),
        }
    }
}
