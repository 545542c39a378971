//! S3 locations, and landing places that empty themselves.

use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt};

use drover_integration_tests::{
    Cluster,
    cluster::Builder,
    eventually,
    proxy::Link,
    s3::S3,
    trees::{self, noise},
    until,
};

use crate::support::{object_keys, rows};

/// A transient location on a1, and the buckets `east` and `west`. The cluster is checked before they go.
struct Clouds {
    cluster: Cluster,
    east: S3,
    west: S3,
}

const LAND: &str = "--to landing --copies 2 --on east|west --prefer west";

impl Clouds {
    fn start(builder: Builder) -> Self {
        let (east, west) = std::thread::scope(|scope| {
            let east = scope.spawn(S3::start);
            let west = S3::start();
            (east.join().unwrap(), west)
        });
        let mut cluster = builder.start();
        cluster.add_agent("a1", "");
        cluster
            .ok(&format!("location add landing --agent a1 --path {} --transient", cluster.store("landing").display()));
        cluster.ok(&format!("location add east {}", east.flags()));
        cluster.ok(&format!("location add west {}", west.flags()));
        Self { cluster, east, west }
    }

    #[track_caller]
    fn wait_until_landing_is_empty(&self) {
        until("the landing store is empty", || trees::is_empty_store(&self.cluster.store("landing")));
        self.cluster.settle();
    }

    /// Expects this many objects in each bucket, and no unfinished upload.
    #[track_caller]
    fn assert_objects(&self, count: usize) {
        for (objects, uploads) in [&self.east, &self.west].map(S3::objects_and_uploads) {
            assert_eq!(objects.len(), count, "{objects:?} {uploads:?}");
            assert!(uploads.is_empty(), "{objects:?} {uploads:?}");
        }
    }

    fn crash_at(&mut self, point: &str) {
        self.cluster.agent("a1").command.env("DROVER_CRASH_AT", point);
        self.cluster.agent("a1").start();
        self.cluster.agent("a1").wait_for("in touch");
    }

    fn recover(&mut self) {
        assert_eq!(self.cluster.agent("a1").exit_code(), None);
        self.cluster.restart_agent("a1", "");
    }
}

#[test]
fn a_tree_reaches_both_buckets_without_being_read_from_either_and_leaves_the_landing_store() {
    let clouds = Clouds::start(Cluster::of(0).set("gc.grace=30d"));
    let Clouds { cluster, east, west } = &clouds;
    cluster.make_tree("tree", 20);
    cluster.write("tree/multipart", noise("multipart", 21 << 20));
    cluster.write("tree/empty", "");
    trees::write(&cluster.path("tree").join(OsStr::from_bytes(b"odd 100%\n\xff?#+&<>.txt")), "odd");
    cluster.ok(&format!("put tree s:tree {LAND} --wait"));
    clouds.wait_until_landing_is_empty();
    assert_eq!(east.data_reads(), 0);
    assert_eq!(west.data_reads(), 0);
    assert_eq!(west.requests(&["partNumber"]), 3);
    for row in rows(cluster, "ls s:tree") {
        assert_eq!(row["primary"], "west");
        assert_eq!(row["locations"], serde_json::json!(["east", "west"]));
    }
    clouds.assert_objects(23);

    for (at, s3) in [east, west].into_iter().enumerate() {
        let url = cluster.field("ls s:tree/multipart", &format!("/0/urls/{at}"));
        let key = url.strip_prefix("s3://bucket/").unwrap();
        assert!(key.starts_with("top/s/tree/multipart@"), "{key}");
        s3.boto(&format!(
            "open({:?}, 'wb').write(s3.get_object(Bucket=bucket, Key={key:?})['Body'].read())",
            cluster.path("direct")
        ));
        assert!(fs::read(cluster.path("direct")).unwrap() == noise("multipart", 21 << 20));
    }
    cluster.assert_reads("s:tree", "tree");
    assert_eq!(east.data_reads(), 1);
    assert_eq!(west.data_reads(), 24);
    cluster.ok("location set east --read-cost 1");
    cluster.assert_reads("s:tree", "tree");
    assert_eq!(east.data_reads(), 24);
    assert_eq!(west.data_reads(), 24);
    cluster.ok("rm -r s:tree --purge");
    cluster.settle();
    clouds.assert_objects(0);
}

