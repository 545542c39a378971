//! Mirrors. One suite runs on directories and on real ZFS.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::{
        fs::{MetadataExt, chown, symlink},
        net::UnixListener,
    },
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use drover_integration_tests::{
    Cluster, has_root,
    process::{clean, crash_points, run},
    proxy::Link,
    trees::{self, noise},
    until,
    zfs::Scratch,
};
use serde_json::Value;

use crate::support::{content_bytes, largest_content, rows, wait_until_closed};

/// Three agents, with the volume `src` on the first. The cluster ends before its pool does.
struct Site {
    cluster: Cluster,
    zfs: Option<Scratch>,
}

impl Site {
    fn start(zfs: Option<Scratch>) -> Self {
        let mut builder = Cluster::of(0).set("task.stall=10s");
        if let Some(zfs) = &zfs {
            builder.agent_settings.push(format!("allow_zfs={}", zfs.name));
        }
        let mut site = Self { cluster: builder.start(), zfs };
        for name in ["a1", "a2", "a3"] {
            site.cluster.add_agent(name, "");
        }
        site.create("src");
        site
    }

    fn dataset(&self, name: &str) -> Option<String> {
        Some(format!("{}/{name}", self.zfs.as_ref()?.name))
    }

    fn create(&self, name: &str) {
        if let Some(dataset) = self.dataset(name) {
            run(&format!("zfs create {dataset}"));
        }
        trees::make(&self.path(name), 20);
    }

    fn path(&self, name: &str) -> PathBuf {
        self.zfs.as_ref().map_or(self.cluster.path(name), |zfs| zfs.path(name))
    }

    fn volume(&self, agent: &str, name: &str) -> String {
        match self.dataset(name) {
            Some(dataset) => format!("{agent}:zfs:{dataset}"),
            None => format!("{agent}:dir:{}", self.path(name).display()),
        }
    }

    /// Adds the job `m` from `src` to `dst` on the second agent.
    fn add(&self, flags: &str) {
        self.cluster.ok(&format!(
            "mirror add m --from {} --to {} {flags}",
            self.volume("a1", "src"),
            self.volume("a2", "dst")
        ));
    }

    /// Runs it, and returns the bytes sent.
    #[track_caller]
    fn run(&self) -> u64 {
        self.cluster.number("mirror run m --wait --timeout 80s", "/bytes_sent")
    }

    fn write(&self, file: &str, content: impl AsRef<[u8]>) {
        trees::write(&self.path("src").join(file), content);
    }

    /// Runs `look` on a replica's files, which ZFS must mount for it.
    fn mounted<T>(&self, name: &str, look: impl FnOnce(PathBuf) -> T) -> T {
        let zfs = |verb: &str| {
            self.dataset(name)
                .is_none_or(|dataset| clean("zfs").args([verb, &dataset]).output().unwrap().status.success())
        };
        zfs("mount");
        let seen = look(self.path(name));
        until("it is unmounted", || zfs("unmount"));
        seen
    }

    #[track_caller]
    fn assert_mirrored(&self, name: &str) {
        trees::assert_described(&self.mounted(name, |path| trees::describe(&path)), &self.path("src"));
    }

    fn snapshots(&self, volume: &str) -> Vec<String> {
        rows(&self.cluster, "mirror snapshots m")
            .iter()
            .filter(|row| row["volume"].as_str().unwrap().ends_with(volume))
            .map(|row| row["name"].as_str().unwrap().into())
            .collect()
    }

    /// Drover's holds and bookmarks, by their kind.
    fn marks(&self) -> BTreeMap<String, usize> {
        let mut marks = BTreeMap::new();
        for row in rows(&self.cluster, "mirror holds") {
            let kind = row["name"].as_str().unwrap().split('_').nth(1).unwrap();
            *marks.entry(kind.into()).or_default() += 1;
        }
        marks
    }

    /// Expects one cursor and one hold on the newest snapshot for each of `targets`, and nothing of any step.
    #[track_caller]
    fn assert_wound_down(&self, targets: usize) {
        assert_eq!(self.marks(), [("last".into(), targets), ("replication".into(), targets)].into());
        if let Some(zfs) = &self.zfs {
            let holds: usize = run(&format!("zfs get -Hpr -o value userrefs {}", zfs.name))
                .lines()
                .filter_map(|count| count.parse::<usize>().ok())
                .sum();
            assert_eq!(holds, if Scratch::is_openzfs() { targets } else { targets * 2 });
        }
    }

