//! What a bucket's keys may do, where they come from, and whom the agent trusts.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use drover_integration_tests::{
    Cluster,
    s3::{BUCKET, S3},
    s3_proxy::{Action, Call, Operation, Reply, S3Proxy},
    until,
};

use crate::{
    buckets::Far,
    support::{object_keys, upload_keys},
};

fn denied() -> Action {
    Action::error(403, "AccessDenied")
}

/// As S3 treats keys without ListBucket: it does not even tell them that an object is missing.
fn without_listing(call: &mut Call) -> Action {
    match call.operation {
        Operation::List => denied(),
        _ => hiding_absence(call),
    }
}

fn hiding_absence(_: &mut Call) -> Action {
    Action::edit(|reply| {
        if reply.status == 404 {
            *reply = Reply::new(403, "");
        }
    })
}

/// The keys of all versions and delete markers, but for the locations' markers.
fn versions(s3: &S3) -> Vec<String> {
    let keys = s3.boto(
        "page = s3.list_object_versions(Bucket=bucket)\n\
         result = [v['Key'] for v in page.get('Versions', []) + page.get('DeleteMarkers', [])]",
    );
    let mut keys: Vec<String> = serde_json::from_value(keys).unwrap();
    keys.retain(|key| !key.contains(".drover/") || key.ends_with(".trial"));
    keys
}

fn turn_on_versioning(s3: &S3) {
    s3.boto("s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={'Status': 'Enabled'})");
}

/// Starts the agent anew with no settings but `flags`, and these variables.
fn restart(cluster: &mut Cluster, flags: &str, variables: &[(&str, &str)]) {
    cluster.agent_settings.clear();
    let mut command = cluster.agent_command("a1", flags);
    command.envs(variables.iter().copied());
    cluster.agent("a1").command = command;
    cluster.agent("a1").start();
    cluster.agent("a1").wait_for("in touch with the leader");
    cluster.wait_until_online();
}

/// Lets only requests pass that were signed with the key id `key-N`, for the `current` N.
fn check_key(call: &Call, current: &AtomicUsize) -> Action {
    let credential = format!("Credential=key-{}/", current.load(SeqCst));
    if call.header("authorization").contains(&credential) { Action::Pass } else { Action::error(400, "ExpiredToken") }
}

#[test]
fn location_add_names_a_missing_permission_and_leaves_nothing_behind() {
    let far = Far::unused(S3::start());
    for (operation, permission) in [
        (Operation::List, "s3:ListBucket "),
        (Operation::ListUploads, "s3:ListBucketMultipartUploads"),
        (Operation::Put, "s3:PutObject"),
        (Operation::Get, "s3:GetObject"),
        (Operation::Delete, "s3:DeleteObject"),
        (Operation::CreateUpload, "s3:PutObject, for multipart"),
        (Operation::PutPart, "s3:PutObject, for multipart"),
        (Operation::CompleteUpload, "s3:PutObject, for multipart"),
        (Operation::AbortUpload, "s3:AbortMultipartUpload"),
    ] {
        far.proxy.set_rule(move |call| if call.operation == operation { denied() } else { Action::Pass });
        far.cluster.fails(&format!("location add far {}", far.proxy.flags()), 1, permission);
    }
    assert_eq!(far.s3.boto("result = s3.list_objects_v2(Bucket=bucket)['KeyCount']"), 0);
    assert_eq!(upload_keys(&far.s3), [""; 0]);
}

#[test]
fn handing_a_bucket_to_an_agent_warns_of_a_missing_permission() {
    let far = Far::start(S3::start());
    far.proxy.set_rule(|call| if call.operation == Operation::Put { denied() } else { Action::Pass });
    let handed = far.cluster.run("location set far --agent a1");
    assert_eq!(handed.code, Some(0));
    assert!(handed.stderr.contains("s3:PutObject"), "{}", handed.stderr);
}

#[test]
fn keys_that_lose_the_listing_are_reported_and_a_hidden_loss_is_found_once_they_have_it_back() {
    let far = Far::start(S3::start());
    let Far { cluster, proxy, s3 } = &far;
    cluster.write("file", "content");
    cluster.ok("put file s:file --copies 2 --wait");
    proxy.set_rule(without_listing);
    s3.boto(&format!("s3.delete_object(Bucket=bucket, Key={:?})", object_keys(s3)[0]));
    assert_ne!(cluster.run("check").code, Some(0));
    until("status names the permission", || cluster.run("status").stdout.contains("s3:ListBucket"));

    proxy.set_rule(hiding_absence);
    // Either this scrub finds the loss, or the verification that the check has left waiting.
    cluster.ok("location scrub far --wait");
    until("the object is back", || object_keys(s3).len() == 1);
    until("the warning ends", || !cluster.run("status").stdout.contains("s3:ListBucket"));
    cluster.settle();
}

