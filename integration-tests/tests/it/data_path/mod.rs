//! How contents travel and are kept: in one pass, compressed, as deltas, with their holes, and by verified ranges.

mod bad_blocks;
mod compression;
mod deltas;
mod holes;
mod one_pass;
mod progress;
mod ranges;

use std::process::Command;

use drover_integration_tests::{
    Cluster,
    cluster::Builder,
    process::{clean, output_of},
    proxy::Proxy,
    trees::prose,
};

const MIB: usize = 1 << 20;

/// An old version stays, as it does by default. Other tests have it deleted at once.
fn keeping_history(agents: usize) -> Builder {
    Cluster::of(agents).set("gc.grace=1h")
}

/// A shell line in the cluster's directory, in which `$DROVER` is the binary. Nothing can be written to `TMPDIR`.
fn shell(cluster: &Cluster, line: &str) -> Command {
    let mut command = clean("sh");
    command.current_dir(cluster.path("")).env("HOME", cluster.path("")).env("DROVER", &cluster.binary);
    command.env("TMPDIR", cluster.path("no such directory")).args(["-c", line]);
    command
}

/// How much a command reads from files. Linux adds a child's count to that of the shell which has waited for it.
fn bytes_read_by(cluster: &Cluster, words: &str) -> usize {
    let printed = output_of(&mut shell(cluster, &format!("$DROVER {words} >/dev/null && grep rchar /proc/$$/io")));
    printed.split_whitespace().last().unwrap().parse().unwrap()
}

/// A cluster with a proxy in front of every agent. The cluster is checked before they go.
struct Watched {
    cluster: Cluster,
    links: Vec<Proxy>,
}

impl Watched {
    fn start(builder: Builder) -> Self {
        let mut cluster = builder.start();
        let names: Vec<_> = cluster.agents.keys().cloned().collect();
        let links = names.iter().map(|name| cluster.proxy_agent(name)).collect();
        cluster.wait_until_online();
        Self { cluster, links }
    }

    /// The bytes that pass each agent's proxy during `work`.
    fn traffic_of_each<T>(&self, work: impl FnOnce(&Cluster) -> T) -> Vec<usize> {
        let before: Vec<_> = self.links.iter().map(Proxy::bytes).collect();
        work(&self.cluster);
        self.links.iter().zip(before).map(|(link, before)| (link.bytes() - before) as usize).collect()
    }

    /// The bytes that go to and from all agents during a command.
    fn traffic(&self, words: &str) -> usize {
        self.traffic_of_each(|cluster| cluster.ok(words)).iter().sum()
    }
}
