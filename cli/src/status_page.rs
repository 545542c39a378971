//! The link to a coordinator's status page.

use std::net::SocketAddr;

use drover_proto::Result;
use drover_trust::Token;

pub struct Link {
    pub url: String,
    /// The view key, which is also in the URL.
    pub key: String,
}

/// Only on loopback is the page served without TLS.
pub fn link(address: &str, token: &str) -> Result<Link> {
    let is_loopback = address.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback());
    let scheme = if is_loopback { "http" } else { "https" };
    let key = token.parse::<Token>()?.view_key();
    Ok(Link { url: format!("{scheme}://{address}/?key={key}"), key })
}
