//! The users of a fault run. Each works on names of its own, and knows what they must hold.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use crate::{
    Cluster,
    trees::{self, noise, prose},
    until,
};

pub const RULE: &str = "--copies 2 --on a1|a2|a3 --grouping none";

pub trait User: Send {
    /// Runs one command, and says whether it was acknowledged.
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool;

    /// Expects all that was acknowledged.
    fn verify(&self, cluster: &Cluster);
}

pub fn all(cluster: &Cluster, source: &Path) -> Vec<Box<dyn User>> {
    for dataset in ["s:w0", "s:w1"] {
        cluster.ok(&format!("dataset add {dataset}"));
        cluster.ok(&format!("rule add {dataset} {RULE}"));
    }
    cluster.make_tree("source", 10);
    cluster.ok(&format!(
        "mirror add m --from a1:dir:{} --to a2:dir:{}",
        cluster.path("source").display(),
        cluster.path("replica").display()
    ));
    let writer = |dataset| Box::new(Writer { dataset, files: BTreeMap::new() });
    vec![
        writer("w0"),
        writer("w1"),
        Box::new(Lander::default()),
        Box::new(Ruler),
        Box::new(Mirrorer),
        Box::new(Dumper::default()),
        Box::new(Uploader::default()),
        Box::new(Keeper::start(cluster, source)),
    ]
}

/// Runs a command after a random pause. Returns its output if it succeeded.
pub fn acknowledged(cluster: &Cluster, rng: &mut StdRng, most_pause_millis: u64, words: &str) -> Option<String> {
    std::thread::sleep(Duration::from_millis(rng.random_range(0..most_pause_millis)));
    let ran = cluster.run(&format!("{words} --timeout 15s"));
    (ran.code == Some(0)).then_some(ran.stdout)
}

/// The hash of a content, or `None` for no file.
type Held = Option<blake3::Hash>;

/// What a name may hold: what was last acknowledged, or what any command with an unknown outcome asked for.
#[derive(Debug, Default)]
struct Possible {
    acknowledged: Held,
    unknown: Vec<Held>,
}

/// Puts, overwrites, removes and reads a few files.
struct Writer {
    dataset: &'static str,
    files: BTreeMap<String, Possible>,
}

impl Writer {
    /// Says whether it got an answer.
    fn read(&self, cluster: &Cluster, name: &str) -> bool {
        let local = format!("{}.read", self.dataset);
        let _ = fs::remove_file(cluster.path(&local));
        let ran = cluster.run(&format!("get {name} {local} --timeout 15s"));
        let held = match ran.code {
            Some(0) => Some(blake3::hash(&fs::read(cluster.path(&local)).unwrap())),
            _ if ran.stderr.contains("there is no file") => None,
            _ => return false,
        };
        let possible = &self.files[name];
        assert!(
            held == possible.acknowledged || possible.unknown.contains(&held),
            "{name} holds {held:?}, not {possible:?}"
        );
        true
    }
}

impl User for Writer {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let name = format!("s:{}/f{}", self.dataset, rng.random_range(0..12));
        let exists = self.files.entry(name.clone()).or_default().acknowledged.is_some();
        let (words, wanted) = match rng.random_range(0..10) {
            0 | 1 => return self.read(cluster, &name),
            2 | 3 if exists => (format!("rm {name}"), None),
            choice => {
                // Some contents recur, so that they are linked and unlinked by several names at once.
                let seed = if choice < 6 { rng.random_range(0..3) } else { rng.random::<u32>() };
                let size = *[0, 300, 300, 40_000, 40_000, 300_000, 300_000, 2_000_000, 9_000_000].choose(rng).unwrap();
                let content = content_for(seed.into(), size);
                cluster.write(self.dataset, &content);
                let put = format!("put {} {name} --to a{}", self.dataset, rng.random_range(1..=2));
                (put, Some(blake3::hash(&content)))
            }
        };
        let done = acknowledged(cluster, rng, 200, &words).is_some();
        let possible = self.files.get_mut(&name).unwrap();
        if done {
            possible.acknowledged = wanted;
        } else {
            possible.unknown.push(wanted);
        }
        done
    }

    fn verify(&self, cluster: &Cluster) {
        for name in self.files.keys() {
            assert!(self.read(cluster, name), "{name} cannot be read");
        }
    }
}

/// Puts trees through the transient location.
#[derive(Default)]
struct Lander {
    trees: Vec<String>,
}

impl User for Lander {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let tree = format!("t{}", rng.random::<u32>());
        cluster.make_tree(&tree, 12);
        let words = format!("put {tree} s:{tree} --to landing {RULE}");
        let done = acknowledged(cluster, rng, 1500, &words).is_some();
        if done {
            self.trees.push(tree);
        }
        done
    }

    fn verify(&self, cluster: &Cluster) {
        for tree in &self.trees {
            cluster.assert_reads(&format!("s:{tree}"), tree);
        }
        until("the transient location is empty", || cluster.number("location ls landing", "/0/used_bytes") == 0);
    }
}

/// Adds, changes and removes rules beside the writers' own.
struct Ruler;

