//! Tickets, joining, scopes, paths, certificates and secrets.

use std::{
    fs,
    os::unix::fs::{MetadataExt, symlink},
};

use bytes::Bytes;
use drover_integration_tests::{
    Cluster, block_on,
    cluster::Ran,
    etcd::Etcd,
    eventually,
    process::{Process, output_of},
    trees::{self, noise},
    until,
};
use drover_proto::{
    Algorithm, Digest, Result,
    v1::{data_client::DataClient, upload_request::Step, *},
};
use drover_trust::{Authority, KeyPair};
use tonic::Code;

use crate::{
    access::{agent_channel, dialer},
    support::{largest_content, rows},
};

fn download(cluster: &Cluster, agent: &str, ticket: &Bytes, items: Vec<Want>) -> Result<Vec<Piece>> {
    let mut data = DataClient::new(agent_channel(cluster, &dialer(cluster, None), agent));
    block_on(async {
        let request = DownloadRequest { ticket: ticket.clone(), items, ..Default::default() };
        let mut frames = data.download(request).await?.into_inner();
        Ok(frames.message().await?.unwrap().pieces)
    })
}

fn upload(cluster: &Cluster, ticket: &Bytes, simple: bool, then: Vec<Step>) -> Result<upload_response::Stored> {
    let mut data = DataClient::new(agent_channel(cluster, &dialer(cluster, None), "a1"));
    let steps =
        [Step::Open(upload_request::Open { ticket: ticket.clone(), simple, blocks: false })].into_iter().chain(then);
    block_on(async {
        let requests = futures::stream::iter(steps.map(|step| UploadRequest { step: Some(step) }));
        let mut answers = data.upload(requests).await?.into_inner();
        loop {
            if let Some(upload_response::Step::Stored(stored)) = answers.message().await?.unwrap().step {
                return Ok(stored);
            }
        }
    })
}

fn pieces(data: &[u8]) -> Step {
    Step::Pieces(upload_request::Pieces {
        pieces: vec![Piece { index: 0, data: data.to_vec().into(), ..Piece::default() }],
    })
}

fn spec(name: &'static str, content: &[u8]) -> FileSpec {
    FileSpec {
        name: name.into(),
        size: content.len() as u64,
        digest: Digest::of(Algorithm::Blake3, content).to_wire(),
        ..FileSpec::default()
    }
}

fn upload_ticket(cluster: &Cluster, file: &FileSpec) -> Bytes {
    let request = PlanUploadRequest { files: vec![file.clone()], to: "a1".into(), ..Default::default() };
    block_on(cluster.client().plan_upload(request)).unwrap().targets.remove(0).ticket
}

fn read_ticket(cluster: &Cluster, name: &'static str) -> Bytes {
    let request = LocateRequest { names: vec![name.into()], from: "a1".into(), ..Default::default() };
    block_on(cluster.client().locate(request)).unwrap().sources.remove(0).ticket
}

fn code<T>(result: Result<T>) -> Code {
    match result {
        Ok(_) => Code::Ok,
        Err(fault) => fault.code,
    }
}

#[test]
fn a_ticket_works_only_for_its_files_its_agent_its_direction_and_its_time() {
    let cluster = Cluster::of(2).set("ticket.lifetime=4s").start();
    cluster.write("file", "content");
    cluster.ok("put file s:file --copies 2 --wait");
    let reading = read_ticket(&cluster, "s:file");
    let writing = upload_ticket(&cluster, &spec("s:new", b"new"));
    assert_eq!(download(&cluster, "a1", &reading, Vec::new()).unwrap()[0].data, "content");
    let mut altered = reading.to_vec();
    altered[10] ^= 1;
    assert_eq!(code(download(&cluster, "a1", &altered.into(), Vec::new())), Code::Unauthenticated);
    assert_eq!(code(download(&cluster, "a2", &reading, Vec::new())), Code::Unauthenticated);
    assert_eq!(
        code(download(&cluster, "a1", &reading, vec![Want { index: 1, ..Want::default() }])),
        Code::PermissionDenied
    );
    assert_eq!(code(download(&cluster, "a1", &writing, Vec::new())), Code::PermissionDenied);
    assert_eq!(code(upload(&cluster, &reading, true, vec![pieces(b"changed")])), Code::PermissionDenied);
    assert_eq!(upload(&cluster, &writing, true, vec![pieces(b"bad")]).unwrap().problems.len(), 1);
    let as_receipt =
        CommitUploadRequest { files: vec![spec("s:new", b"new")], receipts: vec![writing], ..Default::default() };
    assert_eq!(code(block_on(cluster.client().commit_upload(as_receipt))), Code::InvalidArgument);
    let refusal = eventually("it expires", || download(&cluster, "a1", &reading, Vec::new()).err());
    assert!(refusal.message.contains("expired"));
}

