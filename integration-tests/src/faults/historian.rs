//! The user of a fault run who relies on history. Every version that it was told of must read back, and once its
//! retention is over, none may be left.

use std::fs;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use serde_json::Value;

use super::users::{RULE, User, acknowledged, content_for};
use crate::{Cluster, trees, until};

const DATASET: &str = "past:d";

/// A content that was put under a name.
struct Put {
    name: String,
    digest: String,
    content: Vec<u8>,
}

/// What the dataset was when a snapshot of it was made.
struct Snapshot {
    label: String,
    digests: Vec<Value>,
}

#[derive(Default)]
pub struct Historian {
    puts: Vec<Put>,
    snapshots: Vec<Snapshot>,
}

fn random_name(rng: &mut StdRng) -> String {
    format!("{DATASET}/f{}", rng.random_range(0..5))
}

fn digests(listing: &str) -> Vec<Value> {
    let rows: Vec<Value> = serde_json::from_str(listing).unwrap();
    rows.iter().map(|row| [row["name"].clone(), row["digest"].clone()].into_iter().collect()).collect()
}

impl Historian {
    pub fn start(cluster: &Cluster) -> Self {
        cluster.ok("scope set past --keep 1d");
        cluster.ok(&format!("dataset add {DATASET}"));
        cluster.ok(&format!("rule add {DATASET} {RULE}"));
        Self::default()
    }

    fn put(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let name = random_name(rng);
        let content = content_for(rng.random(), *[300, 40_000, 300_000].choose(rng).unwrap());
        cluster.write("past", &content);
        let done = acknowledged(cluster, rng, 400, &format!("put past {name} --to a1")).is_some();
        if done {
            self.puts.push(Put { name, digest: format!("blake3:{}", blake3::hash(&content)), content });
        }
        done
    }

    fn snapshot(&mut self, cluster: &Cluster, rng: &mut StdRng) -> Option<()> {
        let label = format!("s{}", rng.random::<u32>());
        acknowledged(cluster, rng, 400, &format!("snapshot add {DATASET} {label}"))?;
        let listing = acknowledged(cluster, rng, 1, &format!("ls {DATASET} --at {label} --json"))?;
        self.snapshots.push(Snapshot { label, digests: digests(&listing) });
        Some(())
    }

    /// Reads each version of a name by the time at which it began.
    fn verify_versions(&self, cluster: &Cluster, name: &str) {
        let versions = cluster.json(&format!("versions {name}"));
        for put in self.puts.iter().filter(|put| put.name == name) {
            let version = versions.as_array().unwrap().iter().find(|version| version["digest"] == put.digest);
            let version = version.unwrap_or_else(|| panic!("{name} has lost {}: {versions}", put.digest));
            assert_eq!(version["locations"].as_array().unwrap().len(), 2, "{name}: {version}");
            cluster.ok(&format!("get {name} past.read --at {}", version["created"].as_str().unwrap()));
            assert!(fs::read(cluster.path("past.read")).unwrap() == put.content, "{name} at {version}");
        }
    }
}

impl User for Historian {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let words = match rng.random_range(0..10) {
            0 => format!("rm {}", random_name(rng)),
            1 => format!("mv {} {}", random_name(rng), random_name(rng)),
            2 => format!("cp {} {}", random_name(rng), random_name(rng)),
            3 => format!("restore {DATASET}"),
            4 => return self.snapshot(cluster, rng).is_some(),
            _ => return self.put(cluster, rng),
        };
        acknowledged(cluster, rng, 400, &words).is_some()
    }

    fn verify(&self, cluster: &Cluster) {
        cluster.settle();
        let names: std::collections::BTreeSet<_> = self.puts.iter().map(|put| &put.name).collect();
        for name in &names {
            self.verify_versions(cluster, name);
        }
        for Snapshot { label, digests: expected } in &self.snapshots {
            assert_eq!(digests(&cluster.ok(&format!("ls {DATASET} --at {label} --json"))), *expected, "{label}");
            cluster.ok(&format!("get {DATASET} past-{label} --at {label}"));
            let read = trees::walk(&cluster.path(&format!("past-{label}")));
            assert_eq!(read.iter().filter(|(_, meta)| meta.is_file()).count(), expected.len(), "{label}");
        }

        // The run ends by removing every live file, and then expects the stores to be empty.
        for snapshot in cluster.json(&format!("snapshot ls {DATASET}")).as_array().unwrap() {
            cluster.ok(&format!("snapshot rm {DATASET} {}", snapshot["label"].as_str().unwrap()));
        }
        cluster.ok("scope set past --keep 1s");
        until("all history has expired", || cluster.number("status", "/history_files") == 0);
    }
}
