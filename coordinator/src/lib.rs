//! Drover's coordinator.
//!
//! One process leads. It keeps the whole `state` in memory, changes it through the feature modules (`files`,
//! `rules`, `locations`, `mirrors`, `dumps`, `fleet`, `tasks`, `accounts`), and commits it to [`metadata`].
//! `leader` owns the election and the order of commits, `duties` is what runs unasked, `api` is the gRPC surface, and
//! `web` has the status page and the metrics. `founding` tells a new cluster from one whose metadata is lost.

mod accounts;
mod api;
mod attention;
mod check;
mod clock;
mod dumps;
mod duties;
mod files;
mod fleet;
mod founding;
mod home;
mod leader;
mod locations;
pub mod metadata;
mod mirrors;
mod notices;
mod page;
mod rules;
mod settings;
mod state;
mod status;
mod tasks;
#[cfg(test)]
mod tests;
mod web;

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_net::{Dialer, Identity, Listener, Roots};
use drover_proto::{Fault, Result, units::Time};
use drover_trust::Certificate;
use founding::Founding;
pub use founding::found_anew;
pub use home::Home;
use leader::{Candidate, Seat, roster::Roster};
use metadata::Place;
pub use settings::Settings;
use tokio_util::sync::CancellationToken;

pub struct Options {
    pub dir: PathBuf,
    pub listen: String,
    /// With none, metadata is embedded in `dir`.
    pub etcd: Vec<String>,
    pub settings: Settings,
}

/// A coordinator that has its port and its metadata, and is not serving yet.
pub struct Coordinator {
    listener: Listener,
    candidate: Candidate,
    roots: Roots,
    identity: Arc<Identity>,
    /// The one that `identity` starts with.
    certificate: Certificate,
}

/// `0.0.0.0` would not say which of several coordinators leads.
fn shown_address(address: SocketAddr) -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").ok().filter(|_| address.ip().is_unspecified());
    host.map_or(address.to_string(), |host| format!("{}:{}", host.trim(), address.port()))
}

impl Coordinator {
    pub async fn open(options: Options) -> Result<Self> {
        let (home, settings) = (Arc::new(Home::open(&options.dir)?), Arc::new(options.settings));
        let founding = Arc::new(Founding::new(home.clone(), Place::of(&options.etcd, &settings))?);
        let store = metadata::open(&options.dir, &options.etcd, &settings).await?;
        founding.look_before_start(&*store).await?;
        let roster = (!options.etcd.is_empty()).then(|| Roster(store.clone()));
        let listener = Listener::bind(&options.listen).await?;
        let (chain, key) = home.certificate(&listener.address().ip().to_string(), &settings)?;
        let (roots, identity) = (Roots::from_pem(&home.ca)?, Identity::new(&chain, &key)?);
        let dialer = Dialer::new(&roots, Some(identity.clone()))?;
        let (address, seat) = (shown_address(listener.address()), Seat::new(Err(Fault::unavailable("it is starting"))));
        let candidate = Candidate { store, home, founding, roster, settings, dialer, address, seat };
        Ok(Self { listener, candidate, roots, identity, certificate: Certificate::from_pem(&chain)? })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves until `stop`, and then hands the lead over.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { listener, candidate, roots, identity, certificate } = self;
        let Candidate { home, settings, .. } = &candidate;
        let (health, routes) = drover_net::standard_routes()?;
        let routes = web::add_routes(api::add_services(routes, home.clone(), settings.clone()));
        let policy = Arc::new(api::Access { seat: candidate.seat.subscribe(), founding: candidate.founding.clone() });
        let host = listener.address().ip().to_string();
        let report_health = async {
            let mut seat = candidate.seat.subscribe();
            loop {
                let leading = seat.borrow_and_update().is_ok();
                drover_net::set_serving(&health, "drover.v1.Cluster", leading).await;
                let _ = seat.changed().await;
            }
        };
        tokio::select! {
            result = candidate.run(&stop) => result,
            result = listener.serve(routes, policy, &roots, identity.clone()) => result,
            never = renew_forever(home, settings, &host, &identity, certificate) => never,
            never = report_health => never,
        }
    }
}

/// Replaces the certificate in good time, and at once when the clock is outside its dates, as after a correction.
async fn renew_forever(
    home: &Home,
    settings: &Settings,
    host: &str,
    identity: &Identity,
    mut current: Certificate,
) -> Result<()> {
    let period = (settings.certificate_lifetime.0 / 3).clamp(Duration::from_millis(100), Duration::from_secs(3600));
    let mut renewed = Instant::now();
    let mut last_complaint = None;
    loop {
        tokio::time::sleep(period.min(Duration::from_secs(1))).await;
        if renewed.elapsed() < period && current.is_valid_at(Time::now()) {
            continue;
        }
        renewed = Instant::now();
        let mut renew = || {
            let (chain, key) = home.certificate(host, settings)?;
            identity.replace(&chain, &key)?;
            current = Certificate::from_pem(&chain)?;
            if current.is_valid_at(Time::now()) {
                return Ok(());
            }
            Err(Fault::refused(format!(
                "cert.pem is valid from {} to {}, so callers refuse it; replace it, or correct the clock",
                current.not_before, current.not_after
            )))
        };
        let complaint = renew().err();
        if let Some(fault) = &complaint
            && complaint != last_complaint
        {
            tracing::warn!("the certificate was not renewed: {fault}");
        }
        last_complaint = complaint;
    }
}
