//! The commands of every day: choosing files, being told what changes, refreshing a tree, and looking around.

mod choosing;
mod completion;
mod dumps;
mod looking;
mod nightly;
mod refreshing;
mod telling;

use drover_integration_tests::Cluster;

/// A cluster that keeps history, with the tree `src` put as `t:src`.
fn with_a_tree() -> Cluster {
    let cluster = Cluster::of(2).set("gc.grace=1h").start();
    for (path, size) in [("a.txt", 10), ("b.jpg", 2000), ("d/c.jpg", 300), ("d/e/f.txt", 40), ("d.txt", 5)] {
        cluster.write(&format!("src/{path}"), "x".repeat(size));
    }
    cluster.bash("mkdir src/empty; ln -s a.txt src/link");
    cluster.ok("put src t:src");
    cluster
}

/// The paths in a directory of the cluster, in order and between spaces.
fn paths(cluster: &Cluster, directory: &str) -> String {
    cluster.bash(&format!("cd {directory}; find . -mindepth 1 -printf '%P\\n' | LC_ALL=C sort | xargs")).trim().into()
}
