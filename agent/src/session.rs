//! The agent's tie to the leader: heartbeats, the term, the clock and key that tickets go by, and renewing its
//! certificate.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_net::{blocking, call};
use drover_proto::{
    Fault, Result,
    units::{Span, Time},
    v1::{fleet_client::FleetClient, grant::Direction, *},
};
use drover_trust::{Certificate, TicketKey};
use tokio::time::Instant;

use crate::Node;

const CERTIFICATE_CHECK: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// The least time between two lines about heartbeats that keep failing.
const LOG_PAUSE: Duration = Duration::from_secs(10);
/// How long a ticket waits for an agent that has just started to hear from the leader.
const FIRST_CONTACT: Duration = Duration::from_secs(3);

/// What the leader last said.
#[derive(Clone)]
pub struct Contact {
    key: TicketKey,
    time: Time,
    pub at: Instant,
}

impl Contact {
    /// The time by the leader's clock.
    fn now(&self) -> Time {
        self.time + Span(self.at.elapsed())
    }
}

impl Node {
    /// Refuses an order from a leader older than one that has been seen.
    pub async fn check_term(self: &Arc<Self>, term: u64) -> Result<()> {
        let mut newest = self.term.lock().await;
        if term < *newest {
            return Err(Fault::refused(format!("term {term} is over; the agent has seen term {newest}")));
        }
        if std::mem::replace(&mut *newest, term) != term {
            let node = self.clone();
            // On a full disk the agent must go on, since deleting is the cure.
            if let Err(fault) = blocking(move || node.home.save_term(term)).await {
                tracing::warn!("the term is remembered only until a restart: {fault}");
            }
        }
        Ok(())
    }

    /// Checks a ticket by the leader's clock, so that this host's own does not matter.
    pub async fn open_ticket(&self, ticket: &Bytes, direction: Direction) -> Result<(Grant, TicketKey)> {
        let mut contact = self.contact.subscribe();
        let contact =
            tokio::time::timeout(FIRST_CONTACT, async { contact.wait_for(Option::is_some).await.ok()?.clone() }).await;
        let contact =
            contact.ok().flatten().ok_or_else(|| Fault::unavailable("the agent is not in touch with a coordinator"))?;
        Ok((contact.key.open(ticket, direction, contact.now())?, contact.key))
    }

    /// Sends a heartbeat, and returns the pause until the next.
    pub async fn beat(self: &Arc<Self>) -> Result<Duration> {
        // One at a time, so that the leader hears of tasks in order.
        let _beating = self.beating.lock().await;
        let term = *self.term.lock().await;
        let (tasks, slots) = self.runner.describe();
        let request = HeartbeatRequest {
            address: self.address.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            incarnation: self.incarnation,
            locations: self.locations.health(),
            tasks,
            active_uploads: self.active_uploads.lock().clone(),
            slots,
            term,
            time_ms: Time::now().0,
        };
        let response = call!(self.coordinators, FleetClient, heartbeat, request).await.inspect_err(|fault| {
            // A removed agent serves nobody, even on a ticket from before.
            if fault.code == tonic::Code::Unauthenticated {
                self.contact.send_replace(None);
            }
        })?;
        self.check_term(response.term).await?;
        self.locations.configure(response.locations);
        [&self.inbound, &self.outbound].iter().for_each(|throttle| throttle.set_rate(response.bandwidth));
        response.cancel.iter().for_each(|task| self.runner.cancel(task.task, task.attempt));
        let contact = Contact {
            key: TicketKey::from_bytes(&response.ticket_key)?,
            time: Time(response.time_ms),
            at: Instant::now(),
        };
        self.contact.send_replace(Some(contact));
        Ok(Duration::from_millis(response.interval_millis.into()))
    }

    pub async fn beat_forever(self: &Arc<Self>) {
        let mut last = Some(Fault::internal("starting"));
        let mut logged_at = Instant::now();
        loop {
            let result = self.beat().await;
            match &result {
                Ok(_) if last.take().is_some() => tracing::info!(agent = self.name, "in touch with the leader"),
                Ok(_) => {}
                Err(fault) => {
                    let is_other_kind = last.as_ref().is_none_or(|last| last.code != fault.code);
                    let is_other_cause = last.as_ref() != Some(fault) && logged_at.elapsed() >= LOG_PAUSE;
                    if is_other_kind || is_other_cause {
                        tracing::warn!(agent = self.name, "{fault}");
                        last = Some(fault.clone());
                        logged_at = Instant::now();
                    }
                }
            }
            let pause =
                result.unwrap_or_else(|fault| if fault.is_transient() { RETRY_PAUSE } else { RETRY_PAUSE * 10 });
            let _ = tokio::time::timeout(pause, self.news.notified()).await;
        }
    }

    /// Renews the certificate in good time, and takes up one that the operator has replaced.
    pub async fn renew_forever(self: &Arc<Self>, mut current: crate::home::Credentials) {
        let mut pause = CERTIFICATE_CHECK;
        loop {
            tokio::time::sleep(pause).await;
            let renew = async {
                let certificate = Certificate::from_pem(&current.certificate)?;
                let mut renewed = String::new();
                // The leader's clock has dated the certificate, and judges it.
                let now = self.contact.borrow().as_ref().map_or_else(Time::now, Contact::now);
                if certificate.is_due_for_renewal(now) {
                    renewed = call!(self.coordinators, FleetClient, renew, RenewRequest {}).await?.certificate;
                }
                pause = (certificate.not_after.since(now).0 / 20).clamp(CERTIFICATE_CHECK, CERTIFICATE_CHECK * 60);
                let node = self.clone();
                let in_use = current.certificate.clone();
                let load = move || {
                    if !renewed.is_empty() {
                        node.home.save_renewal(&in_use, &renewed)?;
                    }
                    node.home.credentials(&node.name)
                };
                let fresh = blocking(load).await?;
                if fresh != current {
                    self.identity.replace(&fresh.certificate, &fresh.key)?;
                    tracing::info!(agent = self.name, "using a new certificate");
                    current = fresh;
                }
                Ok::<_, Fault>(())
            };
            if let Err(fault) = renew.await {
                tracing::warn!(agent = self.name, "the certificate was not renewed: {fault}");
            }
        }
    }
}
