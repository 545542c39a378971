//! Drover's agent, which does the I/O on one host.
//!
//! `session` keeps it in touch with the leader, `api` takes orders and serves bytes, and `runner` runs the tasks.
//! Each of its `locations` is a `backend`: a dedup [`store`] on a `disk`, or an `s3` bucket. `volumes` has
//! both sides of a mirror, and [`dump`] writes and reads dumps.

mod allow;
mod api;
mod backend;
mod cache;
mod copies;
mod disk;
pub mod dump;
mod fence;
mod home;
mod locations;
mod meter;
mod metrics;
mod runner;
mod s3;
mod session;
mod settings;
pub mod store;
mod volumes;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

pub use allow::Allowed;
use drover_net::{Coordinators, Dialer, Identity, Listener, Roots};
use drover_proto::{Fault, Result, check_label, units::Time};
use drover_trust::JoinToken;
use home::{Credentials, Home};
pub use meter::Progress;
use meter::Throttle;
pub use settings::Settings;
use tokio::sync::{Mutex, Notify, Semaphore, watch};
use tokio_util::sync::CancellationToken;

pub struct Options {
    pub dir: PathBuf,
    pub name: String,
    pub listen: String,
    /// Where others reach it, if not at `listen`.
    pub advertise: Option<String>,
    pub coordinators: Vec<String>,
    pub join: Option<JoinToken>,
    /// Besides its own directory.
    pub allowed: Allowed,
    pub settings: Settings,
}

/// What the parts of a running agent share.
struct Node {
    name: String,
    address: String,
    incarnation: u64,
    started: std::time::Instant,
    home: Home,
    settings: Arc<Settings>,
    allowed: Arc<Allowed>,
    identity: Arc<Identity>,
    dialer: Dialer,
    coordinators: Coordinators,
    term: Mutex<u64>,
    contact: watch::Sender<Option<session::Contact>>,
    beating: Mutex<()>,
    /// Asks for a heartbeat now.
    news: Arc<Notify>,
    locations: locations::Locations,
    volumes: volumes::Volumes,
    runner: runner::Runner,
    inbound: Arc<Throttle>,
    outbound: Arc<Throttle>,
    upload_slots: Arc<Semaphore>,
    download_slots: Arc<Semaphore>,
    sync_slots: Arc<Semaphore>,
    downloads: cache::Downloads,
    active_uploads: parking_lot::Mutex<Vec<u64>>,
}

/// An agent that has joined and has its port, and is not serving yet.
pub struct Agent {
    node: Arc<Node>,
    listener: Listener,
    roots: Roots,
    credentials: Credentials,
    ended: CancellationToken,
}

impl Agent {
    /// Whether the agent in `dir` can start without a join token.
    pub fn has_joined(dir: &std::path::Path) -> bool {
        Home::has_joined(dir) && Home::certificate_end(dir).is_some_and(|end| end > Time::now())
    }

    /// Why the agent in `dir` needs a join token.
    fn why_not_joined(dir: &std::path::Path, name: &str) -> String {
        match Home::certificate_end(dir) {
            Some(end) if Home::has_joined(dir) => format!(
                "the agent's certificate expired at {end}, and this host's clock says {}; correct the clock if it is \
                 wrong, or else give the agent --join with a token from `drover token add --join --replace {name}`",
                Time::now()
            ),
            _ => "the agent has not joined; give it --join with a token from `drover token add --join`".into(),
        }
    }

    pub async fn open(options: Options) -> Result<Self> {
        let Options { dir, name, listen, advertise, coordinators, join, mut allowed, settings } = options;
        check_label("agent", &name)?;
        advertise.iter().chain(&coordinators).try_for_each(|address| drover_net::check_address(address))?;
        let home = Home::open(&dir)?;
        let listener = Listener::bind(&listen).await?;
        if !Self::has_joined(&dir) {
            let why = Self::why_not_joined(&dir, &name);
            let token = join.as_ref().ok_or_else(|| Fault::refused(&why))?;
            // A token that was left in the settings fails for a reason of its own, which is not the cause.
            let explain = |fault: Fault| if Home::has_joined(&dir) { fault.about(&why) } else { fault };
            home.join(&name, &coordinators, token).await.map_err(explain)?;
        }
        let credentials = home.credentials(&name)?;
        let (roots, identity) =
            (Roots::from_pem(&credentials.ca)?, Identity::new(&credentials.certificate, &credentials.key)?);
        let dialer = Dialer::new(&roots, Some(identity.clone()))?;
        allowed.paths.push(home.dir.clone());
        let (settings, news, ended) = (Arc::new(settings), Arc::new(Notify::new()), CancellationToken::new());
        let allowed = Arc::new(allowed);
        let leader = Coordinators::new(&dialer, &coordinators, None, Duration::ZERO)?;
        let node = Node {
            address: advertise.unwrap_or_else(|| listener.address().to_string()),
            incarnation: rand::random(),
            started: std::time::Instant::now(),
            term: Mutex::new(home.term()?),
            contact: watch::Sender::new(None),
            beating: Mutex::new(()),
            locations: locations::Locations::new(&home.dir, settings.clone(), allowed.clone(), news.clone()),
            volumes: volumes::Volumes::new(&home.dir, &settings, allowed.clone()),
            runner: runner::Runner::new(&settings.limits, leader.clone(), ended.clone()),
            inbound: Arc::new(Throttle::new(0)),
            outbound: Arc::new(Throttle::new(0)),
            upload_slots: Arc::new(Semaphore::new(settings.limits.upload_slots)),
            download_slots: Arc::new(Semaphore::new(settings.limits.download_slots)),
            sync_slots: Arc::new(Semaphore::new(64)),
            downloads: cache::Downloads::default(),
            active_uploads: parking_lot::Mutex::default(),
            coordinators: leader,
            name,
            settings,
            allowed,
            home,
            identity,
            dialer,
            news,
        };
        let node = Arc::new(node);
        // An agent that was removed comes back only with a new token. Otherwise a token that was left in its
        // settings is not used again.
        if let Some(token) = &join
            && node.beat().await.is_err_and(|fault| fault.code == tonic::Code::Unauthenticated)
        {
            node.home.join(&node.name, &coordinators, token).await?;
        }
        Ok(Self { node, listener, roots, credentials, ended })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves until `stop`. Its tasks are then given to others, or go on at its next start.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { node, listener, roots, credentials, ended } = self;
        let _end = ended.drop_guard();
        let routes = api::add_services(drover_net::standard_routes()?.1, node.clone());
        tokio::select! {
            result = listener.serve(routes, Arc::new(api::Access(node.settings.clone())), &roots, node.identity.clone()) => result,
            _ = async { tokio::join!(node.beat_forever(), node.renew_forever(credentials)) } => Ok(()),
            () = stop.cancelled() => Ok(()),
        }
    }
}