#[test]
fn with_one_bucket_down_nothing_is_collected_everything_reads_and_it_completes_unaided() {
    let clouds = Clouds::start(Cluster::of(0));
    let Clouds { cluster, east, west } = &clouds;
    cluster.make_tree("tree", 20);
    west.proxy.set(Link::Refused);
    let rule = cluster.field(&format!("put tree s:tree {LAND}"), "/rule");
    cluster.wait_for_places("s:tree", "east,landing");
    until("the rule says why it waits", || cluster.field(&format!("rule show {rule}"), "/state") == "STUCK");
    assert!(cluster.ok("status").contains("location west: S3"));
    for flags in ["", "--from west"] {
        cluster.assert_reads(&format!("s:tree {flags}"), "tree");
    }
    assert_eq!(east.data_reads(), 0);
    cluster.assert_reads("s:tree --from east", "tree");
    assert_eq!(cluster.places("s:tree"), "east,landing");
    west.proxy.set(Link::Open);
    clouds.wait_until_landing_is_empty();
    assert_eq!(cluster.places("s:tree"), "east,west");
    assert_eq!(east.data_reads(), 20);
    cluster.assert_reads("s:tree --from west", "tree");
}

/// The agent dies in the copy, before its report, and in the collection. The coordinator dies on either side of each
/// commit from the dispatch to the end of the collection, among them the one that holds the status and the transition.
#[test]
fn a_kill_between_any_two_steps_loses_and_leaks_nothing() {
    let mut clouds = Clouds::start(Cluster::of(0));
    let at_agent =
        ["s3.stored", "task.done", "task.done@2", "store.forgotten", "store.unlinked", "store.settled", "task.done@3"];
    let at_coordinator = (2..=6).flat_map(|nth| [format!("commit.before@{nth}"), format!("commit.after@{nth}")]);
    let points: Vec<_> = at_agent.map(String::from).into_iter().chain(at_coordinator).collect();
    for (number, point) in points.iter().enumerate() {
        clouds.cluster.write(&format!("all/{number}"), noise(point, 200_000));
        clouds.cluster.ok(&format!("put all/{number} s:all/{number} --to landing"));
        if point.starts_with("commit") {
            clouds.cluster.coordinators[0].command.env("DROVER_CRASH_AT", point);
            clouds.cluster.coordinators[0].start();
            clouds.cluster.wait_until_online();
        } else {
            clouds.crash_at(point);
        }
        let mut adding = clouds.cluster.spawn(&format!("rule add s:all/{number} --copies 2 --on east|west"));
        if point.starts_with("commit") {
            // Changes that come together share a commit, so the work may be over in fewer. Others then make up for them.
            let status = eventually(point, || {
                if trees::is_empty_store(&clouds.cluster.store("landing")) {
                    clouds.cluster.run(&format!("location set east --attr n={} --timeout 1s", rand::random::<u32>()));
                }
                clouds.cluster.coordinators[0].ended()
            });
            assert_eq!(status.code(), None);
            clouds.cluster.coordinators[0].command.env_remove("DROVER_CRASH_AT");
            clouds.cluster.coordinators[0].start();
        } else {
            clouds.recover();
        }
        assert_eq!(adding.exit_code(), Some(0), "{point}");
        clouds.wait_until_landing_is_empty();
        assert_eq!(clouds.cluster.places("s:all"), "east,west", "{point}");
    }
    clouds.assert_objects(points.len());
    assert_eq!(clouds.east.data_reads(), 0);
    assert_eq!(clouds.west.data_reads(), 0);
}

