//! Buckets that fail, or answer oddly, behind a proxy that makes them so.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use drover_integration_tests::{
    Cluster, DEADLINE,
    s3::{BUCKET, S3},
    s3_proxy::{Action, Call, Operation, Reply, S3Proxy},
    trees::noise,
    until,
};
use parking_lot::{Condvar, Mutex};

use crate::support::{object_keys, upload_keys};

/// A cluster with one disk, and a bucket behind a proxy. The cluster is checked before the bucket goes.
pub struct Far {
    pub cluster: Cluster,
    pub proxy: S3Proxy,
    pub s3: S3,
}

impl Far {
    /// The bucket is no location yet.
    pub fn unused(s3: S3) -> Self {
        Self { cluster: Cluster::of(1).start(), proxy: S3Proxy::start(&s3), s3 }
    }

    /// The bucket is the location `far`.
    pub fn start(s3: S3) -> Self {
        let far = Self::unused(s3);
        far.cluster.ok(&format!("location add far {}", far.proxy.flags()));
        far
    }

    /// Makes `tree` with a small file for each name, and `tree/large`, which takes three parts.
    pub fn write_tree(&self, names: &[&str]) {
        for name in names {
            self.cluster.write(&format!("tree/{name}"), noise(name, 1000));
        }
        self.cluster.write("tree/large", noise("large", 17 << 20));
    }

    fn wait_until_only_dumps_are_left(&self) {
        until("only dumps are left", || {
            let (objects, uploads) = self.s3.objects_and_uploads();
            objects.iter().all(|key| key.starts_with("dumps/")) && uploads.is_empty()
        });
    }

    /// Dumps the scope `s` below `prefix`, and reads all of the dump back.
    pub fn dump_and_verify(&self, prefix: &str) {
        let root = format!("s3://{BUCKET}/{prefix} --endpoint {}", self.proxy.endpoint());
        let id = self.cluster.field(&format!("dump start --scope s {root}"), "/id");
        until("the dump is done", || self.cluster.field("dump status", "/state") == "DONE");
        let mut verify = self.cluster.command(&format!("dump verify {root} {id}"));
        let (key_id, secret_key) = &self.s3.keys;
        verify.env("AWS_ACCESS_KEY_ID", key_id).env("AWS_SECRET_ACCESS_KEY", secret_key);
        drover_integration_tests::process::output_of(&mut verify);
    }
}

impl Drop for Far {
    fn drop(&mut self) {
        self.proxy.behave();
    }
}

/// A rule that gives `action` to the first `times` requests that are `wanted`.
fn first(
    times: usize,
    wanted: impl Fn(&Call) -> bool + Send + Sync,
    action: impl Fn() -> Action + Send + Sync,
) -> impl Fn(&mut Call) -> Action + Send + Sync {
    let seen = AtomicUsize::new(0);
    move |call| if wanted(call) && seen.fetch_add(1, SeqCst) < times { action() } else { Action::Pass }
}

#[test]
fn a_server_that_checks_signatures_takes_every_kind_of_request() {
    let far = Far::start(S3::signed());
    far.write_tree(&["plain", "a b + é", "odd 100%?#&=~*'<>.txt"]);
    far.cluster.ok("put tree s:tree --to far");
    far.cluster.assert_reads("s:tree", "tree");
    far.cluster.ok("check --deep");
    assert_eq!(object_keys(&far.s3).len(), 4);
    far.dump_and_verify("dumps");
    far.cluster.ok("rm -r s:tree");
    far.wait_until_only_dumps_are_left();
}

#[test]
fn copies_and_dumps_outlast_a_server_that_fails_a_quarter_of_all_requests() {
    let far = Far::start(S3::signed());
    far.write_tree(&["a", "b", "c", "d", "e", "f"]);
    far.proxy.misbehave(7);
    far.cluster.ok("put tree s:tree --to a1 --copies 2");
    far.cluster.wait_for_places("s:tree", "a1,far");
    far.cluster.assert_reads("s:tree --from far", "tree");
    far.dump_and_verify("dumps");
    far.cluster.ok("rm -r s:tree");
    far.wait_until_only_dumps_are_left();
}

