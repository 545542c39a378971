//! Each runbook in `docs/runbooks.md`, followed from its text. Only the hosts, paths and services are stood in for.

use std::{collections::BTreeMap, fs};

use drover_integration_tests::{
    Cluster,
    cluster::{Builder, binary},
    etcd::Etcd,
    process::{clean, output_of, repository},
    trees,
};

use crate::support::{FAKETIME_LIBRARY, wait_until_safe};

const HOSTS: [&str; 3] = ["h1", "h2", "h3"];
const HEADINGS: [&str; 9] = [
    "Yesterday's file",
    "A dead coordinator",
    "With the three key files",
    "Without them",
    "A dead etcd",
    "A moved disk",
    "A renamed host",
    "A lost admin token",
    "Only disks are left",
];

/// One line of a runbook.
struct Step {
    host: String,
    command: String,
    /// What to write in the file that the command edits.
    comment: String,
}

/// The steps under each heading.
fn runbooks() -> BTreeMap<String, Vec<Step>> {
    let mut runbooks = BTreeMap::<_, Vec<_>>::new();
    let mut heading = "";
    let page = fs::read_to_string(repository().join("docs/runbooks.md")).unwrap();
    for line in page.lines() {
        if line.starts_with("##") {
            heading = line.trim_start_matches(['#', ' ']);
        } else if let Some((host, rest)) = line.split_once("$ ").filter(|(host, _)| !host.contains(' ')) {
            let (command, comment) = rest.split_once(" # ").unwrap_or((rest, ""));
            let step = Step { host: host.into(), command: command.trim().into(), comment: comment.into() };
            runbooks.entry(heading.to_owned()).or_default().push(step);
        }
    }
    runbooks
}

struct Operator {
    cluster: Cluster,
    /// What the last command has printed.
    printed: String,
}

impl Operator {
    fn start(builder: Builder) -> Self {
        let mut cluster = builder.start();
        for host in HOSTS {
            cluster.add_agent(host, "");
            cluster.ok(&format!("location add {host} --agent {host} --path {}", cluster.store(host).display()));
        }
        Self { cluster, printed: String::new() }
    }

    /// Puts two trees, and returns as soon as the second put has.
    fn with_data(builder: Builder) -> Self {
        let operator = Self::start(builder);
        for tree in ["first", "last"] {
            operator.cluster.make_tree(tree, 30);
            operator.cluster.ok(&format!("put {tree} s:{tree} --copies 2 --grouping none --wait"));
        }
        operator
    }

    #[track_caller]
    fn assert_has_everything(&self) {
        wait_until_safe(&self.cluster);
        for tree in ["first", "last"] {
            self.cluster.assert_reads(&format!("s:{tree}"), tree);
            assert_eq!(self.cluster.field(&format!("rule ls s:{tree}"), "/0/locks/ok"), "60");
        }
        self.cluster.ok("put first s:afterwards --copies 3 --wait");
    }

    fn lose_the_coordinator(&mut self) {
        self.cluster.coordinators[0].kill();
        fs::remove_dir_all(self.cluster.path("coordinator")).unwrap();
        fs::remove_dir_all(self.cluster.path(".config")).unwrap();
    }

    /// The same text for this cluster.
    fn localized(&self, text: &str) -> String {
        let cluster = &self.cluster;
        let mut text =
            text.replace("/var/lib/drover/coordinator", "coordinator").replace("hub:7400", &cluster.addresses[0]);
        for host in HOSTS {
            let store = cluster.store(host).display().to_string();
            text = text.replace(&format!("scp -r root@{host}:/srv/drover"), &format!("cp -r {store}"));
            text = text.replace(&format!("/mnt/{host}"), &store);
        }
        if let Some(etcd) = &cluster.etcd {
            text = text.replace("http://e1:2379", &etcd.urls[0]);
        }
        text.replace("/srv/drover-2", &cluster.store("moved").display().to_string())
            .replace("TOKEN", self.printed.trim())
    }

