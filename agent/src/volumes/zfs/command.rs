//! Runs the real `zfs` command, with arguments and no shell.

use std::process::Stdio;

use drover_proto::{Context, Fault, Result};
use tokio::{
    process::{Child, Command},
    sync::{Mutex, MutexGuard, OnceCell},
};

use super::parse::{self, Abilities, Failure};

pub struct Zfs {
    program: String,
    abilities: OnceCell<Abilities>,

    holding: Mutex<()>,
}

pub struct Property {
    pub value: String,
    /// True if it is set on the dataset itself, and not inherited or a default.
    pub is_local: bool,
}

/// A command's failure, classified by what it printed.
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
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let mut stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    if stderr.trim().is_empty() {
        stderr = format!("it ended with {}", output.status);
    }
    let class = parse::classify(&stderr);
    Err(Failed { class, fault: class.fault(&stderr) })
}

impl Zfs {
    pub fn new(program: &str) -> Self {
        Self { program: program.into(), abilities: OnceCell::new(), holding: Mutex::new(()) }
    }

    /// Held around every change of holds, because asking an old ZFS about one means taking it for a moment.
    pub async fn lock_holds(&self) -> MutexGuard<'_, ()> {
        self.holding.lock().await
    }

    /// The child gets none of the agent's environment, which may hold secrets, and prints in English.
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

    /// Runs a command, and returns its failure if that is one of the `harmless` ones, which leave nothing to do.
    pub async fn ensure(&self, arguments: &[&str], harmless: &[Failure]) -> Result<Option<Failure>> {
        match self.run(arguments).await {
            Ok(_) => Ok(None),
            Err(failed) if harmless.contains(&failed.class) => Ok(Some(failed.class)),
            Err(failed) => Err(failed.fault),
        }
    }

    /// Gives `None` if there is no such dataset, snapshot or bookmark.
    pub async fn get(&self, property: &str, name: &str) -> Result<Option<Property>> {
        let parse = |(value, source): (&str, &str)| Property { value: value.into(), is_local: source == "local" };
        match self.run(&["get", "-H", "-p", "-o", "value,source", property, name]).await {
            Ok(line) => Ok(line.trim_end().split_once('\t').map(parse)),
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
