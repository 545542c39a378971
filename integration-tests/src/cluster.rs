//! A cluster of real processes, driven through the real command line.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use drover_client::{Client, Config};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    etcd::Etcd,
    process::{Process, build_dir, clean},
    trees, until,
};

/// Shorter waits than the defaults, and no grace.
const QUICK: [&str; 6] = [
    "gc.grace=0s",
    "agent.heartbeat=200ms",
    "agent.timeout=4s",
    "retry.first=200ms",
    "retry.most=1s",
    "leader.lease=3s",
];

/// Lower than the default, so that the small trees of tests have objects as well as packs.
const PACK_THRESHOLD: &str = "store.pack_threshold=128KiB";

pub struct Builder {
    pub binary: PathBuf,
    pub agents: usize,
    pub coordinators: usize,
    /// Without one, metadata is embedded.
    pub etcd: Option<Etcd>,
    pub settings: Vec<String>,
    pub agent_settings: Vec<String>,
}

impl Builder {
    pub fn etcd(self, members: usize) -> Self {
        Self { etcd: Some(Etcd::start(members)), ..self }
    }

    pub fn coordinators(self, coordinators: usize) -> Self {
        Self { coordinators, ..self }
    }

    pub fn set(mut self, setting: &str) -> Self {
        self.settings.push(setting.into());
        self
    }

    pub fn set_on_agents(mut self, setting: &str) -> Self {
        self.agent_settings.push(setting.into());
        self
    }

    /// Leaves every setting as it is shipped.
    pub fn as_shipped(mut self) -> Self {
        self.agent_settings.retain(|setting| setting != PACK_THRESHOLD);
        Self { settings: Vec::new(), ..self }
    }

    pub fn start(self) -> Cluster {
        let host = crate::loopback();
        let addresses: Vec<_> = (0..self.coordinators).map(|number| format!("{host}:{}", 12000 + number)).collect();
        let mut cluster = Cluster {
            binary: self.binary,
            coordinators: Vec::new(),
            agents: BTreeMap::new(),
            etcd: self.etcd,
            addresses,
            host,
            settings: self.settings,
            agent_settings: self.agent_settings,
            checks_at_end: false,
            dir: tempfile::tempdir().unwrap(),
        };
        cluster.ok(&format!("init --dir coordinator --coordinator {}", cluster.addresses.join(",")));
        for number in 0..self.coordinators {
            let command = cluster.coordinator_command(number, cluster.etcd.as_ref().map_or(&[], |etcd| &etcd.urls));
            cluster.coordinators.push(Process::started(command, cluster.path(&format!("coordinator{number}.log"))));
        }
        for number in 1..=self.agents {
            let name = format!("a{number}");
            cluster.add_agent(&name, "");
            cluster.ok(&format!("location add {name} --agent {name} --path {}", cluster.store(&name).display()));
        }
        cluster.checks_at_end = true;
        cluster
    }
}

/// What a command did.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        Self {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

/// Dropping it runs `drover check --deep`, so every test ends with that.
pub struct Cluster {
    /// What commands, and processes that are started from now on, run.
    pub binary: PathBuf,
    pub coordinators: Vec<Process>,
    pub agents: BTreeMap<String, Process>,
    pub etcd: Option<Etcd>,
    /// The coordinators' addresses.
    pub addresses: Vec<String>,
    pub host: String,
    settings: Vec<String>,
    pub agent_settings: Vec<String>,
    /// Whether dropping the cluster checks it. A test that leaves it damaged on purpose sets this to false.
    pub checks_at_end: bool,
    dir: TempDir,
}

pub fn binary() -> PathBuf {
    std::env::var_os("DROVER_BINARY").map_or_else(|| build_dir().join("drover"), Into::into)
}

/// `drover` with words that need no quoting, run in `dir`, which is also its home.
pub fn drover(dir: &Path, words: &str) -> Command {
    drover_from(&binary(), dir, words)
}

fn drover_from(binary: &Path, dir: &Path, words: &str) -> Command {
    let mut command = clean(binary);
    command.current_dir(dir).env("HOME", dir).env("TMPDIR", dir).args(words.split_whitespace());
    if let Ok(level) = std::env::var("DROVER_LOG") {
        command.env("DROVER_LOG", level);
    }
    command
}