    fn target(&self) -> Value {
        self.cluster.json("mirror show m")["targets"][0].take()
    }

    /// Destroys every snapshot that it can, on all sides.
    fn prune_everything(&self) {
        let Some(zfs) = &self.zfs else {
            for job in ["m", "twin"] {
                self.cluster.run(&format!("mirror prune {job} --timeout 2s"));
            }
            return;
        };
        let listed =
            clean("zfs").args(["list", "-H", "-o", "name", "-t", "snapshot", "-r", &zfs.name]).output().unwrap().stdout;
        for snapshot in String::from_utf8_lossy(&listed).lines() {
            let _ = clean("zfs").args(["destroy", snapshot]).output();
        }
    }
}

fn steps_are_incremental_and_reach_every_target(site: Site) {
    site.write("large", noise("large", 8 << 20));
    site.add(&format!("--to {}", site.volume("a3", "deep/er/dst")));
    assert!(site.run() > 16 << 20);
    fs::rename(site.path("src/large"), site.path("src/d0/moved")).unwrap();
    fs::remove_dir_all(site.path("src/d1")).unwrap();
    site.write("d1", "now a file");
    symlink("d0/moved", site.path("src/link")).unwrap();
    assert!(site.run() < 1 << 20);
    for name in ["dst", "deep/er/dst"] {
        site.assert_mirrored(name);
    }
    site.assert_wound_down(2);
    let target = site.target();
    assert_eq!(target["state"], "OK", "{target}");
    assert!(target["lag_seconds"].is_u64(), "{target}");
    assert!(target["last_success"].is_string(), "{target}");
    if let Some(zfs) = &site.zfs {
        let properties =
            |name: &str| run(&format!("zfs get -H -o value readonly,drover:placeholder {}/{name}", zfs.name));
        assert_eq!(properties("dst"), "on\n-\n");
        assert_eq!(properties("deep"), "off\non\n");
        assert_eq!(site.cluster.ok("mirror show m").contains("the cursor is a hold"), !Scratch::is_openzfs());
        site.cluster.ok(&format!(
            "mirror add parent --from {} --to {}",
            site.volume("a1", "src"),
            site.volume("a3", "deep/er")
        ));
        site.cluster.ok("mirror run parent --wait");
        site.assert_mirrored("deep/er/dst");
    }
}

fn pruning_keeps_what_the_rules_and_the_targets_need_and_any_kept_snapshot_restores(mut site: Site) {
    if let Some(dataset) = site.dataset("src") {
        run(&format!("zfs snapshot {dataset}@manual"));
    }
    let foreign = usize::from(site.zfs.is_some());
    site.add(&format!("--to {} --keep last_n=1 --keep-remote last_n=3", site.volume("a3", "far")));
    let mut states = Vec::new();
    for round in 0..4 {
        site.write("round", round.to_string());
        states.push(trees::describe(&site.path("src")));
        site.run();
    }
    assert_eq!(site.snapshots("src").len() - foreign, 1);
    assert_eq!(site.snapshots("dst").len(), 3);
    site.cluster.ok(&format!("mirror restore m {} --to {}", site.snapshots("dst")[0], site.volume("a1", "restored")));
    trees::assert_described(&states[1], &site.path("restored"));
    trees::write(&site.path("restored/writable"), "");
    site.cluster.fails(&format!("mirror restore m --to {}", site.volume("a1", "restored")), 1, "is not empty");

    let before_outage = site.snapshots("far")[2].clone();
    site.cluster.agent("a3").kill();
    for _ in 0..3 {
        let run = site.cluster.field("mirror run m", "/snapshot");
        until("the other target has the next", || site.target()["snapshot"] != *run && site.target()["state"] == "OK");
    }
    site.cluster.restart_agent("a3", "");
    until("the late target catches up", || site.cluster.json("mirror show m")["idle"] == true);
    // Its step's snapshot was held for it. The one after that fell to `last_n=1` while it was away.
    let near = site.snapshots("dst");
    assert_eq!(site.snapshots("far"), [before_outage, near[0].clone(), near[2].clone()]);

    site.cluster.ok("mirror set m --keep-remote last_n=1");
    assert_eq!(rows(&site.cluster, "mirror prune m --dry-run").len(), 4);
    assert_eq!(site.snapshots("dst").len(), 3);
    site.cluster.ok("mirror prune m");
    assert_eq!(site.snapshots("src").len() - foreign, 1);
    assert_eq!(site.snapshots("dst").len(), 1);
}