#[test]
fn names_and_prefixes_may_be_the_codes_of_errors() {
    let far = Far::unused(S3::start());
    far.cluster.ok(&format!("location add far --s3 s3://{BUCKET}/InternalError --endpoint {}", far.proxy.endpoint()));
    far.write_tree(&["SlowDown", "NoSuchUpload"]);
    far.cluster.ok("put tree s:SlowDown --to far");
    far.cluster.assert_reads("s:SlowDown", "tree");
    far.dump_and_verify("SlowDown");
    far.cluster.ok("rm -r s:SlowDown");
    far.cluster.settle();
    assert!(object_keys(&far.s3).iter().all(|key| key.starts_with("SlowDown/")));
}

#[test]
fn an_archived_object_is_shown_as_that_and_the_rest_of_its_batch_is_read() {
    let far = Far::start(S3::start());
    let Far { cluster, s3, .. } = &far;
    for name in ["a-frozen", "b-instant", "c-plain"] {
        cluster.write(&format!("tree/{name}"), name);
    }
    cluster.ok("put tree s:tree --to far");
    let keys = object_keys(s3);
    s3.boto(&format!(
        "s3.put_object(Bucket=bucket, Key={:?}, Body=b'a-frozen', StorageClass='GLACIER')\n\
         s3.put_object(Bucket=bucket, Key={:?}, Body=b'b-instant', StorageClass='GLACIER_IR')",
        keys[0], keys[1]
    ));
    let get = cluster.run("get s:tree out");
    assert_ne!(get.code, Some(0), "{get:?}");
    assert!(get.stderr.contains("archived"), "{get:?}");
    assert!(cluster.path("out/b-instant").exists());
    assert!(cluster.path("out/c-plain").exists());
    let check = cluster.run("check");
    assert_ne!(check.code, Some(0), "{check:?}");
    assert!(format!("{check:?}").contains("archived"), "{check:?}");
    cluster.fails("location scrub far --wait", 3, "1 archived");
    assert!(cluster.ok("ls -l s:tree/a-frozen").contains("ARCHIVED"));
    cluster.settle();
    assert_eq!(object_keys(s3), keys);

    s3.boto(&format!("s3.restore_object(Bucket=bucket, Key={:?}, RestoreRequest={{'Days': 1}})", keys[0]));
    cluster.ok("location scrub far --wait");
    cluster.assert_reads("s:tree", "tree");
}

#[test]
fn objects_that_fail_stop_no_others_and_are_not_condemned() {
    let far = Far::start(S3::start());
    let Far { cluster, proxy, s3 } = &far;
    for name in ["a-denied", "b-broken", "c-good"] {
        cluster.write(&format!("tree/{name}"), name);
    }
    cluster.ok("put tree s:tree --to far");
    proxy.set_rule(|call| match call.operation {
        _ if call.key.contains("a-denied") => Action::error(403, "AccessDenied"),
        _ if call.key.contains("b-broken") => Action::error(500, "InternalError"),
        Operation::DeleteMany => Action::Answer(Reply::new(200, "<DeleteResult></DeleteResult>")),
        _ => Action::Pass,
    });
    cluster.fails("location scrub far --wait", 3, "2 that could not be checked");
    assert_eq!(cluster.places("s:tree"), "far");
    let mut get = cluster.spawn("get s:tree out");
    until("the good file is read", || cluster.path("out/c-good").exists());
    get.kill();

    cluster.ok("rm -r s:tree");
    until("the good object is deleted", || object_keys(s3).len() == 2);
    proxy.behave();
    far.wait_until_only_dumps_are_left();
}

#[test]
fn an_object_that_cannot_be_written_stops_no_others() {
    let far = Far::start(S3::start());
    far.write_tree(&["small", "tiny"]);
    far.proxy
        .set_rule(|call| if call.key.contains("large") { Action::error(403, "AccessDenied") } else { Action::Pass });
    far.cluster.ok("put tree s:tree --to a1");
    far.cluster.ok("rule add s:tree --copies 1 --on far");
    until("the small files arrive", || object_keys(&far.s3).len() == 2);
    far.proxy.behave();
    far.cluster.settle();
    assert_eq!(object_keys(&far.s3).len(), 3);
}

