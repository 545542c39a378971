//! Drover's agent, which does the I/O on one host. This file builds its parts and hands each what it needs.
//!
//! A module imports only from the rows below its own, and from those to its right.
//!
//! | Modules | Job |
//! |---|---|
//! | `api`, `metrics` | Takes orders, serves bytes and reports numbers |
//! | `heartbeat`, `enrolment`, `renewal` | Keeps in touch with the leader, and gets and renews the certificate |
//! | `transfers`, `copies`, `volumes`, [`dump`] | Uploads and downloads; dedup and scrub; mirrors; dumps and loads |
//! | `runner`, `leader` | The slots of tasks; the leader's term, clock and ticket key |
//! | `verification` | Reads whole copies to check them |
//! | `locations`, `backup`, `disk`, `s3`, `backend` | The locations that are served, the catalogue's backup in one, their two kinds, and what both offer |
//! | `home`, `settings`, `allow` | The agent's directory and what its operator has configured |
//! | [`store`], `fence`, `cache`, `meter` | The dedup store; claims and tombstones; the page cache; rates |

mod allow;
mod api;
mod backend;
mod backup;
mod cache;
mod copies;
mod direct;
mod disk;
pub mod dump;
mod enrolment;
mod fence;
mod heartbeat;
mod home;
mod leader;
mod locations;
mod meter;
mod metrics;
mod renewal;
mod runner;
mod s3;
mod settings;
pub mod store;
mod transfers;
mod verification;
mod volumes;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

pub use allow::Allowed;
use api::{DataApi, Gate, Services, WorkerApi};
pub use backup::BackupFolder;
use copies::Copies;
use drover_net::{Coordinators, Dialer, Identity, Listener, Roots};
use drover_proto::{Result, check_label};
use drover_trust::{Certificate, JoinToken};
use dump::{Dumper, Loader, Roots as DumpRoots};
use enrolment::Enrolment;
use heartbeat::{Heartbeat, HeartbeatWorker, Subjects};
use home::Home;
use leader::Leader;
use locations::Locations;
use meter::Bandwidth;
pub use meter::Progress;
use metrics::MetricsSource;
use renewal::Renewal;
use runner::Runner;
pub use settings::Settings;
use tokio_util::sync::CancellationToken;
use transfers::Transfers;
use volumes::Volumes;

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

/// An agent that has joined and has its port, and is not serving yet.
pub struct Agent {
    listener: Listener,
    roots: Roots,
    identity: Arc<Identity>,
    gate: Gate,
    services: Services,
    heartbeat: Arc<Heartbeat>,
    renewal: Renewal,
    /// Ends every task.
    ended: CancellationToken,
}

impl Agent {
    /// Whether the agent in `dir` can start without a join token, in the cluster whose CA is `ca`, as PEM.
    pub fn has_joined(dir: &Path, ca: &str) -> bool {
        Home::has_valid_certificate(dir)
            && Home::ca_fingerprint(dir) == Certificate::from_pem(ca).ok().map(|ca| ca.fingerprint)
    }

    pub async fn open(options: Options) -> Result<Self> {
        check_label("agent", &options.name)?;
        for address in options.advertise.iter().chain(&options.coordinators) {
            drover_net::check_address(address)?;
        }
        let home = Arc::new(Home::open(&options.dir)?);
        let listener = Listener::bind(&options.listen).await?;
        let enrolment = Enrolment {
            home: &home,
            name: &options.name,
            coordinators: &options.coordinators,
            token: options.join.as_ref(),
        };
        enrolment.complete().await?;
        let agent = Self::assemble(&options, &home, listener)?;
        if options.join.is_some() {
            // So that a location can be added as soon as a new agent is ready. A failure is logged at the next heartbeat.
            let _ = agent.heartbeat.send().await;
        }
        Ok(agent)
    }

    fn assemble(options: &Options, home: &Arc<Home>, listener: Listener) -> Result<Self> {
        let name = &options.name;
        let settings = Arc::new(options.settings.clone());
        let mut allowed = options.allowed.clone();
        allowed.paths.push(home.dir().into());
        let allowed = Arc::new(allowed);

        let credentials = home.credentials(name)?;
        let roots = Roots::from_pem(&credentials.ca)?;
        let identity = Identity::new(&credentials.certificate, &credentials.key)?;
        let dialer = Dialer::new(&roots, Some(identity.clone()))?;
        let coordinators = Coordinators::new(&dialer, &options.coordinators, None, Duration::ZERO)?;

        let ended = CancellationToken::new();
        let bandwidth = Bandwidth::default();
        let leader = Arc::new(Leader::new(home.clone())?);
        let runner = Arc::new(Runner::new(&settings.limits, coordinators.clone(), ended.clone()));
        let locations = Arc::new(Locations::new(home.dir(), settings.clone(), allowed.clone()));
        let transfers =
            Arc::new(Transfers::new(&settings.limits, locations.clone(), dialer.clone(), bandwidth.clone()));
        let volumes = Arc::new(Volumes::new(home.dir(), &settings, allowed.clone(), dialer.clone(), bandwidth.clone()));
        let dump_roots = DumpRoots::new(name, settings.clone(), allowed);

        let address = options.advertise.clone().unwrap_or_else(|| listener.address().to_string());
        let subjects = Subjects {
            leader: leader.clone(),
            runner: runner.clone(),
            locations: locations.clone(),
            transfers: transfers.clone(),
            bandwidth: bandwidth.clone(),
        };
        let heartbeat = Arc::new(Heartbeat::new(name, address, coordinators.clone(), subjects));
        let renewal =
            Renewal::new(name, credentials, home.clone(), identity.clone(), leader.clone(), coordinators.clone());
        let services = Services {
            metrics: MetricsSource::new(leader.clone(), runner.clone(), locations.clone(), bandwidth.clone()),
            data: DataApi { leader: leader.clone(), transfers, volumes: volumes.clone() },
            worker: WorkerApi {
                copies: Arc::new(Copies::new(locations.clone(), dialer.clone(), bandwidth.inbound)),
                loader: Arc::new(Loader::new(dump_roots.clone(), coordinators.clone(), dialer.clone())),
                dumper: Arc::new(Dumper::new(
                    dump_roots.clone(),
                    coordinators,
                    dialer,
                    locations.clone(),
                    bandwidth.outbound,
                )),
                dump_roots,
                heartbeat: heartbeat.clone(),
                leader,
                runner,
                locations,
                volumes,
            },
        };
        Ok(Self { listener, roots, identity, gate: Gate(settings), services, heartbeat, renewal, ended })
    }

    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves until `stop`. Its tasks are then given to others, or go on at its next start.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let _end_tasks = self.ended.drop_guard();
        let (_health, routes) = drover_net::standard_routes()?;
        let listener = self.listener.with_block_streams(Arc::new(self.services.data.clone()));
        let routes = self.services.add_to(routes);
        tokio::select! {
            result = listener.serve(routes, Arc::new(self.gate), &self.roots, self.identity) => result,
            result = drover_background::run(HeartbeatWorker::new(self.heartbeat)) => result,
            result = drover_background::run(self.renewal) => result,
            () = stop.cancelled() => Ok(()),
        }
    }
}
