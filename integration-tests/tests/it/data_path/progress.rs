//! Progress moves by bytes, and fits a terminal of 80 columns.

use std::collections::BTreeSet;

use drover_integration_tests::{Cluster, process::output_of, trees::noise, until};

use super::{MIB, shell};

/// Each line, or state of a line, that a command draws on a terminal so wide that nothing has to be cut.
fn drawn_by(cluster: &Cluster, words: &str) -> Vec<String> {
    let line = format!("script --quiet --return --command 'stty cols 200 rows 50; $DROVER {words}' /dev/null");
    let printed = output_of(shell(cluster, &line).env("TERM", "xterm"));
    let without_erasing = printed.replace("\x1b[2K", "");
    without_erasing.split(['\r', '\n']).map(|line| line.trim_end().to_owned()).collect()
}

#[test]
fn a_rule_and_its_task_show_how_far_one_large_file_has_come() {
    let cluster = Cluster::of(2).start();
    cluster.write("file", noise("file", 24 * MIB));
    cluster.ok("put file s:file --to a1");
    cluster.ok("agent set a2 --bandwidth 4MB");
    let (bars, table) = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| drawn_by(&cluster, "rule add s:file --copies 2 --wait"));
        until("a part has come", || cluster.json("task ls")[0]["done_bytes"].as_u64() > Some(MIB as u64));
        let table = drawn_by(&cluster, "task ls");
        (waiting.join().unwrap(), table)
    });
    assert!(table.iter().any(|line| line.contains("RUNNING") && line.matches("MB").count() == 2), "{table:#?}");
    let bars: Vec<_> = bars.iter().filter(|line| line.contains(" left")).collect();
    let amounts: BTreeSet<_> = bars.iter().filter_map(|bar| bar.split(['/', ']']).nth(1)).collect();
    assert!(amounts.len() >= 4, "{bars:#?}");
    for line in table.iter().chain(bars) {
        assert!(line.chars().count() <= 80, "{line}");
    }
}
