//! The cluster's own certificate authority.

use drover_proto::{
    Fault, Result,
    units::{Span, Time},
};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyUsagePurpose, PublicKeyData,
    SubjectPublicKeyInfo,
};
use time::OffsetDateTime;

/// Certificates start this long before they are issued, so that a host whose clock is behind accepts them.
pub(crate) const BACKDATE_MILLIS: i64 = 24 * 3_600_000;
const CA_LIFETIME_MILLIS: u64 = 30 * 365 * 86_400_000;

fn to_fault(error: impl std::fmt::Display) -> Fault {
    Fault::invalid(format!("certificate or key: {error}"))
}

pub struct KeyPair(rcgen::KeyPair);

impl KeyPair {
    pub fn generate() -> Result<Self> {
        rcgen::KeyPair::generate().map(Self).map_err(to_fault)
    }

    pub fn from_pem(pem: &str) -> Result<Self> {
        rcgen::KeyPair::from_pem(pem).map(Self).map_err(to_fault)
    }

    pub fn to_pem(&self) -> String {
        self.0.serialize_pem()
    }

    /// DER SubjectPublicKeyInfo.
    pub fn public_key(&self) -> Vec<u8> {
        self.0.subject_public_key_info()
    }
}

pub struct Authority(Issuer<'static, rcgen::KeyPair>);

fn parameters(title: &str, names: Vec<String>, lifetime: Span) -> Result<CertificateParams> {
    let at = |time: Time| OffsetDateTime::from_unix_timestamp(time.0 / 1000).map_err(to_fault);
    let mut parameters = CertificateParams::new(names).map_err(to_fault)?;
    parameters.distinguished_name.push(DnType::CommonName, title);
    parameters.not_before = at(Time(Time::now().0 - BACKDATE_MILLIS))?;
    parameters.not_after = at(Time::now() + lifetime)?;
    parameters.serial_number = Some(uuid::Uuid::new_v4().as_bytes().to_vec().into());
    Ok(parameters)
}

impl Authority {
    /// Makes a CA, and returns its certificate and its key as PEM.
    pub fn generate(title: &str) -> Result<(String, String)> {
        let key = KeyPair::generate()?;
        let mut parameters = parameters(title, Vec::new(), Span::from_millis(CA_LIFETIME_MILLIS))?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok((parameters.self_signed(&key.0).map_err(to_fault)?.pem(), key.to_pem()))
    }

    pub fn from_pem(certificate: &str, key: &str) -> Result<Self> {
        Issuer::from_ca_cert_pem(certificate, KeyPair::from_pem(key)?.0).map(Self).map_err(to_fault)
    }

    /// Certifies `public_key` as a server and a client for `names`, which are DNS names or IP addresses.
    pub fn issue(&self, public_key: &[u8], names: Vec<String>, lifetime: Span) -> Result<String> {
        let mut parameters = parameters(&names.first().cloned().unwrap_or_default(), names, lifetime)?;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        parameters.use_authority_key_identifier_extension = true;
        let key = SubjectPublicKeyInfo::from_der(public_key).map_err(to_fault)?;
        Ok(parameters.signed_by(&key, &self.0).map_err(to_fault)?.pem())
    }
}