/// What cuts a step short.
#[derive(Debug)]
enum Interruption {
    /// The agent dies at a crash point. All the others come while the transfer is stalled.
    Crash {
        agent: &'static str,
        point: String,
    },
    KillAgent(&'static str),
    RestartCoordinator,
    CutLink,
}

/// A crash at every point of a step, and then each party's loss in the middle of the transfer.
fn interruptions(site: &Site) -> Vec<Interruption> {
    let at_receiver = ["step.received", "step.receiver_held", "step.receiver_done", "step.file_shown"];
    let mut all = Vec::new();
    for point in crash_points() {
        if point.starts_with("step.") && (site.zfs.is_none() || point != "step.file_shown") {
            let agent = if at_receiver.contains(&point.as_str()) { "a2" } else { "a1" };
            all.push(Interruption::Crash { agent, point });
        }
    }
    all.extend([
        Interruption::KillAgent("a1"),
        Interruption::KillAgent("a2"),
        Interruption::RestartCoordinator,
        Interruption::CutLink,
    ]);
    all
}

fn a_step_converges_whoever_is_killed_at_whichever_phase_beside_a_pruner_and_a_twin(mut site: Site) {
    let everything = "--keep regex=^$ --keep-remote regex=^$ --prune-all";
    site.add(everything);
    site.cluster.ok(&format!(
        "mirror add twin --from {} --to {} {everything}",
        site.volume("a1", "src"),
        site.volume("a3", "twin")
    ));
    let proxy = site.cluster.proxy_agent("a2");
    for (round, interruption) in interruptions(&site).into_iter().enumerate() {
        site.write("changing", noise(&round.to_string(), 3 << 20));
        if let Interruption::Crash { agent, point } = &interruption {
            site.cluster.agent(agent).command.env("DROVER_CRASH_AT", point);
            site.cluster.agent(agent).start();
            site.cluster.agent(agent).wait_for("in touch");
        }
        let start = || ["m", "twin"].map(|job| site.cluster.spawn(&format!("mirror run {job} --wait --timeout 80s")));
        let mut runs = match interruption {
            Interruption::Crash { .. } => start(),
            _ => proxy.stall_after(1 << 20, start),
        };
        match interruption {
            Interruption::Crash { agent, .. } => assert_eq!(site.cluster.agent(agent).exit_code(), None),
            Interruption::KillAgent(agent) => site.cluster.agent(agent).kill(),
            Interruption::RestartCoordinator => site.cluster.coordinators[0].start(),
            Interruption::CutLink => {}
        }
        proxy.set(Link::Refused);
        site.prune_everything();
        proxy.set(Link::Open);
        if let Interruption::Crash { agent, .. } | Interruption::KillAgent(agent) = interruption {
            site.cluster.agent(agent).command.env_remove("DROVER_CRASH_AT");
            site.cluster.agent(agent).start();
        }
        let done = AtomicBool::new(false);
        let codes = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    site.prune_everything();
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
            let codes =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runs.each_mut().map(|run| run.exit_code())));
            done.store(true, SeqCst);
            codes.ok()
        });
        assert_eq!(codes, Some([Some(0); 2]), "{interruption:?}");
        for name in ["dst", "twin"] {
            site.assert_mirrored(name);
        }
        site.cluster.settle();
        site.assert_wound_down(2);
    }
    site.cluster.restart_agent("a2", "");
}

fn a_removed_job_releases_its_holds_also_on_a_host_that_was_down(mut site: Site) {
    site.add("");
    site.run();
    let owner = site.target()["job_id"].take();
    assert!(rows(&site.cluster, "mirror holds m").iter().all(|hold| hold["owner"] == owner));
    site.cluster.agent("a2").kill();
    site.cluster.ok("mirror run m");
    until("the step has its holds", || site.target()["state"] == "FAILING");
    site.cluster.fails("mirror rm m", 0, "stays listed");
    site.cluster.restart_agent("a2", "");
    until("the job is gone", || site.cluster.ok("mirror ls --json") == "[]\n");
    site.add("");
    assert_eq!(site.marks(), BTreeMap::new());
    assert_eq!(site.snapshots("src").len(), 2);
    assert!(rows(&site.cluster, "mirror snapshots m").iter().all(|snapshot| snapshot["holds"] == 0));
    site.run();
    site.assert_wound_down(1);
}