#[test]
fn repairs_removals_and_dumps_leave_no_versions() {
    let far = Far::start(S3::start());
    let Far { cluster, s3, .. } = &far;
    turn_on_versioning(s3);
    cluster.make_tree("tree", 3);
    cluster.ok("put tree s:tree --copies 2 --wait");
    s3.boto(&format!("s3.put_object(Bucket=bucket, Key={:?}, Body=b'bad')", object_keys(s3)[0]));
    cluster.ok("location scrub far --wait");
    until("each copy has one version", || versions(s3).len() == 3);
    cluster.settle();
    cluster.assert_reads("s:tree --from far", "tree");

    far.dump_and_verify("dumps");
    cluster.ok("rm -r s:tree");
    cluster.settle();
    let objects = object_keys(s3);
    assert!(objects.iter().all(|key| key.starts_with("dumps/")));
    assert_eq!(versions(s3), objects);
}

#[test]
fn versions_that_cannot_be_deleted_are_reported_unless_they_are_meant_to_stay() {
    let mut far = Far::unused(S3::start());
    turn_on_versioning(&far.s3);
    far.proxy.set_rule(|call| if call.query.contains_key("versionId") { denied() } else { Action::Pass });
    far.cluster.fails(&format!("location add far {}", far.proxy.flags()), 0, "s3:DeleteObjectVersion");
    far.cluster.write("file", "content");
    far.cluster.ok("put file s:file --to far");
    far.cluster.ok("rm s:file");
    far.cluster.settle();
    assert!(far.cluster.run("status").stdout.contains("frees no space"));

    far.proxy.behave();
    far.cluster.restart_agent("a1", "--set s3.keep_versions=true");
    far.cluster.wait_until_online();
    far.cluster.ok("put file s:kept --to far");
    far.cluster.ok("rm s:kept");
    far.cluster.settle();
    assert_eq!(versions(&far.s3).iter().filter(|key| key.contains("kept")).count(), 2);
    assert!(!far.cluster.run("status").stdout.contains("frees no space"));
}

#[test]
fn a_wrong_clock_is_named_and_the_keys_are_not_blamed() {
    let far = Far::start(S3::start());
    far.proxy.set_rule(|_| Action::error(403, "RequestTimeTooSkewed"));
    far.cluster.fails(&format!("location add other {}", far.proxy.flags()), 1, "this host's clock");
    until("status names the clock", || far.cluster.run("status").stdout.contains("this host's clock"));
}

#[test]
fn a_profile_that_is_rewritten_takes_effect_without_a_restart() {
    let mut far = Far::unused(S3::start());
    let current = Arc::new(AtomicUsize::new(0));
    let accepted = current.clone();
    far.proxy.set_rule(move |call| check_key(call, &accepted));
    let write_profiles = |cluster: &Cluster| {
        let number = current.fetch_add(1, SeqCst) + 1;
        let keys = format!("aws_access_key_id = key-{number}\naws_secret_access_key = s\naws_session_token = t");
        cluster.write(".aws/credentials", format!("[default]\n{keys}\n[work]\n{keys}\n"));
    };
    write_profiles(&far.cluster);
    restart(&mut far.cluster, "", &[]);
    far.cluster.fails(&format!("location add far {}", far.proxy.flags()), 1, "it has no S3 keys");

    restart(&mut far.cluster, "", &[("AWS_PROFILE", "work")]);
    far.cluster.ok(&format!("location add far {}", far.proxy.flags()));
    far.cluster.write("file", "content");
    far.cluster.ok("put file s:file --to far");
    write_profiles(&far.cluster);
    far.cluster.assert_reads("s:file", "file");
    far.cluster.ok(&format!("dump start --scope s s3://{BUCKET}/dumps --wait"));

    restart(&mut far.cluster, "--set s3.far.profile=work", &[("AWS_PROFILE", "absent")]);
    far.cluster.assert_reads("s:file", "file");
    far.cluster.fails(&format!("location add other {}", far.proxy.flags()), 1, "absent is in neither");
}

/// Stands for STS, a container's endpoint and the instance metadata service, and checks what each is sent.
fn issue_keys(call: &Call, number: usize) -> Option<Reply> {
    let end = "2999-01-01T00:00:00Z";
    let json = format!(r#"{{"AccessKeyId":"key-{number}","SecretAccessKey":"s","Token":"t","Expiration":"{end}"}}"#);
    let xml = |action: &str| {
        format!(
            "<{action}Response><{action}Result><Credentials><AccessKeyId>key-{number}</AccessKeyId>\
             <SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>{end}</Expiration>\
             </Credentials></{action}Result></{action}Response>"
        )
    };
    let form = String::from_utf8_lossy(&call.body);
    let has_token = call.header("x-aws-ec2-metadata-token") == "proof";
    let body = match call.uri.path() {
        "/sts" if form.contains("WebIdentityToken=proof&") => xml("AssumeRoleWithWebIdentity"),
        "/sts" if call.header("authorization").contains("Credential=from-process/") => xml("AssumeRole"),
        "/container" if call.header("authorization") == "proof" => json,
        "/latest/api/token" => "proof".into(),
        "/latest/meta-data/iam/security-credentials/" if has_token => "role".into(),
        "/latest/meta-data/iam/security-credentials/role" if has_token => json,
        _ => return None,
    };
    Some(Reply::new(200, body))
}

/// One way to tell an agent where its keys come from.
struct KeySource<'a> {
    flags: &'a str,
    variables: &'a [(&'a str, &'a str)],
}