    fn edit(&mut self, host: &str, setting: &str) {
        let setting: toml::Table = self.localized(setting).parse().unwrap();
        if let Some(token) = setting.get("join") {
            self.cluster.agent(host).command.env("DROVER_JOIN", token.as_str().unwrap());
        } else if let Some(etcd) = setting.get("etcd") {
            let url = etcd["urls"][0].as_str().unwrap().to_owned();
            self.cluster.coordinators[0].command = self.cluster.coordinator_command(0, &[url]);
        } else {
            let paths = setting["allow"].as_array().unwrap().iter().map(|path| path.as_str().unwrap());
            let own = self.cluster.store(host).display().to_string();
            let flags = paths.flat_map(|path| ["--allow", if path == "/srv/drover" { &own } else { path }]);
            self.cluster.agent(host).command.args(flags);
        }
    }

    fn restart_agent(&mut self, host: &str) {
        let agent = self.cluster.agent(host);
        agent.start();
        agent.wait_for("in touch with the leader");
    }

    fn follow(&mut self, heading: &str) {
        for Step { host, command, comment } in &runbooks()[heading] {
            match &**command {
                "sudo systemctl start drover-coordinator" => self.cluster.coordinators[0].start(),
                "sudo systemctl stop drover-coordinator" => self.cluster.coordinators[0].kill(),
                "sudo systemctl restart drover-agent" => self.restart_agent(host),
                _ if command.starts_with("sudoedit ") => self.edit(host, comment),
                _ => {
                    let path = format!("{}:/usr/bin:/bin", binary().parent().unwrap().display());
                    let mut shell = clean("sh");
                    shell.args(["-c", &self.localized(command)]).env("PATH", path);
                    self.printed =
                        output_of(shell.current_dir(self.cluster.path("")).env("HOME", self.cluster.path("")));
                }
            }
        }
    }
}

#[test]
fn every_runbook_has_a_test() {
    let mut headings = HEADINGS.to_vec();
    headings.sort_unstable();
    assert_eq!(Vec::from_iter(runbooks().keys()), headings);
}

