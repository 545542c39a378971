//! A real etcd.

use std::{
    io::{self, Write},
    net::TcpStream,
    process::Command,
};

use tempfile::TempDir;

use crate::{
    process::{Process, clean},
    proxy::Proxy,
};

pub struct Etcd {
    pub members: Vec<Process>,
    pub urls: Vec<String>,
    /// What the other members reach each one through.
    pub peer_links: Vec<Proxy>,
    _dir: TempDir,
}

impl Etcd {
    pub fn start(members: usize) -> Self {
        Self::with(members, &crate::loopback(), "http", &[])
    }

    pub fn with(members: usize, host: &str, scheme: &str, flags: &[String]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let listen = |number: usize| format!("{host}:{}", 12400 + number);
        let peer_links: Vec<_> = (0..members).map(|number| Proxy::start(&listen(number))).collect();
        let peer = |number: usize| format!("http://{}", peer_links[number].address);
        let urls: Vec<_> = (0..members).map(|number| format!("{scheme}://{host}:{}", 12300 + number)).collect();
        let everyone = (0..members).map(|number| format!("m{number}={}", peer(number))).collect::<Vec<_>>().join(",");
        let member = |number: usize| {
            let mut command = clean("etcd");
            command.args([
                "--name",
                &format!("m{number}"),
                "--initial-cluster",
                &everyone,
                "--log-level=warn",
                "--logger=zap",
            ]);
            command.args(["--listen-client-urls", &urls[number], "--advertise-client-urls", &urls[number]]);
            command.args([
                "--listen-peer-urls",
                &format!("http://{}", listen(number)),
                "--initial-advertise-peer-urls",
                &peer(number),
            ]);
            command.arg("--data-dir").arg(dir.path().join(format!("m{number}"))).args(flags);
            Process::started(command, dir.path().join(format!("etcd{number}.log")))
        };
        let etcd = Self { members: (0..members).map(member).collect(), urls, peer_links, _dir: dir };
        if scheme == "http" {
            crate::until("etcd is healthy", || {
                etcd.ctl("endpoint health --command-timeout=300ms").output().unwrap().status.success()
            });
        }
        etcd
    }

    /// `etcdctl`, with words that need no quoting.
    pub fn ctl(&self, words: &str) -> Command {
        let mut command = clean("etcdctl");
        command.env("ETCDCTL_API", "3").arg(format!("--endpoints={}", self.urls.join(","))).args(words.split(' '));
        command
    }

    /// A metric of the first member, which must have no labels.
    pub fn metric(&self, name: &str) -> f64 {
        let mut stream = TcpStream::connect(self.urls[0].trim_start_matches("http://")).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let page = io::read_to_string(stream).unwrap();
        page.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
    }

    /// A field of the first member's status, such as `/header/revision` or `/dbSizeInUse`.
    pub fn status(&self, pointer: &str) -> u64 {
        let all: serde_json::Value =
            serde_json::from_str(&crate::process::output_of(&mut self.ctl("endpoint status -w json"))).unwrap();
        all[0]["Status"].pointer(pointer).unwrap().as_u64().unwrap()
    }
}
