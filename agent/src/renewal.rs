//! Renews the agent's certificate in good time, and takes up one that the operator has replaced.

use std::{sync::Arc, time::Duration};

use drover_background::{Backoff, Next, Worker};
use drover_net::{Coordinators, Identity, blocking, call};
use drover_proto::{
    Result,
    units::Time,
    v1::{RenewRequest, fleet_client::FleetClient},
};
use drover_trust::Certificate;

use crate::{
    home::{Credentials, Home},
    leader::Leader,
};

const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

pub struct Renewal {
    agent_name: String,
    in_use: Credentials,
    home: Arc<Home>,
    identity: Arc<Identity>,
    leader: Arc<Leader>,
    coordinators: Coordinators,
    is_first_round: bool,
}

/// How long a certificate may go without a check.
fn check_interval(certificate: &Certificate, now: Time) -> Duration {
    (certificate.not_after.since(now).0 / 20).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL)
}

impl Renewal {
    pub fn new(
        agent_name: &str,
        in_use: Credentials,
        home: Arc<Home>,
        identity: Arc<Identity>,
        leader: Arc<Leader>,
        coordinators: Coordinators,
    ) -> Self {
        Self { agent_name: agent_name.into(), in_use, home, identity, leader, coordinators, is_first_round: true }
    }

    async fn renew(&self) -> Result<()> {
        let renewed = call!(self.coordinators, FleetClient, renew, RenewRequest {}).await?.certificate;
        // A cluster that issues no certificates sends none.
        if renewed.is_empty() {
            return Ok(());
        }
        let home = self.home.clone();
        let in_use = self.in_use.certificate.clone();
        blocking(move || home.save_renewal(&in_use, &renewed)).await
    }

    /// Uses what is in the agent's directory now.
    async fn reload(&mut self) -> Result<()> {
        let home = self.home.clone();
        let name = self.agent_name.clone();
        let stored = blocking(move || home.credentials(&name)).await?;
        if stored != self.in_use {
            self.identity.replace(&stored.certificate, &stored.key)?;
            tracing::info!(agent = self.agent_name, "using a new certificate");
            self.in_use = stored;
        }
        Ok(())
    }
}

impl Worker for Renewal {
    fn activity(&self) -> String {
        format!("renewing the certificate of {}", self.agent_name)
    }

    async fn work(&mut self) -> Result<Next> {
        // The leader's clock has dated the certificate and judges it, so the first heartbeat gets time to bring it.
        if std::mem::take(&mut self.is_first_round) {
            return Ok(Next::After(SHORTEST_INTERVAL));
        }
        let certificate = Certificate::from_pem(&self.in_use.certificate)?;
        let now = self.leader.now();
        if certificate.is_due_for_renewal(now) {
            self.renew().await?;
        }
        self.reload().await?;
        Ok(Next::After(check_interval(&certificate, now)))
    }

    fn backoff(&self) -> Backoff {
        let longest = match Certificate::from_pem(&self.in_use.certificate) {
            Ok(certificate) => check_interval(&certificate, self.leader.now()),
            Err(_) => SHORTEST_INTERVAL,
        };
        Backoff::new(SHORTEST_INTERVAL, longest)
    }
}