fn a_cut_step_goes_on_and_resume_state_that_is_of_no_use_is_dropped(mut site: Site) {
    const SIZE: u64 = 60 << 20;
    let can_resume = site.zfs.is_none() || Scratch::is_openzfs();
    let proxy = site.cluster.proxy_agent("a2");
    site.add("");
    site.run();
    site.write("large", noise("large", SIZE as usize));
    let mut running = proxy.stall_after(SIZE * 9 / 10, || site.cluster.spawn("mirror run m --wait --timeout 80s"));
    // What is still in the kernel's buffers at a cut is lost to any program. All but the last batch has been stored.
    until("the receiver has caught up", || {
        let stored = content_bytes(&site.cluster.path("agents/a2/volumes"));
        site.zfs.is_some() || stored > SIZE * 9 / 10 - (7 << 20)
    });
    site.cluster.agent("a1").kill();
    proxy.set(Link::Refused);
    let before = proxy.bytes();
    wait_until_closed(&proxy);
    proxy.set(Link::Open);
    site.cluster.restart_agent("a1", "");
    assert_eq!(running.exit_code(), Some(0));
    let resent = proxy.bytes() - before;
    if can_resume {
        assert!(resent < SIZE * 15 / 100, "{resent} of {SIZE}");
    } else {
        assert!(resent > SIZE, "{resent} of {SIZE}");
    }
    site.assert_mirrored("dst");

    // The job goes in the middle of a step, and its snapshot with it. A new job finds the partial state.
    site.write("large", noise("other", 20 << 20));
    proxy.stall_after(10 << 20, || site.cluster.ok("mirror run m"));
    let half_sent = site.cluster.field("mirror show m", "/snapshot");
    for name in ["a2", "a1"] {
        site.cluster.agent(name).kill();
    }
    let home = site.cluster.path("agents/a2");
    let expects_a_snapshot =
        || trees::walk(&home).iter().any(|(path, _)| path.to_string_lossy().contains("/arriving-"));
    assert_eq!(expects_a_snapshot(), site.zfs.is_some());
    site.cluster.restart_agent("a2", "");
    site.cluster.ok("mirror rm m");
    site.cluster.restart_agent("a1", "");
    until("the job is gone", || site.cluster.ok("mirror ls --json") == "[]\n");
    assert!(!expects_a_snapshot());
    site.add("");
    if let Some(dataset) = site.dataset("src") {
        run(&format!("zfs destroy {dataset}@{half_sent}"));
    }
    site.write("large", "small now");
    site.run();
    site.assert_mirrored("dst");
    site.assert_wound_down(1);
}

fn a_changed_target_stops_alone_and_the_fix_keeps_its_changes(mut site: Site) {
    site.add(&format!("--to {}", site.volume("a3", "far")));
    site.run();
    if let Some(dataset) = site.dataset("dst") {
        run(&format!("zfs set readonly=off {dataset}"));
    }
    site.mounted("dst", |path| trees::write(&path.join("d0/f0"), "theirs"));
    site.write("d0/f0", "ours");
    for _ in 0..2 {
        site.cluster.fails("mirror run m --wait", 3, "dst has diverged");
    }
    assert!(site.cluster.ok("status").contains("has diverged"));
    site.assert_mirrored("far");
    site.assert_wound_down(2);
    // Another failure does not make it any less diverged.
    site.cluster.agent("a2").kill();
    let attempts = site.target()["trouble"]["attempts"].take();
    site.cluster.ok("mirror run m");
    until("the next try fails", || site.target()["trouble"]["attempts"] != attempts);
    assert_eq!(site.target()["state"], "DIVERGED");
    site.cluster.restart_agent("a2", "");
    until("the run is over", || site.cluster.json("mirror show m")["idle"] == true);
    let aside = site.cluster.field("mirror resolve m --wait", "/set_aside");
    let kept = site.mounted(aside.rsplit('/').next().unwrap(), |path| fs::read_to_string(path.join("d0/f0")).unwrap());
    assert_eq!(kept, "theirs");
    site.assert_mirrored("dst");
    site.assert_wound_down(2);
}