#[test]
fn a_file_that_is_removed_or_overwritten_while_pending_never_turns_up() {
    let clouds = Clouds::start(Cluster::of(0));
    let Clouds { cluster, east, west } = &clouds;
    cluster.ok("location pause west");
    for name in ["removed", "overwritten"] {
        cluster.write(&format!("tree/{name}"), noise(name, 20 << 20));
    }
    east.proxy.stall_after(10 << 20, || cluster.ok(&format!("put tree s:tree {LAND}")));
    fs::remove_file(cluster.path("tree/removed")).unwrap();
    cluster.write("tree/overwritten", "the new version");
    cluster.ok("put tree s:tree --to landing --delete");
    assert!(!cluster.places("s:tree").contains("west"));
    assert_eq!(object_keys(west).len(), 0);
    east.proxy.set(Link::Open);
    cluster.ok("location resume west");
    clouds.wait_until_landing_is_empty();
    clouds.assert_objects(1);
    for from in ["east", "west"] {
        cluster.assert_reads(&format!("s:tree --from {from}"), "tree");
    }
}

#[test]
fn an_interrupted_multipart_upload_is_resumed_or_aborted_and_others_are_left_alone() {
    let mut clouds = Clouds::start(Cluster::of(0));
    clouds.east.boto("s3.create_multipart_upload(Bucket=bucket, Key='top/s/somebody-elses')");
    clouds.cluster.write("large", noise("large", 120 << 20));
    clouds.crash_at("s3.part_sent@10");
    clouds.cluster.ok("put large s:large --to landing --copies 1 --on east");
    clouds.recover();
    let before = clouds.east.requests(&["partNumber"]);
    clouds.wait_until_landing_is_empty();
    assert!(clouds.east.requests(&["partNumber"]) - before <= 6);
    assert_eq!(clouds.east.requests(&["POST", "?uploads"]), 2);
    clouds.cluster.assert_reads("s:large", "large");

    clouds.cluster.write("smaller", noise("smaller", 17 << 20));
    for point in ["s3.upload_created", "s3.part_sent", "s3.completed"] {
        clouds.crash_at(point);
        clouds.cluster.ok("put smaller s:smaller --to landing --copies 1 --on east");
        assert_eq!(clouds.cluster.agent("a1").exit_code(), None);
        clouds.cluster.ok("rm s:smaller");
        clouds.recover();
        clouds.wait_until_landing_is_empty();
        let (objects, uploads) = clouds.east.objects_and_uploads();
        assert_eq!(objects.len(), 1, "{point}: {objects:?} {uploads:?}");
        assert_eq!(uploads, ["top/s/somebody-elses"], "{point}: {objects:?} {uploads:?}");
    }
}

#[test]
fn bytes_whose_commit_never_came_are_collected_after_a_grace_period() {
    let mut clouds = Clouds::start(Cluster::of(0).set("gc.upload_grace=2s"));
    clouds.cluster.write("file", "content");
    for to in ["landing", "east"] {
        clouds.crash_at("upload.stored");
        let mut put = clouds.cluster.spawn(&format!("put file s:file --to {to}"));
        assert_eq!(clouds.cluster.agent("a1").exit_code(), None);
        put.kill();
        assert_eq!(trees::contents(&clouds.cluster.store("landing")).len() + object_keys(&clouds.east).len(), 1);
        clouds.recover();
        until("the orphan is gone", || {
            trees::is_empty_store(&clouds.cluster.store("landing")) && object_keys(&clouds.east).is_empty()
        });
    }
}

#[test]
fn a_read_in_progress_outlives_the_landing_copy() {
    let cluster = Cluster::of(2).start();
    cluster.ok(&format!("location add landing --agent a1 --path {} --transient", cluster.store("landing").display()));
    cluster.make_tree("tree", 30);
    cluster.write("tree/a-large", noise("large", 40 << 20));
    cluster.ok("put tree s:tree --to landing");
    cluster.ok("agent set a1 --bandwidth 8MB");
    let mut get = cluster.spawn("get s:tree out");
    until("the read has begun", || trees::walk(&cluster.path("out")).iter().any(|(_, meta)| meta.len() > 1 << 20));
    get.signal(rustix::process::Signal::STOP);
    cluster.ok("agent set a1 --bandwidth 0");
    cluster.ok("rule add s:tree --copies 1 --on a2 --wait");
    until("the landing store is empty", || trees::is_empty_store(&cluster.store("landing")));
    get.signal(rustix::process::Signal::CONT);
    assert_eq!(get.exit_code(), Some(0));
    trees::assert_same(&cluster.path("tree"), &cluster.path("out"));
}