#[test]
fn a_caller_that_does_not_verify_gets_no_bad_byte() {
    let cluster = Cluster::of(1).start();
    cluster.write("file", noise("file", 3 << 20));
    cluster.ok("put file s:file");
    let content = &largest_content(&cluster.store("a1"));
    trees::flip_bit(content, (3 << 20) - 1);
    let first = download(&cluster, "a1", &read_ticket(&cluster, "s:file"), Vec::new()).unwrap().remove(0);
    assert!(first.data.is_empty());
    assert_eq!(first.problem.unwrap().code, Code::DataLoss as i32);
    trees::flip_bit(content, (3 << 20) - 1);
}

#[test]
fn knowing_a_digest_gives_no_link_to_the_content() {
    let cluster = Cluster::of(1).start();
    for size in [100, 300_000] {
        let secret = noise("secret", size);
        cluster.write("secret", &secret);
        cluster.ok("put secret s:secret");
        let claim = spec("s:stolen", &secret);
        let ticket = upload_ticket(&cluster, &claim);
        let proofs = vec![upload_request::Proof { index: 0, hash: claim.digest.slice(1..) }];
        let stored = upload(&cluster, &ticket, false, vec![Step::Proofs(upload_request::Proofs { proofs })]).unwrap();
        assert_eq!(stored.problems.len(), 1);
        for receipts in [vec![stored.receipt], Vec::new()] {
            let request = CommitUploadRequest { files: vec![claim.clone()], receipts, ..Default::default() };
            assert_eq!(block_on(cluster.client().commit_upload(request)).unwrap().refused.len(), 1);
        }
        cluster.fails("get s:stolen -", 1, "there is no file");
    }
}

#[test]
fn a_repeated_request_gets_its_first_answer_and_changes_nothing() {
    let mut cluster = Cluster::of(1).start();
    cluster.write("file", "content");
    cluster.ok("put file s:file");
    let remove = |cluster: &Cluster| {
        let mut request = tonic::Request::new(RemoveRequest { names: vec!["s:file".into()], ..Default::default() });
        request.metadata_mut().insert("authorization", format!("Bearer {}", cluster.config().token).parse().unwrap());
        request.metadata_mut().insert(drover_proto::REQUEST_ID, "the same".parse().unwrap());
        block_on(async {
            let channel = dialer(cluster, None).coordinator(&cluster.addresses[0]).unwrap();
            files_client::FilesClient::new(channel).remove(request).await
        })
    };
    assert_eq!(remove(&cluster).unwrap().get_ref().files, 1);
    cluster.coordinators[0].start();
    cluster.ok("put file s:file");
    assert_eq!(remove(&cluster).unwrap().get_ref().files, 1);
    cluster.assert_reads("s:file", "file");
}

#[test]
fn a_join_token_works_once_in_time_and_only_with_its_own_cluster() {
    let cluster = Cluster::of(1).start();
    let stranger = Cluster::of(0).start();
    let join = |name: &str, token: &str| Ran::of(&mut cluster.agent_command(name, &format!("--join {token}")));
    let token = cluster.ok("token add --join");
    let mut first =
        Process::started(cluster.agent_command("first", &format!("--join {token}")), cluster.path("first.log"));
    first.wait_for("in touch with the leader");
    assert!(join("second", &token).stderr.contains("the join token has been used"));
    assert!(join("third", &cluster.ok("token add --join --lifetime 1ms")).stderr.contains("expired"));
    assert!(join("fourth", &stranger.ok("token add --join")).stderr.contains("invalid peer certificate"));
    assert!(join("A1", &cluster.ok("token add --join")).stderr.contains("there is already an agent a1"));

    cluster.ok("agent rm first");
    first.wait_for("it was removed");
    first.start();
    assert_eq!(first.exit_code(), Some(1));
    assert!(first.output().contains("revoked"));
    assert_eq!(rows(&cluster, "agent ls").len(), 1);
}

