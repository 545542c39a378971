//! The fault run: [`users`] work on a real cluster and record what it acknowledges, while a [`nemesis`] breaks it.
//!
//! The seed fixes the faults and each user's choices. How they interleave is up to the machine. It needs root, for
//! the disks of its [`site`].

mod historian;
mod nemesis;
mod site;
mod users;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use historian::Historian;
use nemesis::Nemesis;
use rand::{SeedableRng, rngs::StdRng};
use site::Site;
use users::User;

use crate::{Cluster, trees, until};

pub struct Tally {
    /// How many of each kind were inflicted.
    pub faults: BTreeMap<&'static str, usize>,
    /// Opens, reads, syncs and closes that were failed under a store.
    pub failed_operations: usize,
    pub acknowledged: usize,
    /// Commands that failed, whose effect may or may not have come about.
    pub unknown: usize,
}

/// Prints the seed of a run that fails.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the fault run failed with seed {0}; `scripts/faults {0} 1` runs it again", self.0);
        }
    }
}

/// Whatever the faults have done to the backups, the disks alone must now give every file.
fn assert_backups_have_every_file(cluster: &Cluster, site: &Site) {
    cluster.ok("meta backup");
    let stores: Vec<_> = site.stores().map(|store| store.display().to_string()).collect();
    let salvaged = cluster.number(&format!("salvage {} --to salvaged --dry-run", stores.join(" ")), "/files");
    assert_eq!(salvaged, cluster.number("status", "/files"));
}

pub fn run(seed: u64, faults: usize) -> Tally {
    let _seed = Seed(seed);
    let site = Site::start();
    let mut cluster = Cluster::of(0).etcd(3).coordinators(3).set("gc.upload_grace=10s").set("dump.batch=2MB").start();
    for name in ["a1", "a2", "a3"] {
        cluster.add_agent(name, "");
    }
    let mut nemesis = Nemesis::take_over(&mut cluster, &site);
    site.add_locations(&cluster);

    let mut users = users::all(&cluster, site.source());
    users.push(Box::new(Historian::start(&cluster)));
    let over = AtomicBool::new(false);
    let rng = |stream: u64| StdRng::seed_from_u64(seed << 8 | stream);
    let mut tally = Tally { faults: BTreeMap::new(), failed_operations: 0, acknowledged: 0, unknown: 0 };
    std::thread::scope(|scope| {
        let work = |stream: u64, user: &mut dyn User| {
            let mut rng = rng(stream);
            let mut outcomes = Vec::new();
            while !over.load(SeqCst) {
                outcomes.push(user.act(&cluster, &mut rng));
            }
            outcomes
        };
        let mut threads = Vec::new();
        for (stream, user) in (1..).zip(&mut users) {
            threads.push(scope.spawn(move || work(stream, user.as_mut())));
        }
        // The users must stop even if the nemesis panics, or this scope would never end.
        let inflicted = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| nemesis.run(&mut rng(0), faults)));
        over.store(true, SeqCst);
        for acknowledged in threads.into_iter().flat_map(|thread| thread.join().unwrap()) {
            if acknowledged {
                tally.acknowledged += 1;
            } else {
                tally.unknown += 1;
            }
        }
        tally.faults = inflicted.unwrap();
    });
    tally.failed_operations = site.faulty.failures();

    until("there is a leader", || cluster.run("status").code == Some(0));
    cluster.wait_until_online();
    for location in ["a2", "a3"] {
        cluster.run(&format!("location scrub {location} --wait --timeout 80s"));
    }
    for user in &users {
        user.verify(&cluster);
    }
    cluster.settle();
    cluster.ok("check --deep");

    assert_backups_have_every_file(&cluster, &site);

    cluster.ok("mirror rm m");
    cluster.ok("mirror rm kept");
    until("the mirrors are gone", || cluster.ok("mirror ls --json") == "[]\n");
    for row in cluster.json("dataset ls").as_array().unwrap() {
        cluster.ok(&format!("rm -r {}", row["name"].as_str().unwrap()));
    }
    for store in site.stores() {
        trees::wait_until_empty(&store);
    }
    cluster.settle();
    assert_eq!(site.s3.objects_and_uploads(), Default::default());
    cluster.ok("check --deep");
    cluster.checks_at_end = false;
    tally
}