#[test]
fn roles_give_keys_and_renew_them_and_the_metadata_service_is_asked_only_on_request() {
    let mut far = Far::unused(S3::start());
    let current = Arc::new(AtomicUsize::new(0));
    let accepted = current.clone();
    far.proxy.set_rule(move |call| match issue_keys(call, accepted.load(SeqCst)) {
        Some(reply) => Action::Answer(reply),
        None => check_key(call, &accepted),
    });
    let endpoint = far.proxy.endpoint();
    let sts = format!("{endpoint}/sts");
    let container = format!("{endpoint}/container");
    let mocks = [("AWS_ENDPOINT_URL_STS", &*sts), ("AWS_EC2_METADATA_SERVICE_ENDPOINT", &endpoint)];
    far.cluster.write("token", "proof\n");
    far.cluster.write("keys.json", r#"{"Version":1,"AccessKeyId":"from-process","SecretAccessKey":"s"}"#);
    far.cluster.write(
        ".aws/config",
        "[profile role]\nrole_arn = arn\nsource_profile = base\n[profile base]\ncredential_process = cat keys.json\n",
    );
    far.cluster.write("file", "content");
    restart(&mut far.cluster, "", &mocks);
    far.cluster.fails(&format!("location add far {}", far.proxy.flags()), 1, "it has no S3 keys");
    assert_eq!(far.proxy.count(|_| true), 0);

    let sources = [
        KeySource { flags: "", variables: &[("AWS_WEB_IDENTITY_TOKEN_FILE", "token"), ("AWS_ROLE_ARN", "arn")] },
        KeySource {
            flags: "",
            variables: &[
                ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &container),
                ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "proof"),
            ],
        },
        KeySource { flags: "--set s3.profile=role", variables: &[] },
        KeySource { flags: "--set s3.instance_credentials=true", variables: &[] },
    ];
    for (number, KeySource { flags, variables }) in sources.into_iter().enumerate() {
        restart(&mut far.cluster, flags, &[&mocks, variables].concat());
        far.cluster.ok(&format!("location add far{number} {}", far.proxy.flags()));
        far.cluster.ok(&format!("put file s:{number} --to far{number}"));
        current.fetch_add(1, SeqCst);
        far.cluster.assert_reads(&format!("s:{number}"), "file");
    }
}

#[test]
fn a_private_ca_is_trusted_once_it_is_named() {
    let s3 = S3::signed();
    let (proxy, ca) = S3Proxy::start_with_private_ca(&s3);
    let mut cluster = Cluster::of(1).start();
    cluster.write("private.pem", ca);
    cluster.write("file", "content");
    cluster.fails(&format!("location add far {}", proxy.flags()), 1, "s3.ca_bundle");
    cluster.restart_agent("a1", "--set s3.ca_bundle=private.pem");
    cluster.ok(&format!("location add far {}", proxy.flags()));
    cluster.ok("put file s:file --to far");

    let (key_id, secret_key) = &s3.keys;
    let variables = [
        ("AWS_ACCESS_KEY_ID", key_id.as_str()),
        ("AWS_SECRET_ACCESS_KEY", secret_key),
        ("AWS_CA_BUNDLE", "private.pem"),
    ];
    restart(&mut cluster, "", &variables);
    cluster.assert_reads("s:file", "file");
    cluster.ok(&format!("dump start --scope s s3://{BUCKET}/dumps --wait"));
}

#[test]
fn a_plain_endpoint_needs_no_system_roots() {
    let mut far = Far::unused(S3::signed());
    far.cluster.write("no-roots/none.pem", "");
    let (key_id, secret_key) = &far.s3.keys;
    let variables = [
        ("AWS_ACCESS_KEY_ID", key_id.as_str()),
        ("AWS_SECRET_ACCESS_KEY", secret_key),
        ("SSL_CERT_FILE", "no-roots/none.pem"),
        ("SSL_CERT_DIR", "no-roots"),
    ];
    restart(&mut far.cluster, "", &variables);
    far.cluster.ok(&format!("location add far {}", far.proxy.flags()));
    let secure = far.proxy.flags().replace("http://", "https://");
    far.cluster.fails(&format!("location add secure {secure}"), 1, "install ca-certificates");
}
