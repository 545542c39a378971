//! Runs the real `zfs` command, with arguments and no shell.

use std::process::Stdio;

use drover_proto::{Context, Fault, Result};
use tokio::{
    process::{Child, Command},
    sync::{Mutex, OnceCell},
};

use super::parse::{self, Abilities, Failure};

pub struct Zfs {
    program: String,
    abilities: OnceCell<Abilities>,
    /// Held around every change of holds, because asking an old ZFS about one means taking it for a moment.
    pub holding: Mutex<()>,
}

pub struct Failed {
    pub class: Failure,
    pub fault: Fault,
}

impl From<Failed> for Fault {
    fn from(failed: Failed) -> Self {
        failed.fault
    }
}

impl From<Fault> for Failed {
    fn from(fault: Fault) -> Self {
        Self { class: Failure::Other, fault }
    }
}

/// Waits for a child, and returns its stdout.
pub async fn finish(child: Child) -> Result<String, Failed> {
    let output = child.wait_with_output().await.map_err(Fault::from)?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() {
        return Ok(stdout);
    }
    let stderr = if stderr.trim().is_empty() { format!("it ended with {}", output.status) } else { stderr };
    Err(Failed { class: parse::classify(&stderr), fault: parse::classify(&stderr).fault(&stderr) })
}

impl Zfs {
    pub fn new(program: &str) -> Self {
        Self { program: program.into(), abilities: OnceCell::new(), holding: Mutex::new(()) }
    }

    /// The child gets none of the agent's environment, which may hold secrets, and speaks English.
    pub fn spawn(&self, arguments: &[&str], stdin: Stdio) -> Result<Child> {
        let mut command = Command::new(&self.program);
        let path = format!(
            "{}:/usr/local/sbin:/usr/sbin:/sbin",
            std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into())
        );
        command.args(arguments).env_clear().env("PATH", path).env("LC_ALL", "C").kill_on_drop(true);
        let child = command.stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        child.about(format_args!("cannot run {}", self.program)).map_err(|fault| Fault::refused(fault.message))
    }

    pub async fn run(&self, arguments: &[&str]) -> Result<String, Failed> {
        finish(self.spawn(arguments, Stdio::null())?).await
    }

    /// Runs a command whose failure in one of the ways `fine` means that there was nothing to do. Returns that way.
    pub async fn ensure(&self, arguments: &[&str], fine: &[Failure]) -> Result<Option<Failure>> {
        match self.run(arguments).await {
            Ok(_) => Ok(None),
            Err(failed) if fine.contains(&failed.class) => Ok(Some(failed.class)),
            Err(failed) => Err(failed.fault),
        }
    }

    /// A property's value and source, or `None` if there is no such dataset, snapshot or bookmark.
    pub async fn get(&self, property: &str, name: &str) -> Result<Option<(String, String)>> {
        match self.run(&["get", "-H", "-p", "-o", "value,source", property, name]).await {
            Ok(line) => Ok(line.trim_end().split_once('\t').map(|(value, source)| (value.into(), source.into()))),
            Err(failed) if failed.class == Failure::Missing => Ok(None),
            Err(failed) => Err(failed.fault),
        }
    }

    pub async fn abilities(&self) -> Result<Abilities> {
        let ask = async || {
            let output = self.spawn(&["-?"], Stdio::null())?.wait_with_output().await?;
            let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
            if !text.contains("receive") {
                return Err(Fault::unavailable(format!("zfs: {}", parse::message(&text))));
            }
            Ok(Abilities::from_usage(&text))
        };
        self.abilities.get_or_try_init(ask).await.copied()
    }
}
