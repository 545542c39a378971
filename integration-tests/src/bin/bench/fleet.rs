//! Two hundred agents that speak the real protocol over TLS and hold no bytes, on a real coordinator and etcd.

use std::{path::Path, sync::Arc, time::Duration};

use async_trait::async_trait;
use axum::routing::{MethodRouter, post};
use drover_integration_tests::{Cluster, block_on, runtime};
use drover_net::{Coordinators, Dialer, Identity, Listener, Peer, Policy, Roots, call};
use drover_proto::{
    Algorithm, Digest, Result,
    v1::{fleet_client::FleetClient, *},
};
use drover_trust::{JoinToken, KeyPair, TicketKey};
use parking_lot::Mutex;
use prost::Message;

use crate::measure::{Subject, clock};

const AGENTS: usize = 200;
/// Each is said to be as large as a task can be, so every copy is a task.
const FILES: usize = 20_000;
const FILE_BYTES: u64 = 64 << 20;
const IDLE: Duration = Duration::from_secs(10);

struct Simulated {
    address: String,
    leader: Coordinators,
    told: Mutex<HeartbeatResponse>,
    tasks: Mutex<Vec<TaskProgress>>,
}

#[async_trait]
impl Policy for Simulated {
    async fn admit(&self, _: &mut http::request::Parts, _: &Peer) -> Result<()> {
        Ok(())
    }
}

fn unary<Q, R, F>(agent: &Arc<Simulated>, answer: fn(Arc<Simulated>, Q) -> F) -> MethodRouter
where
    Q: Message + Default + 'static,
    R: Message + 'static,
    F: Future<Output = R> + Send + 'static,
{
    let agent = agent.clone();
    post(move |request: axum::extract::Request| async move {
        let service = tower::service_fn(move |request: tonic::Request<Q>| {
            let answer = answer(agent.clone(), request.into_inner());
            async move { Ok(tonic::Response::new(answer.await)) }
        });
        tonic::server::Grpc::new(tonic_prost::ProstCodec::<R, Q>::default()).unary(service, request).await
    })
}

impl Simulated {
    async fn start(cluster: &Cluster, name: &str) -> Arc<Self> {
        let (config, key) = (cluster.config(), KeyPair::generate().unwrap());
        let roots = Roots::from_pem(&config.ca).unwrap();
        let reach = |identity| {
            Coordinators::new(&Dialer::new(&roots, identity).unwrap(), &config.coordinators, None, IDLE).unwrap()
        };
        let token: JoinToken = cluster.ok("token add --join").trim().parse().unwrap();
        let (join, stranger) = (
            JoinRequest { token: token.token.reveal(), name: name.into(), public_key: key.public_key().into() },
            reach(None),
        );
        let identity =
            Identity::new(&call!(stranger, FleetClient, join, join).await.unwrap().certificate, &key.to_pem()).unwrap();
        let listener = Listener::bind(&format!("{}:0", cluster.host)).await.unwrap();
        let (address, leader) = (listener.address().to_string(), reach(Some(identity.clone())));
        let agent = Arc::new(Self { address, leader, told: Mutex::default(), tasks: Mutex::default() });
        let router = axum::Router::new()
            .route(
                "/drover.v1.Worker/Wake",
                unary(&agent, |agent, (): ()| async move {
                    // The first learns of a new location, and the second says how it is.
                    agent.beat().await;
                    agent.beat().await;
                }),
            )
            .route(
                "/drover.v1.Worker/Prepare",
                unary(&agent, |agent, (): ()| async move {
                    PrepareResponse { store_id: agent.address.clone(), warnings: Vec::new() }
                }),
            )
            .route(
                "/drover.v1.Worker/Dedup",
                unary(&agent, |agent, request: DedupRequest| async move { agent.run(request.order) }),
            );
        let (serving, beating) = (agent.clone(), agent.clone());
        tokio::spawn(async move { listener.serve(router.into(), serving, &roots, identity).await });
        agent.beat().await;
        tokio::spawn(async move {
            loop {
                let pause = beating.told.lock().interval_millis;
                tokio::time::sleep(Duration::from_millis(pause.into())).await;
                beating.beat().await;
            }
        });
        agent
    }

    async fn beat(&self) {
        let locations =
            self.told.lock().locations.iter().map(|at| LocationHealth { id: at.id, ..Default::default() }).collect();
        let (address, tasks, slots) = (self.address.clone(), self.tasks.lock().clone(), [("dedup".into(), 4)].into());
        let request = HeartbeatRequest { address, locations, tasks, slots, ..HeartbeatRequest::default() };
        if let Ok(told) = call!(self.leader, FleetClient, heartbeat, request).await {
            *self.told.lock() = told;
        }
    }

    fn run(self: Arc<Self>, order: Option<Order>) {
        let Order { task, attempt, .. } = order.unwrap();
        self.tasks.lock().push(TaskProgress { task, attempt, done_bytes: 0 });
        tokio::spawn(async move {
            let outcome = Some(report_request::Outcome::Copies(CopiesResult::default()));
            let _ = call!(self.leader, FleetClient, report, ReportRequest { task, attempt, outcome }).await;
            self.tasks.lock().retain(|held| held.task != task);
        });
    }

    /// Has the catalogue believe that `files` were uploaded here.
    async fn receive(&self, cluster: &Cluster, name: &str, files: Vec<FileSpec>) {
        let (client, plan) =
            (cluster.client(), PlanUploadRequest { files: files.clone(), to: name.into(), ..Default::default() });
        let grant = TicketKey::peek(&client.plan_upload(plan).await.unwrap().targets[0].ticket).unwrap();
        let key = TicketKey::from_bytes(&self.told.lock().ticket_key).unwrap();
        let receipts = vec![key.seal(&Grant { direction: grant::Direction::Receipt.into(), ..grant })];
        assert_eq!(
            client.commit_upload(CommitUploadRequest { files, receipts, ..Default::default() }).await.unwrap().refused,
            []
        );
    }
}

pub fn run(_: &Path) {
    let (cluster, _runtime) = (Subject::start(0, 1).cluster, runtime().enter());
    cluster.ok("dataset add s:all");
    for number in 0..AGENTS {
        let name = format!("s{number}");
        let agent = block_on(Simulated::start(&cluster, &name));
        cluster.ok(&format!("location add {name} --agent {name} --path /simulated"));
        let file = |nth: usize| {
            let name = format!("s:all/{nth:03}/{number}");
            let digest = Digest::of(Algorithm::Blake3, name.as_bytes()).to_wire();
            FileSpec { name: name.into(), size: FILE_BYTES, digest, ..FileSpec::default() }
        };
        block_on(agent.receive(&cluster, &name, (0..FILES / AGENTS).map(file).collect()));
    }
    let load =
        || (cluster.coordinators[0].processor_seconds(), cluster.etcd.as_ref().unwrap().status("/header/revision"));
    let before = load();
    std::thread::sleep(IDLE);
    let (busy, writes) = ((load().0 - before.0) * 100.0 / IDLE.as_secs_f64(), load().1 - before.1);
    println!("idle with {AGENTS} agents: {busy:.1}% of a core, {writes} writes to etcd in {} s", IDLE.as_secs());
    let seconds = clock(|| drop(cluster.ok("rule add s:all --copies 2 --grouping none --wait")));
    println!("{FILES} tasks in {seconds:.1} s: {:.0} a second", FILES as f64 / seconds);
}
