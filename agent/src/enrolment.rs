//! What an agent does at its start to have a certificate that the cluster takes: it joins, joins again, or takes up a
//! new name.

use std::time::Duration;

use drover_net::{Coordinators, Dialer, Identity, Roots, call};
use drover_proto::{
    Code, Fault, Result,
    units::Time,
    v1::{RenewRequest, fleet_client::FleetClient},
};
use drover_trust::{Certificate, Holder, JoinToken};

use crate::home::Home;

const RENAMING_PATIENCE: Duration = Duration::from_secs(10);

pub struct Enrolment<'a> {
    pub home: &'a Home,
    pub name: &'a str,
    pub coordinators: &'a [String],
    pub token: Option<&'a JoinToken>,
}

impl Enrolment<'_> {
    pub async fn complete(&self) -> Result<()> {
        if !Home::has_valid_certificate(self.home.dir()) {
            return self.join_without_certificate().await;
        }
        if let Err(mismatch) = self.home.credentials(self.name) {
            return self.take_new_name(mismatch).await;
        }
        let Some(token) = self.token else { return Ok(()) };
        // A token that was left in the settings is used again only once the cluster has turned the certificate down.
        match self.renew(Duration::ZERO).await {
            Err(fault) if fault.code == Code::Unauthenticated => self.join(token).await,
            Err(_) if Home::ca_fingerprint(self.home.dir()) != Some(token.ca_fingerprint) => {
                if let Err(fault) = self.join(token).await {
                    tracing::warn!(
                        "the join token is of another CA than the agent's certificate, which stays: {fault}"
                    );
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    async fn join(&self, token: &JoinToken) -> Result<()> {
        self.home.join(self.name, self.coordinators, token).await
    }

    async fn join_without_certificate(&self) -> Result<()> {
        let dir = self.home.dir();
        let why = match Home::certificate_end(dir) {
            Some(end) if Home::has_joined(dir) => format!(
                "the agent's certificate expired at {end}, and this host's clock says {}; correct the clock if it is \
                 wrong, or else give the agent --join with a token from `drover token add --join --replace {}`",
                Time::now(),
                self.name
            ),
            _ => "the agent has not joined; give it --join with a token from `drover token add --join`".into(),
        };
        match self.join(self.token.ok_or_else(|| Fault::refused(&why))?).await {
            // A token that was left in the settings fails for a reason of its own, which is not the cause.
            Err(fault) if Home::has_joined(dir) => Err(fault.about(&why)),
            other => other,
        }
    }

    /// Asks for a certificate with the one that the directory has, whatever name that is for.
    async fn renew(&self, patience: Duration) -> Result<String> {
        let credentials = self.home.stored_credentials()?;
        let identity = Identity::new(&credentials.certificate, &credentials.key)?;
        let dialer = Dialer::new(&Roots::from_pem(&credentials.ca)?, Some(identity))?;
        let coordinators = Coordinators::new(&dialer, self.coordinators, None, patience)?;
        Ok(call!(coordinators, FleetClient, renew, RenewRequest {}).await?.certificate)
    }

    /// `mismatch` says that the certificate is for another name. It stands, unless the agent has been renamed.
    async fn take_new_name(&self, mismatch: Fault) -> Result<()> {
        let certificate = self.renew(RENAMING_PATIENCE).await.unwrap_or_default();
        if !Certificate::from_pem(&certificate).is_ok_and(|new| new.holder == Holder::Agent(self.name.into())) {
            return Err(mismatch);
        }
        tracing::info!(agent = self.name, "the agent has its new name");
        self.home.save_certificate(&certificate)
    }
}
