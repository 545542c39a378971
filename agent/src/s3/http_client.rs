//! The HTTP client for a bucket or a source of keys, and whom it trusts.

use std::{error::Error, io, path::Path, time::Duration};

use drover_proto::{Context, Fault, Result};
use drover_text::{Escaped, shorten};
use reqwest::{Certificate, Client, ClientBuilder, redirect::Policy};
use rustls::CertificateError;
use url::Url;

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// It also bounds the sending of one part.
const SILENCE: Duration = Duration::from_secs(300);

/// Trusts the system's CAs and those in `ca_bundle`. An http:// endpoint needs neither.
pub fn for_endpoint(endpoint: &Url, ca_bundle: Option<&Path>) -> Result<Client> {
    build(builder(endpoint, ca_bundle)?)
}

/// For an endpoint on this host or its link, which no proxy can reach.
pub fn without_proxy(endpoint: &Url, ca_bundle: Option<&Path>) -> Result<Client> {
    build(builder(endpoint, ca_bundle)?.no_proxy())
}

fn builder(endpoint: &Url, ca_bundle: Option<&Path>) -> Result<ClientBuilder> {
    drover_net::install_default_provider();
    let builder = Client::builder()
        .user_agent(concat!("drover/", env!("CARGO_PKG_VERSION")))
        .http1_only()
        .redirect(Policy::none())
        .connect_timeout(CONNECT_TIME)
        .read_timeout(SILENCE);
    if endpoint.scheme() == "http" {
        return Ok(builder.tls_certs_only([]));
    }
    let Some(path) = ca_bundle else { return Ok(builder) };
    Ok(builder.tls_certs_merge(read_bundle(path).about(Escaped::path(path)).about("the S3 CA bundle")?))
}

fn read_bundle(path: &Path) -> Result<Vec<Certificate>> {
    // Not NOT_FOUND, which would be taken for a missing object.
    let pem = std::fs::read(path).map_err(|error| Fault::refused(error.to_string()))?;
    match Certificate::from_pem_bundle(&pem) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(Fault::refused("it has no PEM certificate")),
    }
}

fn build(builder: ClientBuilder) -> Result<Client> {
    builder.build().map_err(|error| {
        Fault::refused(format!(
            "TLS for S3 cannot be set up ({}); install ca-certificates, or set s3.ca_bundle",
            cause(&error)
        ))
    })
}

fn deepest<'a>(mut error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    loop {
        // An I/O error does not count what it wraps among its sources.
        let wrapped = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        error = match (wrapped, error.source()) {
            (Some(wrapped), _) => wrapped,
            (None, Some(source)) => source,
            (None, None) => return error,
        };
    }
}

/// The deepest cause alone, since the others quote the URL.
pub fn cause(error: &(dyn Error + 'static)) -> String {
    shorten(&deepest(error).to_string(), 300)
}

pub fn is_unknown_issuer(error: &(dyn Error + 'static)) -> bool {
    matches!(deepest(error).downcast_ref(), Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)))
}
