//! Child processes.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};

/// The build directory of the running test or benchmark, such as `target/debug`.
pub fn build_dir() -> PathBuf {
    let exe = std::env::current_exe().unwrap();
    exe.ancestors().skip(1).find(|dir| !dir.ends_with("deps")).unwrap().into()
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A program from the Python environment that `scripts/test` makes.
pub fn python_tool(name: &str) -> PathBuf {
    let path = build_dir().with_file_name("python").join("bin").join(name);
    assert!(path.exists(), "{} is missing; scripts/test installs it", path.display());
    path
}

/// A command that has nothing of this machine's environment but its `PATH`: no credentials, and no proxy.
pub fn clean(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap())).stdin(Stdio::null());
    command
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}

/// Runs words that need no quoting.
#[track_caller]
pub fn run(line: &str) -> String {
    let mut words = line.split(' ');
    output_of(clean(words.next().unwrap()).args(words))
}

/// A process that can be killed and started again. Dropping it kills it.
pub struct Process {
    pub command: Command,
    pub log: PathBuf,
    child: Option<Child>,
    /// How much of the log is from earlier runs.
    earlier: usize,
}

impl Process {
    /// Not started yet.
    pub fn new(command: Command, log: PathBuf) -> Self {
        Self { command, log, child: None, earlier: 0 }
    }

    pub fn started(command: Command, log: PathBuf) -> Self {
        let mut process = Self::new(command, log);
        process.start();
        process
    }

    pub fn start(&mut self) {
        self.kill();
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        self.earlier = log.metadata().unwrap().len() as usize;
        match self.command.stdout(log.try_clone().unwrap()).stderr(log).spawn() {
            Ok(child) => self.child = Some(child),
            Err(error) => panic!("{:?}: {error}; scripts/test installs what tests need", self.command),
        }
    }

    /// What this run has printed.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()[self.earlier..]).into_owned()
    }

    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        crate::until(&format!("{} says {text:?}", self.log.display()), || {
            let running = self.is_running();
            if self.output().contains(text) {
                return true;
            }
            assert!(running, "{} has ended:\n{}", self.log.display(), self.output());
            false
        });
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    /// How it has ended by itself, if it has.
    pub fn ended(&mut self) -> Option<std::process::ExitStatus> {
        self.child.as_mut().unwrap().try_wait().unwrap()
    }

    /// Waits for it to end by itself. There is no code if a signal ended it.
    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        crate::eventually(&format!("{} ends", self.log.display()), || self.ended()).code()
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
        }
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            child.wait().unwrap();
        }
    }

    /// User and system time so far.
    pub fn processor_seconds(&self) -> f64 {
        const TICKS_A_SECOND: f64 = 100.0;
        let text = fs::read_to_string(format!("/proc/{}/stat", self.child.as_ref().unwrap().id())).unwrap();
        let (_, after_name) = text.rsplit_once(") ").unwrap();
        let times = after_name.split(' ').skip(11).take(2);
        times.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_A_SECOND
    }

    /// A number from `/proc/PID/FILE`, such as `VmHWM` in `status`.
    pub fn statistic(&self, file: &str, key: &str) -> Option<u64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.as_ref()?.id())).ok()?;
        text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().find_map(|word| word.parse().ok()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<_> =
                log.lines().filter(|line| !line.contains(" audit: ") && !line.contains("HTTP/1.1")).collect();
            eprintln!("--- the end of {}\n{}", self.log.display(), lines[lines.len().saturating_sub(8)..].join("\n"));
        }
    }
}

/// The name of every crash point in the source.
pub fn crash_points() -> std::collections::BTreeSet<String> {
    let sources = ["agent/src", "coordinator/src"].iter().flat_map(|dir| crate::trees::walk(&repository().join(dir)));
    let texts: Vec<_> = sources.filter_map(|(path, _)| fs::read_to_string(path).ok()).collect();
    texts
        .iter()
        .flat_map(|text| text.split("crash_point(\"").skip(1))
        .map(|rest| rest.split('"').next().unwrap().into())
        .collect()
}