impl Cluster {
    /// Agents `a1` to `aN`, each with a location of the same name.
    pub fn of(agents: usize) -> Builder {
        let keys = ["s3.access_key_id=test-key-id", "s3.secret_access_key=test-secret-key"];
        Builder {
            binary: binary(),
            agents,
            coordinators: 1,
            etcd: None,
            settings: QUICK.map(String::from).into(),
            agent_settings: keys.into_iter().chain([PACK_THRESHOLD]).map(String::from).collect(),
        }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.dir.path().join(relative)
    }

    pub fn store(&self, location: &str) -> PathBuf {
        self.path(&format!("disks/{location}"))
    }

    pub fn command(&self, words: &str) -> Command {
        drover_from(&self.binary, self.dir.path(), words)
    }

    pub fn run(&self, words: &str) -> Ran {
        Ran::of(&mut self.command(words))
    }

    /// Starts a command and leaves it running.
    pub fn spawn(&self, words: &str) -> Process {
        Process::started(self.command(words), self.path(&format!("command-{}.log", rand::random::<u32>())))
    }

    #[track_caller]
    pub fn ok(&self, words: &str) -> String {
        let ran = self.run(words);
        assert_eq!(ran.code, Some(0), "drover {words}\n{}{}", ran.stdout, ran.stderr);
        ran.stdout
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{words} --json"))).unwrap()
    }

    /// One field of a command's JSON, as text.
    #[track_caller]
    pub fn field(&self, words: &str, pointer: &str) -> String {
        let value = self.json(words).pointer(pointer).cloned().unwrap_or_default();
        value.as_str().map_or_else(|| value.to_string(), String::from)
    }

    #[track_caller]
    pub fn number(&self, words: &str, pointer: &str) -> u64 {
        self.field(words, pointer).parse().unwrap()
    }

    /// Expects the exit code `code`, and `cause` in what it prints.
    #[track_caller]
    pub fn fails(&self, words: &str, code: i32, cause: &str) -> Ran {
        let ran = self.run(words);
        assert_eq!(ran.code, Some(code), "drover {words}: {ran:?}");
        assert!(ran.stderr.contains(cause) || ran.stdout.contains(cause), "drover {words}: {ran:?}");
        ran
    }

    /// The first line under "Needs you" that has `text` in it.
    pub fn notice(&self, text: &str) -> Option<String> {
        let lines: Vec<String> = serde_json::from_value(self.json("status")["attention"].take()).unwrap();
        lines.into_iter().find(|line| line.contains(text))
    }

    #[track_caller]
    pub fn wait_for_notice(&self, text: &str) -> String {
        crate::eventually(&format!("status says {text:?}"), || self.notice(text))
    }

    #[track_caller]
    pub fn wait_until_no_notice(&self, text: &str) {
        until(&format!("status no longer says {text:?}"), || self.notice(text).is_none());
    }

    /// Where the files of a name are: each distinct list of locations, such as `a1,a2`, between spaces.
    pub fn places(&self, name: &str) -> String {
        let rows = self.json(&format!("ls {name}"));
        let mut places = BTreeSet::new();
        for row in rows.as_array().unwrap() {
            let locations: Vec<String> = serde_json::from_value(row["locations"].clone()).unwrap();
            places.insert(locations.join(","));
        }
        Vec::from_iter(places).join(" ")
    }

    #[track_caller]
    pub fn wait_for_places(&self, name: &str, places: &str) {
        until(&format!("{name} is at {places}"), || self.places(name) == places);
    }

    /// Waits until every rule is OK and no task is left.
    #[track_caller]
    pub fn settle(&self) {
        until("the cluster settles", || {
            let status = self.json("status");
            status["tasks_queued"] == 0
                && status["tasks_running"] == 0
                && status["unfinished_rules"] == Value::Array(Vec::new())
        });
    }

