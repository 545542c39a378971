//! An agent that speaks the real protocol over TLS, and holds no bytes.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use async_trait::async_trait;
use axum::routing::{MethodRouter, post};
use drover_client::Client;
use drover_integration_tests::Cluster;
use drover_net::{Coordinators, Dialer, Identity, Listener, Peer, Policy, Roots, call};
use drover_proto::{
    Result,
    limits::{BATCH_ITEMS, MESSAGE_BYTES},
    v1::{fleet_client::FleetClient, *},
};
use drover_trust::{JoinToken, KeyPair, TicketKey};
use parking_lot::Mutex;
use prost::Message;
use tonic_prost::ProstCodec;

const PATIENCE: Duration = Duration::from_secs(10);

pub struct Simulated {
    name: String,
    address: String,
    leader: Coordinators,
    told: Mutex<HeartbeatResponse>,
    tasks: Mutex<Vec<TaskProgress>>,
    /// The ids of the copies that it pretends to have.
    held: Mutex<BTreeSet<u64>>,
    /// The names of the files of the catalogue's backup that it has been sent. It cannot give them back.
    backup: Mutex<BTreeSet<String>>,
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
        let codec = ProstCodec::<R, Q>::default();
        tonic::server::Grpc::new(codec)
            .apply_max_message_size_config(Some(MESSAGE_BYTES), None)
            .unary(service, request)
            .await
    })
}

fn inventory(agent: &Arc<Simulated>) -> MethodRouter {
    let agent = agent.clone();
    post(move |request: axum::extract::Request| async move {
        let service = tower::service_fn(move |_: tonic::Request<InventoryRequest>| {
            let agent = agent.clone();
            let mut next = 0;
            let parts = std::iter::from_fn(move || {
                let copy = |id: &u64| CopyRef { id: *id, ..CopyRef::default() };
                let copies: Vec<_> = agent.held.lock().range(next..).take(BATCH_ITEMS).map(copy).collect();
                next = copies.last()?.id + 1;
                Some(Ok(InventoryResponse { copies, ..InventoryResponse::default() }))
            });
            async move { Ok(tonic::Response::new(futures::stream::iter(parts))) }
        });
        tonic::server::Grpc::new(ProstCodec::default()).server_streaming(service, request).await
    })
}

fn routes(agent: &Arc<Simulated>) -> axum::Router {
    let wake = unary(agent, |agent, (): ()| async move {
        // The first learns of a new location, and the second says how it is.
        agent.beat().await;
        agent.beat().await;
    });
    let prepare = unary(agent, |agent, (): ()| async move {
        PrepareResponse { store_id: agent.address.clone(), warnings: Vec::new() }
    });
    let dedup = unary(agent, |agent, request: DedupRequest| async move {
        agent.held.lock().extend(request.copies.iter().map(|copy| copy.id));
        agent.run(request.order);
    });
    let collect = unary(agent, |agent, request: CollectRequest| async move {
        for copy in request.copies {
            agent.held.lock().remove(&copy.id);
        }
        agent.run(request.order);
    });
    let methods = [
        ("Wake", wake),
        ("Prepare", prepare),
        ("Dedup", dedup),
        ("Collect", collect),
        ("Scrub", unary(agent, |agent, request: ScrubRequest| async move { agent.run(request.order) })),
        ("ReadBackup", unary(agent, |_, _: ReadBackupRequest| async {})),
        ("Inspect", unary(agent, |_, _: InspectRequest| async {})),
        ("Inventory", inventory(agent)),
        (
            "ListBackup",
            unary(agent, |agent, (): ()| async move {
                ListBackupResponse { names: agent.backup.lock().iter().cloned().collect() }
            }),
        ),
        (
            "WriteBackup",
            unary(agent, |agent, request: WriteBackupRequest| async move {
                agent.backup.lock().insert(request.name);
            }),
        ),
        (
            "RemoveBackup",
            unary(agent, |agent, request: RemoveBackupRequest| async move {
                agent.backup.lock().retain(|name| !request.names.contains(name));
            }),
        ),
    ];
    let add = |router: axum::Router, (name, method)| router.route(&format!("/drover.v1.Worker/{name}"), method);
    methods.into_iter().fold(axum::Router::new(), add)
}

