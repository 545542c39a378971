//! What the agent knows of the leader: its term, and the clock and key that tickets go by.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_background::Backoff;
use drover_net::blocking;
use drover_proto::{
    Fault, Result,
    units::{Span, Time},
    v1::{Grant, grant::Direction},
};
use drover_trust::TicketKey;
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, timeout},
};

use crate::home::Home;

/// How long a ticket waits for an agent that has just started to hear from the leader.
const FIRST_CONTACT: Duration = Duration::from_secs(3);

/// What the leader last said, and when.
#[derive(Clone)]
struct Contact {
    key: TicketKey,
    leader_time: Time,
    received_at: Instant,
}

impl Contact {
    /// The time by the leader's clock.
    fn now(&self) -> Time {
        self.leader_time + Span(self.received_at.elapsed())
    }
}

pub struct Leader {
    home: Arc<Home>,
    newest_term: Mutex<u64>,
    contact: watch::Sender<Option<Contact>>,
    started_at: Instant,
}

impl Leader {
    pub fn new(home: Arc<Home>) -> Result<Self> {
        let newest_term = Mutex::new(home.term()?);
        Ok(Self { home, newest_term, contact: watch::Sender::new(None), started_at: Instant::now() })
    }

    pub async fn newest_term(&self) -> u64 {
        *self.newest_term.lock().await
    }

    /// Refuses an order from a leader older than one that has been seen.
    pub async fn check_term(&self, term: u64) -> Result<()> {
        let mut newest = self.newest_term.lock().await;
        if term < *newest {
            return Err(Fault::refused(format!("term {term} is over; the agent has seen term {newest}")));
        }
        if term > *newest {
            *newest = term;
            let home = self.home.clone();
            // On a full disk the agent must go on, since deleting is the cure.
            if let Err(fault) = blocking(move || home.save_term(term)).await {
                tracing::warn!("the term is remembered only until a restart: {fault}");
            }
        }
        Ok(())
    }

    /// Notes what the leader has just answered to a heartbeat.
    pub fn record_contact(&self, key: TicketKey, leader_time: Time) {
        self.contact.send_replace(Some(Contact { key, leader_time, received_at: Instant::now() }));
    }

    /// No ticket opens until the next contact.
    pub fn forget_contact(&self) {
        self.contact.send_replace(None);
    }

    /// The time since the last contact, or without one since the agent's start.
    pub fn silence(&self) -> Duration {
        self.contact.borrow().as_ref().map_or(self.started_at, |contact| contact.received_at).elapsed()
    }

    /// The time by the leader's clock, or by this host's if there is no contact.
    pub fn now(&self) -> Time {
        self.contact.borrow().as_ref().map_or_else(Time::now, Contact::now)
    }

    /// Checks a ticket by the leader's clock, so that this host's own does not matter.
    pub async fn open_ticket(&self, ticket: &Bytes, direction: Direction) -> Result<(Grant, TicketKey)> {
        let Ok(Some(contact)) = timeout(FIRST_CONTACT, self.wait_for_contact()).await else {
            return Err(Fault::unavailable("the agent is not in touch with a coordinator"));
        };
        let grant = contact.key.open(ticket, direction, contact.now())?;
        Ok((grant, contact.key))
    }

    async fn wait_for_contact(&self) -> Option<Contact> {
        self.contact.subscribe().wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// Repeats a call through any outage or change of leader, until one answers it or refuses it.
pub async fn until_answered<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    let mut backoff = Backoff::default();
    loop {
        match call().await {
            Err(fault) if fault.is_transient() => backoff.pause().await,
            answer => return answer,
        }
    }
}
