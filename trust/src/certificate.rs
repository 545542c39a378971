//! Reads who a certificate belongs to. TLS decides whether it is trusted.

use drover_proto::{Fault, Result, units::Time};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use x509_parser::{extensions::GeneralName, prelude::FromDer, prelude::X509Certificate};

/// The DNS name in every coordinator's certificate.
pub const COORDINATOR_NAME: &str = "coordinator.drover";
const AGENT_SUFFIX: &str = ".agent.drover";

/// The DNS name in an agent's certificate.
pub fn agent_tls_name(agent: &str) -> String {
    format!("{agent}{AGENT_SUFFIX}")
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    Coordinator,
    Agent(String),
    /// Someone else whom the same CA has certified.
    Other,
}

#[derive(Clone, Debug)]
pub struct Certificate {
    pub holder: Holder,
    /// DER SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
    pub not_before: Time,
    pub not_after: Time,
    /// BLAKE3 of the whole certificate.
    pub fingerprint: [u8; 32],
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self> {
        let (_, parsed) =
            X509Certificate::from_der(der).map_err(|error| Fault::invalid(format!("not a certificate: {error}")))?;
        let extension = parsed.subject_alternative_name().ok().flatten();
        let mut names = extension.iter().flat_map(|extension| &extension.value.general_names);
        let holder = names.find_map(|name| match name {
            GeneralName::DNSName(COORDINATOR_NAME) => Some(Holder::Coordinator),
            GeneralName::DNSName(name) => name.strip_suffix(AGENT_SUFFIX).map(|agent| Holder::Agent(agent.into())),
            _ => None,
        });
        Ok(Self {
            holder: holder.unwrap_or(Holder::Other),
            public_key: parsed.public_key().raw.into(),
            not_before: Time(parsed.validity().not_before.timestamp() * 1000),
            not_after: Time(parsed.validity().not_after.timestamp() * 1000),
            fingerprint: blake3::hash(der).into(),
        })
    }

    /// The first certificate in `pem`.
    pub fn from_pem(pem: &str) -> Result<Self> {
        let der = CertificateDer::from_pem_slice(pem.as_bytes());
        Self::from_der(&der.map_err(|error| Fault::invalid(format!("no PEM certificate: {error}")))?)
    }

    /// Whether a third of its life has passed, which leaves two thirds for outages.
    pub fn is_due_for_renewal(&self, now: Time) -> bool {
        now.0 >= self.issued().0 + self.lifetime_millis() / 3
    }

    /// From when its renewal counts as overdue. That is for the last quarter of its life, and at most for two weeks.
    pub fn warn_from(&self) -> Time {
        const TWO_WEEKS_MILLIS: i64 = 14 * 86_400_000;
        Time(self.not_after.0 - (self.lifetime_millis() / 4).clamp(0, TWO_WEEKS_MILLIS))
    }

    pub fn is_valid_at(&self, now: Time) -> bool {
        (self.not_before..=self.not_after).contains(&now)
    }

    fn lifetime_millis(&self) -> i64 {
        self.not_after.0 - self.issued().0
    }

    fn issued(&self) -> Time {
        Time(self.not_before.0 + crate::authority::BACKDATE_MILLIS)
    }
}