#[test]
fn a_user_writes_only_in_its_scopes_and_changes_only_its_rules() {
    let cluster = Cluster::of(1).start();
    cluster.write("file", "content");
    for name in ["one", "two"] {
        cluster.ok(&format!("account add {name}"));
        cluster.ok(&format!("token add {name} --write {name}.toml"));
    }
    let rule = cluster.field("put file mine:file --copies 1 --config one.toml", "/rule");
    for words in
        ["put file mine:other", "rm mine:file", "dataset add mine:set", "rule add mine:file --copies 1 --locked"]
    {
        cluster.fails(&format!("{words} --config two.toml"), 1, "two may not write in the scope mine");
    }
    for words in [&format!("rule rm {rule}"), &format!("rule update {rule} --copies 2"), "scope set mine --grant two"] {
        cluster.fails(&format!("{words} --config two.toml"), 1, "belongs to one");
    }
    // Neither its closed dataset nor its locked rule can hold another's file hostage.
    for words in [
        "dataset add theirs:set",
        "attach theirs:set mine:file",
        "dataset close theirs:set",
        "rule add theirs:set --copies 1 --locked",
    ] {
        cluster.ok(&format!("{words} --config two.toml"));
    }
    cluster.ok("rm mine:file --config one.toml");
    cluster.ok("scope set mine --grant two --config one.toml");
    cluster.ok("put file mine:other --config two.toml");
    assert_eq!(rows(&cluster, "token ls --config two.toml").len(), 1);
    assert!(cluster.coordinators[0].output().contains("CommitUpload: 1 names from mine:other account=\"two\""));
    cluster.fails("account set admin --role user", 1, "no admin");
}

#[test]
fn an_agent_keeps_to_the_paths_that_it_was_allowed() {
    let mut cluster = Cluster::of(0).start();
    for dir in ["allowed/real", "outside"] {
        fs::create_dir_all(cluster.path(dir)).unwrap();
    }
    symlink(cluster.path("outside"), cluster.path("allowed/door")).unwrap();
    cluster.add_agent("a1", "--allow allowed");
    let add = |path: &str| format!("location add here --agent a1 --path {}", cluster.path(path).display());
    for path in ["outside/x", "allowed/../outside/x", "allowed/door/x", "allowed-not/x"] {
        cluster.fails(&add(path), 1, "--allow");
    }
    cluster.fails(&add("allowed/new/../../outside"), 2, "..");
    assert_eq!(trees::walk(&cluster.path("outside")).len(), 1);

    cluster.ok(&add("allowed/real/store"));
    fs::rename(cluster.path("allowed/real"), cluster.path("outside/real")).unwrap();
    symlink(cluster.path("outside/real"), cluster.path("allowed/real")).unwrap();
    until("the swap is noticed", || cluster.ok("status").contains("outside what the agent may touch"));
    cluster.ok("location rm here");
}

#[test]
fn certificates_are_renewed_unaided() {
    let mut cluster = Cluster::of(2).set("tls.lifetime=6s").start();
    let first =
        drover_trust::Certificate::from_pem(&fs::read_to_string(cluster.path("agents/a2/cert.pem")).unwrap()).unwrap();
    until("the first certificates have expired", || drover_proto::units::Time::now().0 > first.not_after.0 + 1000);
    cluster.make_tree("tree", 5);
    cluster.ok("put tree s:tree --copies 2 --wait");
    cluster.restart_agent("a2", "");
}

/// Writes `cert.pem` and `key.pem` in `dir`.
pub fn certify(authority: &Authority, dir: &std::path::Path, name: &str) {
    certify_for(authority, dir, name, "1d");
}

pub fn certify_for(authority: &Authority, dir: &std::path::Path, name: &str, lifetime: &str) {
    let key = KeyPair::generate().unwrap();
    let certificate = authority.issue(&key.public_key(), vec![name.into()], lifetime.parse().unwrap()).unwrap();
    trees::write(&dir.join("cert.pem"), certificate);
    trees::write(&dir.join("key.pem"), key.to_pem());
}

#[test]
fn operators_can_bring_their_own_certificates() {
    let (ca, key) = Authority::generate("the operator's").unwrap();
    let authority = Authority::from_pem(&ca, &key).unwrap();
    let mut cluster = Cluster::of(0).start();
    cluster.coordinators[0].kill();
    fs::remove_dir_all(cluster.path("coordinator")).unwrap();
    cluster.write("ca.pem", ca);
    cluster.ok(&format!("init --dir coordinator --ca ca.pem --coordinator {}", cluster.addresses[0]));
    certify(&authority, &cluster.path("coordinator"), "coordinator.drover");
    certify(&authority, &cluster.path("agents/a1"), "a1.agent.drover");
    cluster.coordinators[0].start();
    cluster.add_agent("a1", "");
    cluster.ok(&format!("location add a1 --agent a1 --path {}", cluster.store("a1").display()));
    cluster.ok("put ca.pem s:file");
    assert!(!cluster.path("coordinator/ca.key").exists());
}