#[test]
fn yesterdays_file() {
    let mut operator = Operator::start(Cluster::of(0).set("gc.grace=24h"));
    let cluster = &mut operator.cluster;
    cluster.write("docs/report.txt", "yesterday");
    cluster.make_tree("photos", 20);
    cluster.ok("put docs home:docs --copies 2 --wait");

    cluster.ok("put photos home:photos --copies 2 --wait");
    cluster.ok("container add home:all");
    cluster.ok("attach home:all home:photos");

    let a_day_later = [("LD_PRELOAD", FAKETIME_LIBRARY), ("FAKETIME", "+1d"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")];
    cluster.coordinators[0].command.envs(a_day_later);
    cluster.coordinators[0].start();
    cluster.wait_until_online();
    cluster.write("docs/report.txt", "today");
    cluster.ok("put docs home:docs --wait");
    cluster.ok("rm -r home:photos");

    operator.follow("Yesterday's file");
    let cluster = &operator.cluster;
    assert_eq!(fs::read_to_string(cluster.path("report-of-yesterday.txt")).unwrap(), "yesterday");
    assert_eq!(cluster.ok("get home:docs/report.txt -"), "yesterday");
    cluster.assert_reads("home:photos", "photos");
    assert_eq!(cluster.field("rule ls home:photos", "/0/locks/ok"), "40");
    assert_eq!(cluster.json("ls home:all").as_array().unwrap().len(), 20);
}

#[test]
fn a_dead_coordinator_with_its_key_files() {
    let mut operator = Operator::with_data(Cluster::of(0));
    operator.cluster.coordinators[0].kill();
    for file in ["cluster", "ca.pem", "ca.key"] {
        operator
            .cluster
            .write(&format!("keys/{file}"), fs::read(operator.cluster.path("coordinator").join(file)).unwrap());
    }
    fs::copy(operator.cluster.path("coordinator/client.toml"), operator.cluster.path("before.toml")).unwrap();
    operator.lose_the_coordinator();

    operator.follow("A dead coordinator");
    operator.follow("With the three key files");
    operator.assert_has_everything();
    operator.cluster.ok("status --config before.toml");
}

#[test]
fn a_dead_coordinator_with_nothing_kept() {
    let mut operator = Operator::with_data(Cluster::of(0));
    operator.lose_the_coordinator();
    operator.follow("A dead coordinator");
    operator.follow("Without them");
    operator.assert_has_everything();
}

#[test]
fn a_dead_etcd() {
    let mut operator = Operator::with_data(Cluster::of(0).etcd(1));
    operator.cluster.etcd = None;
    operator.cluster.etcd = Some(Etcd::start(1));
    operator.follow("A dead etcd");
    operator.assert_has_everything();
}

#[test]
fn a_dead_etcd_and_a_dead_coordinator_at_once() {
    let mut operator = Operator::with_data(Cluster::of(0).etcd(1));
    operator.lose_the_coordinator();
    operator.cluster.etcd = None;
    operator.cluster.coordinators[0].command = operator.cluster.coordinator_command(0, &[]);
    operator.follow("A dead coordinator");
    operator.follow("Without them");
    operator.assert_has_everything();
}

#[test]
fn a_moved_disk() {
    let mut operator = Operator::with_data(Cluster::of(0));
    let cluster = &mut operator.cluster;
    cluster.agent("h1").kill();
    fs::rename(cluster.store("h1"), cluster.store("moved")).unwrap();
    let contents = trees::contents(&cluster.store("moved"));

    operator.follow("A moved disk");
    let cluster = &mut operator.cluster;
    assert_eq!(cluster.field("location show h1", "/agent"), "h2");
    assert_eq!(cluster.field("location show h1", "/scrub/missing"), "0");
    assert_eq!(trees::contents(&cluster.store("moved")).len(), contents.len());
    cluster.ok("agent rm h1");
    operator.assert_has_everything();
    operator.cluster.assert_reads("s:afterwards --from h1", "first");
}

#[test]
fn a_renamed_host() {
    let mut operator = Operator::with_data(Cluster::of(0));
    let cluster = &mut operator.cluster;
    let volumes =
        format!("--from h1:dir:{} --to h3:dir:{}", cluster.path("first").display(), cluster.path("mirror").display());
    cluster.ok(&format!("mirror add m {volumes}"));
    cluster.ok("mirror run m --wait");
    let mut agent = cluster.agents.remove("h3").unwrap();
    agent.kill();
    fs::rename(cluster.path("agents/h3"), cluster.path("agents/paris1")).unwrap();
    agent.command = cluster.agent_command("paris1", "");
    agent.start();
    assert_eq!(agent.exit_code(), Some(1));
    assert!(agent.output().contains("drover agent rename"), "{}", agent.output());
    cluster.agents.insert("paris1".into(), agent);

    operator.follow("A renamed host");
    let cluster = &operator.cluster;
    assert_eq!(cluster.field("location show h3", "/agent"), "paris1");
    cluster.ok("mirror run m --wait");
    assert!(cluster.ok("mirror show m").contains("paris1:dir:"));
    cluster.fails("agent rename paris1 H1", 1, "already an agent h1");
    operator.assert_has_everything();
}

#[test]
fn a_lost_admin_token() {
    let mut operator = Operator::start(Cluster::of(0));
    let lost = operator.cluster.field("token ls", "/0/id");
    fs::remove_file(operator.cluster.path("coordinator/client.toml")).unwrap();
    fs::remove_dir_all(operator.cluster.path(".config")).unwrap();

    operator.follow("A lost admin token");
    let cluster = &operator.cluster;
    cluster.ok(&format!("token revoke {lost} --config admin.toml"));
    cluster.write(".config/drover/client.toml", fs::read(cluster.path("admin.toml")).unwrap());
}

#[test]
fn only_disks_are_left() {
    let mut operator = Operator::with_data(Cluster::of(0));
    operator.cluster.checks_at_end = false;
    operator.lose_the_coordinator();
    operator.cluster.agents.clear();
    fs::remove_dir_all(operator.cluster.path("agents")).unwrap();
    fs::remove_dir_all(operator.cluster.store("h3")).unwrap();

    operator.follow("Only disks are left");
    for tree in ["first", "last"] {
        trees::assert_same(&operator.cluster.path(tree), &operator.cluster.path(&format!("rescued/s/{tree}")));
    }
}
