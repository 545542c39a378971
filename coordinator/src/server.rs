//! The coordinator's process: its port, its certificate, and its candidacy.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_background::{Backoff, Next, Worker};
use drover_net::{Dialer, Identity, Listener, Roots};
use drover_proto::{Fault, Result, units::Time};
use drover_trust::Certificate;
use tokio_util::sync::CancellationToken;

use crate::{
    api,
    candidate::Candidate,
    founding::Founding,
    home::Home,
    leader::{LeaderHandle, Surroundings, roster::Roster},
    metadata::{self, Place},
    settings::Settings,
    web,
};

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
    renewer: CertificateRenewer,
}

/// `0.0.0.0` would not say which of several coordinators leads.
fn shown_address(address: SocketAddr) -> String {
    if address.ip().is_unspecified()
        && let Ok(host) = std::fs::read_to_string("/proc/sys/kernel/hostname")
    {
        return format!("{}:{}", host.trim(), address.port());
    }
    address.to_string()
}

impl Coordinator {
    pub async fn open(options: Options) -> Result<Self> {
        let home = Arc::new(Home::open(&options.dir)?);
        let settings = Arc::new(options.settings);
        let founding = Arc::new(Founding::new(home.clone(), Place::of(&options.etcd, &settings))?);
        let store = metadata::open(&options.dir, &options.etcd, &settings).await?;
        founding.look_before_start(&*store).await?;

        let listener = Listener::bind(&options.listen).await?;
        let host = listener.address().ip().to_string();
        let (chain, key) = home.certificate(&host, &settings)?;
        let roots = Roots::from_pem(&home.ca)?;
        let identity = Identity::new(&chain, &key)?;
        let surroundings = Surroundings {
            address: shown_address(listener.address()),
            dialer: Dialer::new(&roots, Some(identity.clone()))?,
            roster: (!options.etcd.is_empty()).then(|| Roster(store.clone())),
            least_term: Arc::default(),
        };
        let renewer = CertificateRenewer {
            home: home.clone(),
            settings: settings.clone(),
            host,
            identity,
            current: Certificate::from_pem(&chain)?,
            renewed: Instant::now(),
        };
        let handle = LeaderHandle::new(Err(Fault::unavailable("it is starting")));
        let candidate = Candidate { store, home, founding, settings, surroundings, handle };
        Ok(Self { listener, candidate, roots, renewer })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves until `stop`, and then hands the lead over.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { listener, candidate, roots, renewer } = self;
        let (health, routes) = drover_net::standard_routes()?;
        let routes = web::add_routes(api::add_services(routes, candidate.home.clone(), candidate.settings.clone()));
        let policy = Arc::new(api::Gate { leader: candidate.handle.subscribe(), founding: candidate.founding.clone() });
        let report_health = async {
            let mut leader = candidate.handle.subscribe();
            loop {
                let is_leading = leader.borrow_and_update().is_ok();
                drover_net::set_serving(&health, "drover.v1.Cluster", is_leading).await;
                let _ = leader.changed().await;
            }
        };
        let identity = renewer.identity.clone();
        tokio::select! {
            result = candidate.run(&stop) => result,
            result = listener.serve(routes, policy, &roots, identity) => result,
            never = drover_background::run(renewer) => never,
            never = report_health => never,
        }
    }
}

/// Replaces the certificate in good time, and at once when the clock is outside its dates, as after a correction.
struct CertificateRenewer {
    home: Arc<Home>,
    settings: Arc<Settings>,
    host: String,
    identity: Arc<Identity>,
    current: Certificate,
    renewed: Instant,
}

impl CertificateRenewer {
    fn period(&self) -> Duration {
        (self.settings.certificate_lifetime.0 / 3).clamp(Duration::from_millis(100), Duration::from_secs(3600))
    }

    fn look_every(&self) -> Duration {
        self.period().min(Duration::from_secs(1))
    }
}

impl Worker for CertificateRenewer {
    fn activity(&self) -> String {
        "renewing the certificate".into()
    }

    async fn work(&mut self) -> Result<Next> {
        if self.renewed.elapsed() >= self.period() || !self.current.is_valid_at(Time::now()) {
            let (chain, key) = self.home.certificate(&self.host, &self.settings)?;
            self.identity.replace(&chain, &key)?;
            self.current = Certificate::from_pem(&chain)?;
            self.renewed = Instant::now();
        }
        if !self.current.is_valid_at(Time::now()) {
            return Err(Fault::refused(format!(
                "cert.pem is valid from {} to {}, so callers refuse it; replace it, or correct the clock",
                self.current.not_before, self.current.not_after
            )));
        }
        Ok(Next::After(self.look_every()))
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(self.look_every(), self.look_every())
    }
}