impl Simulated {
    /// Joins the cluster. Its location must be added under the same name.
    pub async fn start(cluster: &Cluster, name: &str) -> Arc<Self> {
        let config = cluster.config();
        let key = KeyPair::generate().unwrap();
        let roots = Roots::from_pem(&config.ca).unwrap();
        let reach = |identity| {
            Coordinators::new(&Dialer::new(&roots, identity).unwrap(), &config.coordinators, None, PATIENCE).unwrap()
        };
        let token: JoinToken = cluster.ok("token add --join").trim().parse().unwrap();
        let join = JoinRequest { token: token.token.reveal(), name: name.into(), public_key: key.public_key().into() };
        let stranger = reach(None);
        let certificate = call!(stranger, FleetClient, join, join).await.unwrap().certificate;
        let identity = Identity::new(&certificate, &key.to_pem()).unwrap();
        let listener = Listener::bind(&format!("{}:0", cluster.host)).await.unwrap();
        let agent = Arc::new(Self {
            name: name.into(),
            address: listener.address().to_string(),
            leader: reach(Some(identity.clone())),
            told: Mutex::default(),
            tasks: Mutex::default(),
            held: Mutex::default(),
            backup: Mutex::default(),
        });
        let serving = agent.clone();
        tokio::spawn(async move { listener.serve(routes(&serving).into(), serving, &roots, identity).await });
        agent.beat().await;
        tokio::spawn(agent.clone().keep_beating());
        agent
    }

    async fn keep_beating(self: Arc<Self>) {
        loop {
            let pause = self.told.lock().interval_millis;
            tokio::time::sleep(Duration::from_millis(pause.into())).await;
            self.beat().await;
        }
    }

    async fn beat(&self) {
        let healthy = |location: &LocationConfig| LocationHealth { id: location.id, ..LocationHealth::default() };
        let request = HeartbeatRequest {
            address: self.address.clone(),
            release: drover_proto::RELEASE,
            locations: self.told.lock().locations.iter().map(healthy).collect(),
            tasks: self.tasks.lock().clone(),
            slots: [("dedup".into(), 4), ("collect".into(), 2), ("scrub".into(), 2)].into(),
            ..HeartbeatRequest::default()
        };
        if let Ok(told) = call!(self.leader, FleetClient, heartbeat, request).await {
            *self.told.lock() = told;
        }
    }

    /// Reports at once that a task has succeeded.
    fn run(self: Arc<Self>, order: Option<Order>) {
        let Order { task, attempt, .. } = order.unwrap();
        self.tasks.lock().push(TaskProgress { other_work: 0, task, attempt, done_bytes: 0 });
        tokio::spawn(async move {
            let outcome = Some(report_request::Outcome::Copies(CopiesResult::default()));
            let _ = call!(self.leader, FleetClient, report, ReportRequest { task, attempt, outcome }).await;
            self.tasks.lock().retain(|held| held.task != task);
        });
    }

    /// Has the catalogue believe that `files` were uploaded here.
    pub async fn receive(&self, client: &Client, files: Vec<FileSpec>) {
        let plan = PlanUploadRequest { files: files.clone(), to: self.name.clone(), ..Default::default() };
        let grant = TicketKey::peek(&client.plan_upload(plan).await.unwrap().targets[0].ticket).unwrap();
        self.held.lock().extend(grant.copies.iter().map(|copy| copy.id));
        let key = TicketKey::from_bytes(&self.told.lock().ticket_key).unwrap();
        let receipts = vec![key.seal(&Grant { direction: grant::Direction::Receipt.into(), ..grant })];
        let commit = CommitUploadRequest { files, receipts, ..Default::default() };
        assert_eq!(client.commit_upload(commit).await.unwrap().refused, []);
    }
}