#[test]
fn concurrent_puts_do_not_overshoot_the_high_mark() {
    let cluster = Cluster::of(1).start();
    let path = cluster.store("landing");
    cluster.ok(&format!(
        "location add landing --agent a1 --path {} --transient --high-mark 3500kB --low-mark 1MB",
        path.display()
    ));
    for number in 0..8 {
        cluster.write(&format!("f{number}"), noise(&number.to_string(), 1_000_000));
    }
    cluster.ok("location pause a1");
    let puts: Vec<_> =
        (0..8).map(|number| cluster.spawn(&format!("put f{number} s:f{number} --to landing --copies 1"))).collect();
    let mut refusals = Vec::new();
    for mut put in puts {
        if put.exit_code() != Some(0) {
            refusals.push(put.output());
        }
    }
    assert_eq!(refusals.len(), 5, "{refusals:?}");
    assert!(refusals.iter().all(|text| text.contains("try again when")), "{refusals:?}");
    assert_eq!(trees::contents(&path).len(), 3);
    cluster.ok("location resume a1");
    until("it takes puts again", || cluster.run("put f0 s:again --to landing").code == Some(0));
}

#[test]
fn a_wrong_key_bucket_or_endpoint_fails_at_location_add_with_its_cause() {
    let s3 = S3::strict();
    let (key_id, secret_key) = &s3.keys;
    let mut builder = Cluster::of(1).set_on_agents("s3.wrong-secret.secret_access_key=wrong");
    for location in ["good", "no-bucket", "wrong-secret"] {
        builder = builder.set_on_agents(&format!("s3.{location}.access_key_id={key_id}"));
        if location != "wrong-secret" {
            builder = builder.set_on_agents(&format!("s3.{location}.secret_access_key={secret_key}"));
        }
    }
    let mut cluster = builder.start();
    cluster.fails(&format!("location add wrong-key {}", s3.flags()), 1, "InvalidAccessKeyId");
    cluster.fails(&format!("location add wrong-secret {}", s3.flags()), 1, "SignatureDoesNotMatch");
    cluster.fails(
        &format!("location add no-bucket --s3 s3://absent --endpoint {}", s3.endpoint()),
        1,
        "the bucket does not exist",
    );
    cluster.ok(&format!("location add good {}", s3.flags()));
    cluster.ok("location rm good");

    cluster.agent_settings.clear();
    cluster.restart_agent("a1", "");
    cluster.fails(&format!("location add keyless {}", s3.flags()), 1, "it has no S3 keys");
    assert_eq!(rows(&cluster, "location ls").len(), 1);
}

#[test]
fn a_bad_object_is_replaced_and_a_strange_one_is_left_alone() {
    let s3 = S3::start();
    let cluster = Cluster::of(1).start();
    cluster.ok(&format!("location add far {}", s3.flags()));
    cluster.make_tree("tree", 3);
    fs::rename(cluster.path("tree/d1/f1"), cluster.path("tree/d1/NoSuchBucket + more")).unwrap();
    cluster.ok("put tree s:tree --copies 2 --wait");
    s3.boto(
        "keys = [o['Key'] for o in s3.list_objects_v2(Bucket=bucket, Prefix='top/s/')['Contents']]\n\
         s3.put_object(Bucket=bucket, Key=keys[0], Body=b'x' * 100); s3.delete_object(Bucket=bucket, Key=keys[1])\n\
         s3.put_object(Bucket=bucket, Key='top/s//not ours', Body=b'')",
    );
    let scrub = cluster.json("location scrub far --wait --collect-uncatalogued")["scrub"].take();
    assert_eq!(scrub["corrupt"], 1, "{scrub}");
    assert_eq!(scrub["missing"], 1, "{scrub}");
    assert_eq!(scrub["uncatalogued"], 0, "{scrub}");
    cluster.settle();
    cluster.assert_reads("s:tree --from far", "tree");
    assert_eq!(object_keys(&s3).len(), 4);
}
