//! Every method of the API, called with every kind of credential, and held to the access that its `.proto` file
//! declares. A new method needs no line here.

use std::{fs, sync::Arc};

use drover_integration_tests::{Cluster, block_on, runtime};
use drover_net::{Dialer, Identity, Roots};
use drover_proto::{
    Fault,
    methods::{self, Access},
};
use prost::Message;
use tonic::{Code, transport::Channel};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Who {
    Nobody,
    StrangerToken,
    StrangerAgent,
    StrangerCoordinator,
    Revoked,
    Expired,
    JoinToken,
    RemovedAgent,
    Agent,
    Coordinator,
    Reader,
    User,
    Admin,
}

impl Who {
    fn has_foreign_certificate(self) -> bool {
        matches!(self, Self::StrangerAgent | Self::StrangerCoordinator)
    }

    fn may_call(self, access: Access) -> bool {
        match access {
            Access::Reader => matches!(self, Self::Reader | Self::User | Self::Admin),
            Access::User => matches!(self, Self::User | Self::Admin),
            Access::Admin => self == Self::Admin,
            Access::Agent => self == Self::Agent,
            Access::Coordinator => self == Self::Coordinator,
            // These credentials belong in the request, and the requests here are empty.
            Access::JoinToken | Access::Ticket => false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Process {
    Coordinator,
    Agent,
}

fn served_by(access: Access) -> Process {
    match access {
        Access::Reader | Access::User | Access::Admin | Access::Agent | Access::JoinToken => Process::Coordinator,
        Access::Coordinator | Access::Ticket => Process::Agent,
    }
}

/// The access of release 1's methods, by service. It is frozen, so that an edit to a `.proto` file cannot open one of
/// them to more callers unnoticed.
const RELEASED: &[(&str, Access, &str)] = &[
    ("Accounts", Access::Reader, "WhoAmI ListTokens RevokeToken ListScopes ListQuotas"),
    ("Accounts", Access::User, "SetScope"),
    ("Accounts", Access::Admin, "AddAccount SetRole ListAccounts RemoveAccount AddToken SetQuota"),
    ("Cluster", Access::Reader, "GetStatus ListTasks GetTask ListAgents"),
    ("Cluster", Access::Admin, "Check SetBandwidth RemoveAgent RemoveCoordinator AcceptClock ExportMetadata"),
    ("Data", Access::Ticket, "Upload Download ReceiveStep"),
    ("Dumps", Access::Reader, "GetBulkJob"),
    ("Dumps", Access::Admin, "SetDumpMode StartDump StartLoad ClearBulkJob"),
    ("Files", Access::Reader, "Stat ListFiles ListCollections Locate SuspectCopies"),
    ("Files", Access::User, "BeginPut PlanUpload CommitUpload Remove AddCollection SetClosed Attach Detach"),
    ("Fleet", Access::JoinToken, "Join"),
    ("Fleet", Access::Agent, "Renew Heartbeat Report NextBatch ListParts PlanLoad"),
    ("Locations", Access::Reader, "GetLocation ListLocations"),
    ("Locations", Access::Admin, "AddLocation UpdateLocation DeclareLost StartScrub RemoveLocation"),
    ("Mirrors", Access::Reader, "GetMirror ListMirrors WaitMirror"),
    ("Mirrors", Access::Admin, "AddMirror UpdateMirror RunMirror ListSnapshots PruneMirror"),
    ("Mirrors", Access::Admin, "ResolveMirror RestoreMirror RemoveMirror"),
    ("Rules", Access::Reader, "GetRule ListRules WaitRule ListSubscriptions"),
    ("Rules", Access::User, "AddRule UpdateRule RetryRule RemoveRule AddSubscription RemoveSubscription"),
    ("Worker", Access::Coordinator, "Wake Prepare Dedup Collect Scrub Inspect Inventory ListVolume Snapshot"),
    ("Worker", Access::Coordinator, "Step Prune SetAside TryRoot Dump Load"),
];

/// Sends one empty message, which is a valid request of every type.
async fn call(channel: Channel, path: String, token: Option<&String>) -> Result<(), Fault> {
    let mut grpc = tonic::client::Grpc::new(channel);
    grpc.ready().await.map_err(|error| Fault::unavailable(error.to_string()))?;
    let mut request = tonic::Request::new(futures::stream::iter([()]));
    if let Some(token) = token {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    let mut answers = grpc
        .streaming::<_, (), (), _>(request, path.parse().unwrap(), tonic_prost::ProstCodec::default())
        .await?
        .into_inner();
    answers.message().await?;
    Ok(())
}

pub fn agent_identity(cluster: &Cluster, name: &str) -> Arc<Identity> {
    let read = |file: &str| fs::read_to_string(cluster.path(&format!("agents/{name}/{file}"))).unwrap();
    Identity::new(&read("cert.pem"), &read("key.pem")).unwrap()
}

pub fn coordinator_identity(cluster: &Cluster) -> Arc<Identity> {
    let key = drover_trust::KeyPair::generate().unwrap();
    let read = |file: &str| fs::read_to_string(cluster.path(file)).unwrap();
    let authority =
        drover_trust::Authority::from_pem(&read("coordinator/ca.pem"), &read("coordinator/ca.key")).unwrap();
    let certificate =
        authority.issue(&key.public_key(), vec![drover_trust::COORDINATOR_NAME.into()], "1h".parse().unwrap());
    Identity::new(&certificate.unwrap(), &key.to_pem()).unwrap()
}

pub fn dialer(cluster: &Cluster, identity: Option<Arc<Identity>>) -> Dialer {
    Dialer::new(&Roots::from_pem(&cluster.config().ca).unwrap(), identity).unwrap()
}

pub fn agent_channel(cluster: &Cluster, dialer: &Dialer, name: &str) -> Channel {
    let _runtime = runtime().enter();
    dialer
        .agent(&drover_proto::v1::Endpoint {
            address: cluster.agent_address(name),
            tls_name: drover_trust::agent_tls_name(name),
        })
        .unwrap()
}

struct Caller {
    who: Who,
    token: Option<String>,
    identity: Option<Arc<Identity>>,
}

/// One caller of every kind. `stranger` is another cluster.
fn callers(cluster: &mut Cluster, stranger: &Cluster) -> Vec<Caller> {
    cluster.add_agent("gone", "");
    cluster.add_agent("idle", "");
    cluster.ok("agent rm gone");
    cluster.ok("account add reader --role read-only");
    cluster.ok("account add user");
    let new_token = |words: &str| cluster.ok(&format!("token add {words}")).trim().to_owned();
    let revoked = new_token("admin");
    cluster.ok(&format!("token revoke {}", &revoked[4..20]));

    let with_token = |who, token| Caller { who, token: Some(token), identity: None };
    let with_certificate = |who, identity| Caller { who, token: None, identity: Some(identity) };
    vec![
        Caller { who: Who::Nobody, token: None, identity: None },
        with_token(Who::StrangerToken, stranger.config().token),
        with_certificate(Who::StrangerAgent, agent_identity(stranger, "a1")),
        with_certificate(Who::StrangerCoordinator, coordinator_identity(stranger)),
        with_token(Who::Revoked, revoked),
        with_token(Who::Expired, new_token("admin --lifetime 1ms")),
        with_token(Who::JoinToken, new_token("--join").split('.').next().unwrap().into()),
        with_certificate(Who::RemovedAgent, agent_identity(cluster, "gone")),
        with_certificate(Who::Agent, agent_identity(cluster, "idle")),
        with_certificate(Who::Coordinator, coordinator_identity(cluster)),
        with_token(Who::Reader, new_token("reader")),
        with_token(Who::User, new_token("user")),
        with_token(Who::Admin, new_token("admin")),
    ]
}

struct Probe {
    path: String,
    /// `None` for a method that does not exist.
    access: Option<Access>,
}

/// Every method in the descriptors, and for each service one that does not exist.
fn probes() -> Vec<Probe> {
    let files = prost_types::FileDescriptorSet::decode(drover_proto::DESCRIPTORS).unwrap().file;
    let mut probes = Vec::new();
    for service in files.iter().flat_map(|file| &file.service) {
        let service_name = format!("drover.v1.{}", service.name());
        for method in &service.method {
            let path = format!("/{service_name}/{}", method.name());
            let declared =
                methods::find(&service_name, method.name()).unwrap_or_else(|| panic!("{path} has no access"));
            probes.push(Probe { path, access: Some(declared.access) });
        }
        probes.push(Probe { path: format!("/{service_name}/Unlisted"), access: None });
    }
    probes
}

/// `code` is that of the call's failure, if it failed.
fn assert_verdict(who: Who, process: Process, probe: &Probe, code: Option<Code>) {
    let context = format!("{who:?} calling {} at the {process:?} got {code:?}", probe.path);
    let refused = matches!(code, Some(Code::Unauthenticated | Code::PermissionDenied));
    if who.has_foreign_certificate() {
        // Such a certificate ends the handshake, which the caller may see only as a closed connection.
        assert!(refused || code == Some(Code::Unavailable), "{context}");
        return;
    }
    match probe.access {
        Some(access) if served_by(access) == process => assert_eq!(!refused, who.may_call(access), "{context}"),
        _ => assert_eq!(code, Some(Code::Unimplemented), "{context}"),
    }
}

#[test]
fn released_methods_keep_their_access() {
    for (service, access, names) in RELEASED {
        for name in names.split_whitespace() {
            let declared = methods::find(&format!("drover.v1.{service}"), name).map(|method| method.access);
            assert_eq!(declared, Some(*access), "{service}.{name}");
        }
    }
}

#[test]
fn every_method_gives_every_credential_the_right_verdict() {
    let mut cluster = Cluster::of(1).start();
    let stranger = Cluster::of(1).start();
    let callers = callers(&mut cluster, &stranger);
    let probes = probes();
    assert!(probes.len() > 60);

    let _runtime = runtime().enter();
    for Caller { who, token, identity } in callers {
        let dialer = dialer(&cluster, identity);
        for process in [Process::Coordinator, Process::Agent] {
            let channel = match process {
                Process::Coordinator => dialer.coordinator(&cluster.addresses[0]).unwrap(),
                Process::Agent => agent_channel(&cluster, &dialer, "a1"),
            };
            for probe in &probes {
                let result = block_on(call(channel.clone(), probe.path.clone(), token.as_ref()));
                assert_verdict(who, process, probe, result.err().map(|fault| fault.code));
            }
        }
    }
}

#[test]
fn an_unknown_method_is_unimplemented_at_a_coordinator_and_at_an_agent() {
    let cluster = Cluster::of(1).start();
    let _runtime = runtime().enter();
    let dialer = dialer(&cluster, None);
    for channel in [dialer.coordinator(&cluster.addresses[0]).unwrap(), agent_channel(&cluster, &dialer, "a1")] {
        for path in ["/drover.v1.Files/Newer", "/drover.v1.Data/Newer", "/drover.v2.Files/Stat"] {
            let fault = block_on(call(channel.clone(), path.into(), Some(&cluster.config().token))).unwrap_err();
            assert_eq!(fault.code, Code::Unimplemented, "{path}");
        }
    }
}