/// Counts the requests that have arrived, and lets them wait for more.
#[derive(Default)]
struct Arrivals {
    count: Mutex<usize>,
    changed: Condvar,
}

#[test]
fn a_large_file_in_a_batch_leaves_the_requests_parallel() {
    const AT_ONCE: usize = 8;
    let far = Far::start(S3::start());
    far.cluster.make_tree("tree", 20);
    far.cluster.write("tree/a-large", noise("large", 3 << 20));
    far.cluster.ok("put tree s:tree --to far");
    // No GET is answered until enough of them are waiting.
    let arrivals = Arc::new(Arrivals::default());
    let gate = arrivals.clone();
    far.proxy.set_rule(move |call| {
        if call.operation == Operation::Get {
            let mut count = gate.count.lock();
            *count += 1;
            gate.changed.notify_all();
            gate.changed.wait_while_for(&mut count, |count| *count < AT_ONCE, 2 * DEADLINE);
        }
        Action::Pass
    });
    let mut get = far.cluster.spawn("get s:tree out");
    until("several GETs wait at once", || *arrivals.count.lock() >= AT_ONCE);
    assert_eq!(get.exit_code(), Some(0));
    drover_integration_tests::trees::assert_same(&far.cluster.path("tree"), &far.cluster.path("out"));
}

#[test]
fn a_file_that_is_removed_while_its_upload_is_being_created_leaves_no_upload() {
    let far = Far::start(S3::start());
    let creations = || far.s3.requests(&["POST", "large", "?uploads"]);
    let gate = Arc::new(Mutex::new(()));
    let closed = gate.lock();
    let at_gate = gate.clone();
    far.proxy.set_rule(move |call| {
        if call.operation == Operation::CreateUpload {
            drop(at_gate.lock());
        }
        Action::Pass
    });
    far.write_tree(&[]);
    far.cluster.ok("put tree s:tree --to a1");
    far.cluster.ok("rule add s:tree --copies 1 --on far");
    until("the creation is on its way", || far.proxy.count(|call| call.is(Operation::CreateUpload, "large")) > 0);
    far.cluster.ok("rm -r s:tree");
    until("the deletion has been tried", || {
        let tasks = far.cluster.json("task ls");
        tasks == serde_json::json!([]) || tasks.to_string().contains("still working on the same copy")
    });
    drop(closed);
    until("the creation arrives", || creations() > 0);
    far.cluster.settle();
    assert_eq!(upload_keys(&far.s3), Vec::<String>::new());
    assert_eq!(object_keys(&far.s3), Vec::<String>::new());
}

#[test]
fn a_part_that_keeps_failing_costs_none_of_the_others() {
    let far = Far::start(S3::start());
    let Far { cluster, proxy, .. } = &far;
    far.write_tree(&[]);
    let is_part =
        |call: &Call, number: &str| call.is(Operation::PutPart, "large") && call.query["partNumber"] == number;
    // More than one attempt at the copy has retries for.
    proxy.set_rule(first(9, move |call| is_part(call, "2"), || Action::error(500, "InternalError")));
    cluster.ok("put tree s:tree --to a1 --copies 2");
    cluster.wait_for_places("s:tree", "a1,far");
    assert_eq!(proxy.count(|call| call.is(Operation::CreateUpload, "large")), 1);
    assert_eq!(proxy.count(|call| is_part(call, "1")), 1);
    cluster.assert_reads("s:tree --from far", "tree");
}

