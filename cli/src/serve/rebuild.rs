//! What `recover` and `up --recover` share: a coordinator's directory from a catalogue, and credentials for it.

use drover_client::Config;
use drover_coordinator::{
    Settings,
    offline::{Catalogue, Rebuilt, Site},
};
use drover_proto::{
    Result,
    units::{Size, Span, Time},
};
use drover_text::count;
use drover_trust::Certificate;

use super::dirs::{CoordinatorDirs, last_address};
use crate::{
    config::client::{self, LOCAL_COORDINATOR},
    output,
};

/// What a catalogue has and how recent it is, in a sentence.
pub fn describe(catalogue: &Catalogue) -> String {
    let summary = catalogue.summary();
    let contents = format!(
        "cluster {}: {} of {}, {}, {} and {}",
        catalogue.cluster_id(),
        count(summary.files, "file"),
        Size(summary.bytes),
        count(summary.rules, "rule"),
        count(summary.locations, "location"),
        count(summary.agents.len() as u64, "agent")
    );
    let Some(origin) = &catalogue.origin else { return contents };
    let age = Span::from_millis(Time::now().since(origin.time).millis() / 1000 * 1000);
    format!("{contents}, with every change up to {} ({age} ago)", origin.time)
}

fn fingerprint_of(config: &Config) -> Option<Vec<u8>> {
    Some(Certificate::from_pem(&config.ca).ok()?.fingerprint.into())
}

/// Rebuilds the coordinator, and writes credentials with its new token. Returns whether the CA is a new one.
pub async fn rebuild(
    catalogue: Catalogue,
    dirs: &CoordinatorDirs,
    etcd: &[String],
    settings: &Settings,
    addresses: &[String],
) -> Result<bool> {
    let old_ca = catalogue.origin.as_ref().map(|origin| origin.ca_fingerprint.clone());
    let Rebuilt { ca, has_new_ca, token } = catalogue.rebuild(&Site { dir: &dirs.home, etcd, settings }).await?;

    let own = client::read_file(&dirs.client_file).ok();
    let default = client::default_path().and_then(|path| client::read_file(&path)).ok();
    let is_default_ours = default.as_ref().is_some_and(|default| fingerprint_of(default) == old_ca);
    let earlier = own.or(default.clone().filter(|default| fingerprint_of(default) == old_ca));
    let coordinators = match earlier {
        _ if !addresses.is_empty() => addresses.into(),
        Some(earlier) if !earlier.coordinators.is_empty() => earlier.coordinators,
        _ => vec![last_address(&dirs.home).unwrap_or_else(|| LOCAL_COORDINATOR.into())],
    };
    let config = Config::new(coordinators, ca, token.reveal());
    client::write(&dirs.client_file, &config)?;
    if (default.is_none() || is_default_ours)
        && let Err(fault) = client::make_default(&config)
    {
        output::warn(&[format!("{fault}; name the cluster with --config")]);
    }
    Ok(has_new_ca)
}