fn a_source_made_anew_or_a_target_with_data_is_never_overwritten(site: Site) {
    site.add("");
    site.run();
    let before = trees::describe(&site.path("src"));
    match site.dataset("src") {
        Some(dataset) => until("it is renamed", || {
            // zfs-fuse lets go of a dataset some time after it is unmounted, and `rename` does not wait for that.
            clean("zfs").args(["unmount", &dataset]).output().unwrap();
            clean("zfs").args(["rename", &dataset, &format!("{dataset}-old")]).output().unwrap().status.success()
        }),
        None => fs::rename(site.path("src"), site.path("src-old")).unwrap(),
    }
    site.create("src");
    site.write("new", "new");
    site.cluster.fails("mirror run m --wait", 1, "no snapshot in common");
    assert_eq!(site.mounted("dst", |path| trees::describe(&path)), before);
    site.cluster.ok("mirror resolve m --wait");
    site.assert_mirrored("dst");

    site.create("taken");
    site.cluster.ok(&format!(
        "mirror add onto --from {} --to {}",
        site.volume("a1", "src"),
        site.volume("a3", "taken")
    ));
    site.cluster.fails("mirror run onto --wait", 1, "it has data and no snapshot");
}

fn a_step_that_stands_still_is_shown_cancelled_and_tried_again(mut site: Site) {
    let proxy = site.cluster.proxy_agent("a2");
    // Small, so that the sender stands still well before its connection gives up.
    site.write("large", noise("large", 3 << 20));
    site.add("");
    let mut running = proxy.stall_after(1 << 20, || site.cluster.spawn("mirror run m --wait --timeout 80s"));
    until("status shows it", || site.cluster.ok("status").contains("made no progress for 10s"));
    proxy.set(Link::Open);
    assert_eq!(running.exit_code(), Some(0));
    site.assert_mirrored("dst");
    site.cluster.restart_agent("a2", "");
}

fn a_schedule_runs_by_itself_until_it_is_paused_and_bad_volumes_are_refused(site: Site) {
    site.add("--every 1s");
    until("it has run twice", || site.snapshots("dst").len() > 1);
    site.cluster.ok("mirror pause m");
    site.cluster.fails("mirror run m", 1, "is paused");
    let add = |from: &str, to: &str| format!("mirror add other --from {from} --to {to}");
    site.cluster.fails(&add(&site.volume("a1", "missing"), &site.volume("a2", "new")), 1, "does not exist");
    site.cluster.fails(
        &add(&site.volume("a1", "src"), &site.volume("a2", "dst")),
        1,
        "overlaps a volume of the mirror m",
    );
    site.cluster.fails(&add("a1:dir:/etc", "a2:dir:/srv/x"), 1, "--allow");
    site.cluster.fails(&add("a1:zfs:elsewhere/a", "a2:zfs:elsewhere/b"), 1, "--allow-zfs");
    site.cluster.fails(
        &add(&format!("a1:dir:{}", site.cluster.path("agents").display()), "a2:dir:/tmp/x"),
        1,
        "the agent's own files",
    );
    site.cluster.fails("mirror set m --keep last=3", 2, "is not a keep rule");
    site.cluster.ok("mirror rm m --purge");
    site.add("");
    assert_eq!(site.snapshots(""), [""; 0]);
}

macro_rules! suite {
    ($($test:ident,)*) => {
        mod dir {$(
            #[test]
            fn $test() {
                super::$test(super::Site::start(None));
            }
        )*}

        mod zfs {$(
            #[test]
            fn $test() {
                if super::has_root(concat!("zfs::", stringify!($test))) {
                    super::$test(super::Site::start(Some(super::Scratch::create())));
                }
            }
        )*}
    };
}

suite! {
    steps_are_incremental_and_reach_every_target,
    pruning_keeps_what_the_rules_and_the_targets_need_and_any_kept_snapshot_restores,
    a_step_converges_whoever_is_killed_at_whichever_phase_beside_a_pruner_and_a_twin,
    a_removed_job_releases_its_holds_also_on_a_host_that_was_down,
    a_cut_step_goes_on_and_resume_state_that_is_of_no_use_is_dropped,
    a_changed_target_stops_alone_and_the_fix_keeps_its_changes,
    a_source_made_anew_or_a_target_with_data_is_never_overwritten,
    a_step_that_stands_still_is_shown_cancelled_and_tried_again,
    a_schedule_runs_by_itself_until_it_is_paused_and_bad_volumes_are_refused,
}