    /// Gets a name, with any flags after it, and compares it with a path in the cluster's directory.
    #[track_caller]
    pub fn assert_reads(&self, name_and_flags: &str, original: &str) {
        let out = format!("out-{}", rand::random::<u32>());
        self.ok(&format!("get {name_and_flags} {out}"));
        trees::assert_same(&self.path(original), &self.path(&out));
        let _ = fs::remove_dir_all(self.path(&out)).or_else(|_| fs::remove_file(self.path(&out)));
    }

    pub fn write(&self, relative: &str, content: impl AsRef<[u8]>) {
        trees::write(&self.path(relative), content);
    }

    pub fn make_tree(&self, relative: &str, files: usize) {
        trees::make(&self.path(relative), files);
    }

    pub fn coordinator_command(&self, number: usize, etcd: &[String]) -> Command {
        let mut command = self.command(&format!("coordinator --dir coordinator --listen {}", self.addresses[number]));
        command.args(etcd.iter().map(|url| format!("--etcd={url}")));
        command.args(self.settings.iter().map(|setting| format!("--set={setting}")));
        command
    }

    /// Kills a coordinator and starts it on these etcd members.
    pub fn restart_coordinator(&mut self, number: usize, etcd: &[String]) {
        self.coordinators[number].command = self.coordinator_command(number, etcd);
        self.coordinators[number].start();
    }

    /// Where an agent of this name listens.
    pub fn agent_address(&self, name: &str) -> String {
        let hash = name.bytes().fold(0u32, |hash, byte| (hash * 131 + u32::from(byte)) % 9973);
        format!("{}:{}", self.host, 13000 + hash)
    }

    /// An agent's command, which may use anything in the temporary directory unless `flags` say otherwise.
    pub fn agent_command(&self, name: &str, flags: &str) -> Command {
        let mut command = self
            .command(&format!("agent --dir agents/{name} --name {name} --listen {} {flags}", self.agent_address(name)));
        command.env("DROVER_COORDINATOR", self.addresses.join(",")).env("DROVER_ALLOW", std::env::temp_dir());
        command.args(self.agent_settings.iter().map(|setting| format!("--set={setting}")));
        command
    }

    pub fn add_agent(&mut self, name: &str, flags: &str) {
        let mut command = self.agent_command(name, flags);
        command.env("DROVER_JOIN", self.ok("token add --join").trim());
        let mut agent = Process::started(command, self.path(&format!("{name}.log")));
        agent.wait_for("ready: ");
        self.agents.insert(name.into(), agent);
    }

    pub fn agent(&mut self, name: &str) -> &mut Process {
        self.agents.get_mut(name).unwrap()
    }

    /// Kills an agent and starts it with other flags.
    pub fn restart_agent(&mut self, name: &str, flags: &str) {
        self.agent(name).command = self.agent_command(name, flags);
        self.agent(name).start();
        self.agent(name).wait_for("in touch with the leader");
    }

    /// Puts a proxy in front of an agent, for everyone who calls it.
    pub fn proxy_agent(&mut self, name: &str) -> crate::proxy::Proxy {
        let proxy = crate::proxy::Proxy::start(&self.agent_address(name));
        self.restart_agent(name, &format!("--advertise {}", proxy.address));
        proxy
    }

    /// The position of the leader among the coordinators.
    pub fn leader(&self) -> usize {
        let address = self.field("status", "/leader");
        self.addresses.iter().position(|other| *other == address).unwrap()
    }

    pub fn config(&self) -> Config {
        let text = fs::read_to_string(self.path("coordinator/client.toml")).unwrap();
        let (_, rest) = text.split_once("token = \"").unwrap();
        let (token, _) = rest.split_once('"').unwrap();
        let ca = fs::read_to_string(self.path("coordinator/ca.pem")).unwrap();
        Config::new(self.addresses.clone(), ca, token.into())
    }

    pub fn client(&self) -> Client {
        let _runtime = crate::runtime().enter();
        Client::new(&self.config()).unwrap()
    }

    #[track_caller]
    pub fn wait_until_online(&self) {
        until("every location is online", || {
            let all = self.json("location ls");
            all.as_array().unwrap().iter().all(|location| location["online"] == true || location["state"] == "LOST")
        });
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if self.checks_at_end && !std::thread::panicking() {
            self.wait_until_online();
            self.ok("check --deep");
        }
    }
}
