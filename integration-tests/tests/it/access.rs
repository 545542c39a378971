//! Every method in the service descriptors, called with every kind of credential. A method that is missing from the
//! table here fails the test, so none can be added without a decision on who may call it.

use std::fs;

use drover_integration_tests::{Cluster, block_on, runtime};
use drover_net::{Dialer, Identity, Roots};
use drover_proto::Fault;
use prost::Message;
use tonic::{Code, transport::Channel};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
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

const READER: &str = "Stat ListFiles ListCollections Locate SuspectCopies GetRule ListRules WaitRule ListSubscriptions GetLocation \
    ListLocations WhoAmI ListTokens RevokeToken ListScopes ListQuotas GetStatus ListTasks GetTask ListAgents GetMirror ListMirrors \
    WaitMirror GetBulkJob";
const USER: &str = "BeginPut PlanUpload CommitUpload Remove AddCollection SetClosed Attach Detach AddRule UpdateRule RetryRule \
    RemoveRule AddSubscription RemoveSubscription SetScope";
const ADMIN: &str = "AddLocation UpdateLocation DeclareLost StartScrub RemoveLocation AddAccount SetRole ListAccounts RemoveAccount \
    AddToken SetQuota Check SetBandwidth RemoveAgent RemoveCoordinator AcceptClock ExportMetadata AddMirror UpdateMirror RunMirror ListSnapshots PruneMirror \
    ResolveMirror RestoreMirror RemoveMirror SetDumpMode StartDump StartLoad ClearBulkJob";
const AGENT: &str = "Renew Heartbeat Report NextBatch ListParts PlanLoad";
const COORDINATOR: &str = "Wake Prepare Dedup Collect Scrub Inspect Inventory ListVolume Snapshot Step Prune SetAside \
    TryRoot Dump Load";
/// Their credential is in the request, and these calls have none.
const TICKETED: &str = "Join Upload Download ReceiveStep";

fn may(who: Who, method: &str, at_agent: bool) -> bool {
    let listed = |list: &str| list.split_whitespace().any(|name| name == method);
    match () {
        () if listed(READER) => !at_agent && who >= Who::Reader,
        () if listed(USER) => !at_agent && who >= Who::User,
        () if listed(ADMIN) => !at_agent && who == Who::Admin,
        () if listed(AGENT) => !at_agent && who == Who::Agent,
        () if listed(COORDINATOR) => at_agent && who == Who::Coordinator,
        () if listed(TICKETED) || method == "Unlisted" => false,
        () => panic!("{method} is not in the table of who may call what"),
    }
}

/// Sends one empty message, which is a valid request of every type.
async fn call(channel: Channel, path: String, token: Option<&String>) -> Result<(), Fault> {
    let mut grpc = tonic::client::Grpc::new(channel);
    grpc.ready().await.map_err(|error| Fault::unavailable(error.to_string()))?;
    let mut request = tonic::Request::new(futures::stream::iter([()]));
    token.map(|token| request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap()));
    let mut answers = grpc
        .streaming::<_, (), (), _>(request, path.parse().unwrap(), tonic_prost::ProstCodec::default())
        .await?
        .into_inner();
    Ok(answers.message().await.map(drop)?)
}

pub fn agent_identity(cluster: &Cluster, name: &str) -> std::sync::Arc<Identity> {
    let read = |file: &str| fs::read_to_string(cluster.path(&format!("agents/{name}/{file}"))).unwrap();
    Identity::new(&read("cert.pem"), &read("key.pem")).unwrap()
}

pub fn coordinator_identity(cluster: &Cluster) -> std::sync::Arc<Identity> {
    let (key, read) =
        (drover_trust::KeyPair::generate().unwrap(), |file: &str| fs::read_to_string(cluster.path(file)).unwrap());
    let authority =
        drover_trust::Authority::from_pem(&read("coordinator/ca.pem"), &read("coordinator/ca.key")).unwrap();
    let certificate =
        authority.issue(&key.public_key(), vec![drover_trust::COORDINATOR_NAME.into()], "1h".parse().unwrap());
    Identity::new(&certificate.unwrap(), &key.to_pem()).unwrap()
}

pub fn dialer(cluster: &Cluster, identity: Option<std::sync::Arc<Identity>>) -> Dialer {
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

#[test]
fn every_method_gives_every_credential_the_right_verdict() {
    let (mut cluster, stranger) = (Cluster::of(1).start(), Cluster::of(1).start());
    ["gone", "idle"].iter().for_each(|name| cluster.add_agent(name, ""));
    ["agent rm gone", "account add reader --role read-only", "account add user"]
        .iter()
        .for_each(|words| drop(cluster.ok(words)));
    let token = |words: &str| Some(cluster.ok(&format!("token add {words}")).trim().to_owned());
    let revoked = token("admin");
    cluster.ok(&format!("token revoke {}", &revoked.as_ref().unwrap()[4..20]));
    let credentials = [
        (Who::Nobody, None, None),
        (Who::StrangerToken, Some(stranger.config().token), None),
        (Who::StrangerAgent, None, Some(agent_identity(&stranger, "a1"))),
        (Who::StrangerCoordinator, None, Some(coordinator_identity(&stranger))),
        (Who::Revoked, revoked, None),
        (Who::Expired, token("admin --lifetime 1ms"), None),
        (Who::JoinToken, token("--join").map(|token| token.split('.').next().unwrap().into()), None),
        (Who::RemovedAgent, None, Some(agent_identity(&cluster, "gone"))),
        (Who::Agent, None, Some(agent_identity(&cluster, "idle"))),
        (Who::Coordinator, None, Some(coordinator_identity(&cluster))),
        (Who::Reader, token("reader"), None),
        (Who::User, token("user"), None),
        (Who::Admin, token("admin"), None),
    ];
    let files = prost_types::FileDescriptorSet::decode(drover_proto::DESCRIPTORS).unwrap().file;
    let services = files.iter().flat_map(|file| &file.service);
    let methods: Vec<_> = services
        .flat_map(|service| {
            service.method.iter().map(|method| method.name()).chain(["Unlisted"]).map(|name| (service.name(), name))
        })
        .collect();
    assert!(methods.len() > 60);

    let _runtime = runtime().enter();
    for (who, token, identity) in credentials {
        let dialer = dialer(&cluster, identity);
        for (at_agent, channel) in [
            (false, dialer.coordinator(&cluster.addresses[0]).unwrap()),
            (true, agent_channel(&cluster, &dialer, "a1")),
        ] {
            for (service, method) in &methods {
                let code = block_on(call(channel.clone(), format!("/drover.v1.{service}/{method}"), token.as_ref()))
                    .err()
                    .map(|fault| fault.code);
                // A stranger's certificate ends the handshake, which the caller may see only as a closed connection.
                let shut_out =
                    matches!(who, Who::StrangerAgent | Who::StrangerCoordinator) && code == Some(Code::Unavailable);
                let is_offered = *method != "Unlisted" && at_agent == ["Worker", "Data"].contains(service);
                if !is_offered && !matches!(who, Who::StrangerAgent | Who::StrangerCoordinator) {
                    assert_eq!(
                        code,
                        Some(Code::Unimplemented),
                        "{who:?} calling {service}/{method}, at an agent: {at_agent}"
                    );
                    continue;
                }
                let refused = shut_out || matches!(code, Some(Code::Unauthenticated | Code::PermissionDenied));
                assert_eq!(
                    !refused,
                    may(who, method, at_agent),
                    "{who:?} calling {service}/{method}, at an agent: {at_agent}, got {code:?}"
                );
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