/// On a ZFS without encryption there is nothing to send raw, and the dataset cannot be made.
#[test]
fn zfs_sends_an_encrypted_dataset_raw() {
    if !has_root("the raw send test") {
        return;
    }
    let site = Site::start(Some(Scratch::create()));
    site.cluster.write("key", "a passphrase");
    let options = format!(
        "create -o encryption=on -o keyformat=passphrase -o keylocation=file://{}",
        site.cluster.path("key").display()
    );
    let made = clean("zfs").args(options.split(' ')).args(site.dataset("secret")).output().unwrap().status.success();
    assert_eq!(made, Scratch::is_openzfs());
    if made {
        site.cluster.ok(&format!(
            "mirror add m --from {} --to {}",
            site.volume("a1", "secret"),
            site.volume("a2", "dst")
        ));
        for _ in 0..2 {
            assert!(site.run() > 0);
        }
        assert_eq!(
            run(&format!("zfs get -H -o value encryption,keystatus {}", site.dataset("dst").unwrap())),
            "aes-256-gcm\nunavailable\n"
        );
    }
}

#[test]
fn an_insertion_in_a_gibibyte_sends_under_a_hundredth_of_it() {
    let site = Site::start(None);
    let mut content = noise("large", 1 << 30);
    site.write("large", &content);
    site.add("");
    site.run();
    content.splice(400_000_000..400_000_000, *b"a few bytes");
    site.write("large", content);
    assert!(site.run() < (1 << 30) / 100);
    site.assert_mirrored("dst");
}

#[test]
fn a_directory_keeps_its_owners_names_what_it_skips_and_frees_what_is_pruned() {
    let site = Site::start(None);
    let owned = chown(site.path("src/d0/f0"), Some(1234), Some(5678)).is_ok();
    site.write("large", noise("large", 20 << 20));
    site.add("--keep last_n=1 --keep-remote last_n=1");
    UnixListener::bind(site.path("src/socket")).unwrap();
    site.cluster.fails("mirror run m --wait", 3, "skipped socket: it is a socket");
    assert_eq!(fs::metadata(site.path("dst/d0/f0")).unwrap().uid() == 1234, owned);
    for name in ["socket", "large"] {
        fs::remove_file(site.path("src").join(name)).unwrap();
    }
    site.run();
    for agent in ["a1", "a2"] {
        assert!(content_bytes(&site.cluster.path(&format!("agents/{agent}/volumes"))) < 2 << 20);
    }
}

#[test]
fn rot_in_either_snapshot_store_is_never_written_out_and_heals() {
    let site = Site::start(None);
    site.write("large", noise("large", 4 << 20));
    site.add("");
    site.run();
    for agent in ["a1", "a2"] {
        let store = site.cluster.path(&format!("agents/{agent}/volumes"));
        trees::flip_bit(&largest_content(&store), 100_000);
    }
    fs::remove_dir_all(site.path("dst")).unwrap();
    site.cluster.fails("mirror run m --wait", 1, "has been removed there");
    site.cluster.ok("mirror resolve m --wait --timeout 60s");
    site.assert_mirrored("dst");
}

#[test]
fn a_cancelled_restore_and_a_held_up_pruning_fail_and_no_store_goes_in_a_target() {
    let mut site = Site::start(None);
    site.write("large", noise("large", 4 << 20));
    site.add("");
    site.run();
    site.run();
    let inside = site.path("dst/store");
    site.cluster.fails(&format!("location add in --agent a2 --path {}", inside.display()), 1, "overlaps a target");
    assert!(!inside.exists());

    let proxy = site.cluster.proxy_agent("a3");
    let words = format!("mirror restore m --to {}", site.volume("a3", "restored"));
    let mut restore = proxy.stall_after(1 << 20, || site.cluster.spawn(&words));
    let mut removal = site.cluster.spawn(&format!("mirror rm {}", site.cluster.field("mirror ls", "/1/name")));
    assert_eq!(restore.exit_code(), Some(1), "{}", restore.output());
    assert!(restore.output().contains("was cancelled"), "{}", restore.output());
    proxy.set(Link::Open);
    removal.exit_code();
    site.cluster.restart_agent("a3", "");
    until("the restore is gone", || rows(&site.cluster, "mirror ls").len() == 1);

    site.cluster.ok("mirror set m --keep-remote last_n=1");
    site.cluster.agent("a2").command.env("DROVER_CRASH_AT", "task.done");
    site.cluster.agent("a2").start();
    site.cluster.agent("a2").wait_for("in touch");
    site.cluster.fails("mirror prune m", 1, "tried again by itself");
    site.cluster.restart_agent("a2", "");
}