impl User for Ruler {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let placement = |rng: &mut StdRng| {
            *["1 --on a1", "1 --on a3", "2 --on a1|a2", "2 --on a2|a3", "3 --on a1|a2|a3"].choose(rng).unwrap()
        };
        let add = format!("rule add s:w{} --json --copies {}", rng.random_range(0..2), placement(rng));
        let Some(added) = acknowledged(cluster, rng, 800, &add) else { return false };
        let rule = serde_json::from_str::<serde_json::Value>(&added).unwrap();
        let id = rule["id"].as_str().unwrap();
        let change = placement(rng);
        acknowledged(cluster, rng, 800, &format!("rule update {id} --copies {change}"));
        acknowledged(cluster, rng, 800, &format!("rule rm {id}")).is_some()
    }

    fn verify(&self, cluster: &Cluster) {
        until("every rule is OK", || {
            cluster.json("rule ls").as_array().unwrap().iter().all(|rule| rule["state"] == "OK")
        });
    }
}

/// Changes the source of the mirror `m`, and runs the mirror.
struct Mirrorer;

impl User for Mirrorer {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        cluster.write(&format!("source/f{}", rng.random_range(0..5)), noise(&rng.random::<u32>().to_string(), 400_000));
        let done = acknowledged(cluster, rng, 1500, "mirror run m --wait").is_some();
        if done {
            trees::assert_same(&cluster.path("source"), &cluster.path("replica"));
        }
        done
    }

    fn verify(&self, cluster: &Cluster) {
        cluster.ok("mirror run m --wait --timeout 80s");
        trees::assert_same(&cluster.path("source"), &cluster.path("replica"));
        until("only the cursor and the newest snapshot are held", || {
            cluster.json("mirror holds m").as_array().unwrap().len() == 2
        });
    }
}

/// Dumps the scope `s`.
#[derive(Default)]
struct Dumper {
    /// The ids of the dumps that were acknowledged as finished.
    finished: Vec<String>,
}

impl User for Dumper {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let Some(job) = acknowledged(cluster, rng, 3000, "dump start --scope s dumps --wait --json") else {
            return false;
        };
        let job: serde_json::Value = serde_json::from_str(&job).unwrap();
        self.finished.push(job["id"].as_str().unwrap().into());
        true
    }

    fn verify(&self, cluster: &Cluster) {
        cluster.ok("dump status --wait --timeout 80s");
        for id in &self.finished {
            cluster.ok(&format!("dump verify dumps {id}"));
        }
    }
}

/// Puts trees whose second copy is in the bucket.
#[derive(Default)]
struct Uploader {
    trees: Vec<String>,
}

impl User for Uploader {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        let tree = format!("u{}", rng.random::<u32>());
        cluster.make_tree(&tree, 6);
        // The second and the fifth are sent in parts.
        if [1, 4].contains(&self.trees.len()) {
            cluster.write(&format!("{tree}/large"), noise(&tree, 17 << 20));
        }
        let words = format!("put {tree} cloud:{tree} --to a1 --copies 2 --on a1|cloud");
        let done = acknowledged(cluster, rng, 2500, &words).is_some();
        if done {
            self.trees.push(tree);
        }
        done
    }

    fn verify(&self, cluster: &Cluster) {
        for tree in &self.trees {
            cluster.wait_for_places(&format!("cloud:{tree}"), "a1,cloud");
            cluster.assert_reads(&format!("cloud:{tree} --from cloud"), tree);
        }
    }
}

/// Backs up a source that has a disk mounted in it, with `put --delete` and with a mirror that keeps one snapshot.
struct Keeper {
    source: PathBuf,
    /// The catalogue's version of the file on the disk. It would change if the file were deleted and put again.
    version: String,
}

impl Keeper {
    const ON_THE_DISK: &str = "kept:all/disk/f";

    fn start(cluster: &Cluster, source: &Path) -> Self {
        trees::write(&source.join("disk/f"), "on the disk");
        trees::write(&source.join("note"), "first");
        cluster.ok(&format!("put {} kept:all --to a1 {RULE}", source.display()));
        let volumes = format!("--from a1:dir:{} --to a3:dir:{}", source.display(), cluster.path("kept").display());
        cluster.ok(&format!("mirror add kept {volumes} --keep last_n=1 --keep-remote last_n=1"));
        cluster.ok("mirror run kept --wait --timeout 80s");
        Self { source: source.into(), version: cluster.field(&format!("ls {}", Self::ON_THE_DISK), "/0/version") }
    }
}

impl User for Keeper {
    fn act(&mut self, cluster: &Cluster, rng: &mut StdRng) -> bool {
        trees::write(&self.source.join("note"), rng.random::<u32>().to_string());
        let put = format!("put {} kept:all --delete --to a1", self.source.display());
        let words = if rng.random() { &put } else { "mirror run kept --wait" };
        let done = acknowledged(cluster, rng, 800, words).is_some();
        assert_eq!(fs::read_to_string(cluster.path("kept/disk/f")).unwrap(), "on the disk");
        done
    }

    fn verify(&self, cluster: &Cluster) {
        assert_eq!(cluster.field(&format!("ls {}", Self::ON_THE_DISK), "/0/version"), self.version);
        cluster.ok("mirror run kept --wait --timeout 80s");
        trees::assert_same(&self.source, &cluster.path("kept"));
    }
}

/// Half of the contents compress. Two of one kind have all but their start in common, so an overwrite may be a delta.
pub fn content_for(seed: u64, size: usize) -> Vec<u8> {
    let make = if seed.is_multiple_of(2) { noise } else { prose };
    let own_bytes = size.min(20_000);
    [make(&seed.to_string(), own_bytes), make("common", size - own_bytes)].concat()
}
