//! Tells the leader how the agent is, and applies its answer.

use std::{sync::Arc, time::Duration};

use drover_background::{Backoff, Next, Worker};
use drover_net::{Coordinators, call};
use drover_proto::{
    Code, Fault, Result,
    units::Time,
    v1::{HeartbeatRequest, HeartbeatResponse, fleet_client::FleetClient},
};
use drover_trust::TicketKey;
use tokio::{sync::Mutex, time::Instant};

use crate::{leader::Leader, locations::Locations, meter::Bandwidth, runner::Runner, transfers::Transfers};

/// They do not grow, so that a new leader hears from every agent at once.
const PAUSES_WHILE_AWAY: Backoff = Backoff::new(Duration::from_millis(300), Duration::from_millis(300));
const PAUSES_WHILE_REFUSED: Backoff = Backoff::new(Duration::from_secs(3), Duration::from_secs(3));
/// The least time between two lines about heartbeats that keep failing in the same way.
const LOG_EVERY: Duration = Duration::from_secs(10);

/// The parts of the agent that a heartbeat reports on, or that its answer configures.
pub struct Subjects {
    pub leader: Arc<Leader>,
    pub runner: Arc<Runner>,
    pub locations: Arc<Locations>,
    pub transfers: Arc<Transfers>,
    pub bandwidth: Bandwidth,
}

pub struct Heartbeat {
    agent_name: String,
    address: String,
    /// Tells this run of the agent from any other.
    incarnation: u64,
    coordinators: Coordinators,
    subjects: Subjects,
    /// One at a time, so that the leader hears of tasks in order.
    sending: Mutex<()>,
}

impl Heartbeat {
    pub fn new(agent_name: &str, address: String, coordinators: Coordinators, subjects: Subjects) -> Self {
        Self {
            agent_name: agent_name.into(),
            address,
            incarnation: rand::random(),
            coordinators,
            subjects,
            sending: Mutex::new(()),
        }
    }

    /// Sends one heartbeat, and returns the pause until the next.
    pub async fn send(&self) -> Result<Duration> {
        let _sending = self.sending.lock().await;
        let request = self.request().await;
        match call!(self.coordinators, FleetClient, heartbeat, request).await {
            Ok(response) => self.apply(response).await,
            Err(fault) => {
                // A removed agent serves nobody, even on a ticket from before.
                if fault.code == Code::Unauthenticated {
                    self.subjects.leader.forget_contact();
                }
                Err(fault)
            }
        }
    }

    async fn request(&self) -> HeartbeatRequest {
        let Subjects { leader, runner, locations, transfers, .. } = &self.subjects;
        HeartbeatRequest {
            address: self.address.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            incarnation: self.incarnation,
            release: drover_proto::RELEASE,
            term: leader.newest_term().await,
            tasks: runner.progress(),
            slots: runner.slots().map(|(kind, slots)| (kind.to_string(), slots.size() as u32)).collect(),
            locations: locations.health(),
            active_uploads: transfers.active_uploads(),
            time_ms: Time::now().0,
        }
    }

    async fn apply(&self, response: HeartbeatResponse) -> Result<Duration> {
        let Subjects { leader, runner, locations, bandwidth, .. } = &self.subjects;
        leader.check_term(response.term).await?;
        locations.configure(response.locations);
        bandwidth.set_rate(response.bandwidth);
        for task in &response.cancel {
            runner.cancel(task.task, task.attempt);
        }
        leader.record_contact(TicketKey::from_bytes(&response.ticket_key)?, Time(response.time_ms));
        Ok(Duration::from_millis(response.interval_millis.into()))
    }
}

/// What the log last said about heartbeats.
enum Logged {
    Nothing,
    InTouch,
    Failure { fault: Fault, at: Instant },
}

/// Sends heartbeats at the leader's pace, and at once when a location comes or goes.
///
/// It handles its own failures: each of several coordinators fails in words of its own, which would flood the log.
pub struct HeartbeatWorker {
    heartbeat: Arc<Heartbeat>,
    logged: Logged,
    while_away: Backoff,
    while_refused: Backoff,
}

impl HeartbeatWorker {
    pub fn new(heartbeat: Arc<Heartbeat>) -> Self {
        Self { heartbeat, logged: Logged::Nothing, while_away: PAUSES_WHILE_AWAY, while_refused: PAUSES_WHILE_REFUSED }
    }

    fn log_success(&mut self) {
        if !matches!(self.logged, Logged::InTouch) {
            tracing::info!(agent = self.heartbeat.agent_name, "in touch with the leader");
            self.logged = Logged::InTouch;
        }
    }

    fn log_failure(&mut self, fault: &Fault) {
        let is_news = match &self.logged {
            Logged::Failure { fault: last, at } => {
                last.code != fault.code || (last != fault && at.elapsed() >= LOG_EVERY)
            }
            Logged::Nothing | Logged::InTouch => true,
        };
        if is_news {
            tracing::warn!(agent = self.heartbeat.agent_name, "{fault}");
            self.logged = Logged::Failure { fault: fault.clone(), at: Instant::now() };
        }
    }
}

impl Worker for HeartbeatWorker {
    fn activity(&self) -> String {
        "sending heartbeats".into()
    }

    async fn work(&mut self) -> Result<Next> {
        match self.heartbeat.send().await {
            Ok(interval) => {
                self.log_success();
                Ok(Next::After(interval))
            }
            Err(fault) => {
                self.log_failure(&fault);
                let backoff = if fault.is_transient() { &mut self.while_away } else { &mut self.while_refused };
                Ok(Next::After(backoff.next_pause()))
            }
        }
    }

    async fn woken(&mut self) {
        self.heartbeat.subjects.locations.health_changed().await;
    }
}
