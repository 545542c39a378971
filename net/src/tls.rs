//! rustls configurations. An identity can be replaced while they are in use.

use std::sync::Arc;

use drover_proto::{Fault, Result};
use drover_trust::Certificate;
use parking_lot::RwLock;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    client::{
        ResolvesClientCert, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier},
    sign::CertifiedKey,
};

fn tls_fault(error: impl std::fmt::Display) -> Fault {
    Fault::invalid(format!("TLS: {error}"))
}

/// AES-128-GCM comes first because it is the fastest on processors with AES instructions.
fn provider() -> Arc<CryptoProvider> {
    // rustls deprecates ring only for its lack of post-quantum key exchange, which `docs/security.md` states.
    #[allow(deprecated)]
    let mut provider = ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// Makes the same cryptography the default of libraries that bring none, such as the S3 client.
pub fn install_default_provider() {
    let _ = Arc::unwrap_or_clone(provider()).install_default();
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().map_err(tls_fault)?;
    if chain.is_empty() { Err(tls_fault("there is no PEM certificate")) } else { Ok(chain) }
}

/// A process's certificate chain and key.
#[derive(Debug)]
pub struct Identity(RwLock<Arc<CertifiedKey>>);

impl Identity {
    pub fn new(chain: &str, key: &str) -> Result<Arc<Self>> {
        Ok(Arc::new(Self(RwLock::new(Self::load(chain, key)?))))
    }

    /// New connections use the new certificate, and open ones go on.
    pub fn replace(&self, chain: &str, key: &str) -> Result<()> {
        *self.0.write() = Self::load(chain, key)?;
        Ok(())
    }

    fn load(chain: &str, key: &str) -> Result<Arc<CertifiedKey>> {
        let key =
            PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| tls_fault("there is no PEM private key"))?;
        CertifiedKey::from_der(certificates(chain)?, key, &provider()).map(Arc::new).map_err(tls_fault)
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// The certificate authorities that a process trusts.
#[derive(Clone)]
pub struct Roots(Arc<RootCertStore>);

impl Roots {
    pub fn from_pem(pem: &str) -> Result<Self> {
        let mut store = RootCertStore::empty();
        for certificate in certificates(pem)? {
            store.add(certificate).map_err(tls_fault)?;
        }
        Ok(Self(Arc::new(store)))
    }

    /// A client certificate is checked if there is one. The gate decides which methods need one.
    pub(crate) fn server(&self, identity: Arc<Identity>) -> Result<ServerConfig> {
        let verifier = WebPkiClientVerifier::builder_with_provider(self.0.clone(), provider()).allow_unauthenticated();
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(tls_fault)?
            .with_client_cert_verifier(verifier.build().map_err(tls_fault)?)
            .with_cert_resolver(identity);
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    pub(crate) fn verifier(&self) -> Result<Arc<dyn ServerCertVerifier>> {
        Ok(WebPkiServerVerifier::builder_with_provider(self.0.clone(), provider()).build().map_err(tls_fault)?)
    }
}

pub(crate) fn client(verifier: Arc<dyn ServerCertVerifier>, identity: Option<Arc<Identity>>) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(tls_fault)?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match identity {
        Some(identity) => builder.with_client_cert_resolver(identity),
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

/// Trusts the one CA with this fingerprint, which the server must send after its own certificate.
#[derive(Debug)]
pub(crate) struct Pinned(pub [u8; 32]);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let is_pinned = |der: &&CertificateDer<'_>| Certificate::from_der(der).is_ok_and(|c| c.fingerprint == self.0);
        let ca = chain.iter().find(is_pinned).ok_or(rustls::CertificateError::UnknownIssuer)?;
        let mut store = RootCertStore::empty();
        store.add(ca.clone().into_owned())?;
        let verifier = Roots(Arc::new(store)).verifier().map_err(|fault| rustls::Error::General(fault.message))?;
        verifier.verify_server_cert(leaf, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls12_signature(
            message,
            certificate,
            signed,
            &provider().signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        rustls::crypto::verify_tls13_signature(
            message,
            certificate,
            signed,
            &provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