#[test]
fn etcd_is_reached_with_tls_and_a_password() {
    let dir = tempfile::tempdir().unwrap();
    let host = drover_integration_tests::loopback();
    let (ca, key) = Authority::generate("etcd").unwrap();
    certify(&Authority::from_pem(&ca, &key).unwrap(), dir.path(), &host);
    trees::write(&dir.path().join("ca.pem"), ca);
    let [ca, cert, key] =
        ["ca", "cert", "key"].map(|name| dir.path().join(format!("{name}.pem")).display().to_string());
    let flags = [
        format!("--cert-file={cert}"),
        format!("--key-file={key}"),
        format!("--trusted-ca-file={ca}"),
        "--client-cert-auth".into(),
        "--bcrypt-cost=4".into(),
    ];
    let etcd = Etcd::with(1, &host, "https", &flags);
    let ctl = |words: &str| etcd.ctl(&format!("--cacert={ca} --cert={cert} --key={key} {words}"));
    until("etcd is healthy", || ctl("endpoint health").output().unwrap().status.success());
    for words in [
        "user add root:r",
        "user add drover:hunter2",
        "role add drover",
        "role grant-permission drover --prefix readwrite /drover/",
        "user grant-role drover drover",
        "auth enable",
    ] {
        output_of(&mut ctl(words));
    }

    let settings =
        [format!("etcd.ca={ca}"), format!("etcd.cert={cert}"), format!("etcd.key={key}"), "etcd.user=drover".into()];
    let url = etcd.urls[0].clone();
    let mut builder = Cluster::of(1);
    builder.etcd = Some(etcd);
    for setting in &settings {
        builder = builder.set(setting);
    }
    let cluster = builder.set("etcd.password=hunter2").start();
    cluster.make_tree("tree", 5);
    cluster.ok("put tree s:tree");
    let wrong = format!(
        "coordinator --dir coordinator --listen 127.0.0.1:0 --etcd {url} --set {} --set etcd.password=wrong",
        settings.join(" --set ")
    );
    cluster.fails(&wrong, 2, "invalid user ID or password");
    assert!(!cluster.coordinators[0].output().contains("hunter2"));
}

#[test]
fn secrets_are_in_private_files_and_nowhere_else() {
    let mut cluster = Cluster::of(0).start();
    cluster.coordinators[0].command.env("DROVER_LOG", "debug");
    cluster.coordinators[0].start();
    let join = cluster.ok("token add --join").trim().to_owned();
    let mut command = cluster.agent_command("a1", "");
    command.env("DROVER_JOIN", &join).env("DROVER_LOG", "debug");
    let mut agent = Process::started(command, cluster.path("a1.log"));
    agent.wait_for("ready");
    cluster.agents.insert("a1".into(), agent);
    cluster.ok(&format!("location add a1 --agent a1 --path {}", cluster.store("a1").display()));
    let closed = format!("http://{}:1", cluster.host);
    let mut shown =
        cluster.fails(&format!("location add far --s3 s3://bucket --endpoint {closed}"), 1, "refused").stderr;
    shown += &cluster.fails("location add far --s3 s3://id:test-secret-key@bucket", 2, "cannot hold keys").stderr;
    cluster.ok("put a1.log s:file");
    cluster.ok("meta export export");
    for words in ["token ls", "agent ls", "location ls", "status", "account ls"] {
        shown += &cluster.json(words).to_string();
    }
    shown += &cluster.coordinators[0].output();
    shown += &cluster.agent("a1").output();
    for file in ["export", "coordinator/metadata.redb"] {
        shown += &String::from_utf8_lossy(&fs::read(cluster.path(file)).unwrap());
    }
    for secret in [&cluster.config().token[21..], &join[21..64], "test-secret-key", "PRIVATE KEY"] {
        assert!(!shown.contains(secret), "{secret}");
    }
    for file in [
        "coordinator/ca.key",
        "coordinator/client.toml",
        "coordinator/metadata.redb",
        "agents/a1/key.pem",
        ".config/drover/client.toml",
        "export",
    ] {
        assert_eq!(fs::metadata(cluster.path(file)).unwrap().mode() & 0o777, 0o600, "{file}");
    }
}

#[test]
fn requests_past_a_limit_are_refused_with_the_limit() {
    let cluster = Cluster::of(0).start();
    let client = cluster.client();
    let long_expression = "a|".repeat(9000);
    let refusals = block_on(async {
        [
            client.list_rules(ListRulesRequest { page_size: 10_001, ..Default::default() }).await.err(),
            client.locate(LocateRequest { names: vec!["s:x".into(); 4097], ..Default::default() }).await.err(),
            client.stat(StatRequest { name: vec![b'x'; 4097].into() }).await.err(),
            client.stat(StatRequest { name: vec![b'x'; 33 << 20].into() }).await.err(),
            client
                .list_locations(ListLocationsRequest { expression: long_expression, ..Default::default() })
                .await
                .err(),
        ]
    });
    for refusal in &refusals {
        assert!(refusal.as_ref().is_some_and(|fault| fault.message.contains("limit")), "{refusals:?}");
    }
}