#[test]
fn a_completion_is_believed_only_if_it_happened_even_when_its_answer_is_lost() {
    let far = Far::start(S3::start());
    far.write_tree(&[]);
    let attempts = AtomicUsize::new(0);
    far.proxy.set_rule(move |call| match call.operation {
        Operation::CompleteUpload => match attempts.fetch_add(1, SeqCst) {
            0 => Action::error(200, "ServiceUnavailable"),
            1 => Action::Answer(Reply::new(200, "  \n")),
            2 => Action::LoseAnswer,
            _ => Action::error(404, "NoSuchUpload"),
        },
        _ => Action::Pass,
    });
    far.cluster.ok("put tree s:tree --to far");
    assert_eq!(far.proxy.count(|call| call.is(Operation::PutPart, "large")), 3);
    far.cluster.assert_reads("s:tree", "tree");
}

#[test]
fn a_cut_download_goes_on_even_from_a_server_that_ignores_ranges() {
    let far = Far::start(S3::start());
    far.write_tree(&["small"]);
    far.cluster.ok("put tree s:tree --to far");
    far.proxy.set_rule(|call| match call.operation {
        Operation::Get if call.headers.remove("range").is_none() => Action::CutBody,
        _ => Action::Pass,
    });
    far.cluster.assert_reads("s:tree", "tree");
    far.dump_and_verify("dumps");
}

#[test]
fn a_listing_is_retried_and_is_whole_or_an_error() {
    let far = Far::start(S3::start());
    let Far { cluster, proxy, .. } = &far;
    cluster.make_tree("tree", 3);
    cluster.ok("put tree s:tree --to far");
    let is_inventory = |call: &Call| call.operation == Operation::List && call.query["prefix"] == "top/";
    proxy.set_rule(first(1, is_inventory, || Action::error(503, "SlowDown")));
    cluster.ok("check");

    let page = |inside: &str| format!("<ListBucketResult><IsTruncated>true</IsTruncated>{inside}</ListBucketResult>");
    for (answer, cause) in [
        (page(""), "cut short"),
        (page("<NextContinuationToken>again</NextContinuationToken>"), "repeats itself"),
        ("<html><body>Please log in</body></html>".into(), "makes no sense"),
    ] {
        proxy.set_rule(move |call| {
            if !is_inventory(call) {
                return Action::Pass;
            }
            Action::Answer(Reply::new(200, answer.clone()))
        });
        let check = cluster.run("check");
        assert_ne!(check.code, Some(0), "{check:?}");
        assert!(format!("{check:?}").contains(cause), "{check:?}");
    }
}

#[test]
fn unfinished_uploads_are_found_beyond_the_first_page() {
    let far = Far::start(S3::start());
    far.write_tree(&[]);
    // The first creation leaves an upload whose id Drover never learns.
    let lose = first(1, |call| call.operation == Operation::CreateUpload, || Action::LoseAnswer);
    far.proxy.set_rule(move |call| match call.operation {
        Operation::ListUploads if !call.query.contains_key("key-marker") => Action::Answer(Reply::new(
            200,
            "<ListMultipartUploadsResult><IsTruncated>true</IsTruncated><NextKeyMarker>a</NextKeyMarker>\
             <NextUploadIdMarker>1</NextUploadIdMarker></ListMultipartUploadsResult>",
        )),
        _ => lose(call),
    });
    far.cluster.ok("put tree s:tree --to far");
    assert_eq!(far.proxy.count(|call| call.is(Operation::CreateUpload, "large")), 2);
    assert_eq!(upload_keys(&far.s3), [""; 0]);
}

#[test]
fn a_provider_without_checksums_on_parts_or_bulk_deletes_works() {
    let far = Far::unused(S3::start());
    far.proxy.set_rule(|call| match call.operation {
        Operation::PutPart if call.header("content-md5").is_empty() => Action::error(501, "NotImplemented"),
        Operation::DeleteMany => Action::error(501, "NotImplemented"),
        _ => Action::Pass,
    });
    far.cluster.ok(&format!("location add far {}", far.proxy.flags()));
    far.write_tree(&["a", "b"]);
    far.cluster.ok("put tree s:tree --to far");
    far.cluster.assert_reads("s:tree", "tree");
    far.dump_and_verify("dumps");
    far.cluster.ok("rm -r s:tree");
    far.wait_until_only_dumps_are_left();
}
