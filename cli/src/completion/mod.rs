//! Shell completion. The script of a shell runs `drover complete` at each Tab, with the line so far.

mod words;

use std::{
    ffi::{OsStr, OsString},
    io::{self, Write},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::Path,
    time::Duration,
};

use clap::{Arg, Args, Command};
use clap_complete::{
    Shell,
    engine::{ArgValueCompleter, CompletionCandidate, PathCompleter, ValueCompleter},
};
use drover_client::Client;
use drover_proto::{Result, v1::*};
use futures::{StreamExt, TryStreamExt, future, stream::BoxStream};
use tokio::{runtime::Handle, task::block_in_place, time::sleep};
use words::Typed;

use crate::{args::Global, config};

/// A shell waits for the answer. What has come by then is offered.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_CANDIDATES: usize = 10_000;

/// The script for a shell. Those without one of their own complete only commands and flags.
pub fn script(shell: Shell, mut definition: Command) -> Vec<u8> {
    match shell {
        Shell::Bash => include_str!("drover.bash").into(),
        Shell::Zsh => include_str!("drover.zsh").into(),
        Shell::Fish => include_str!("drover.fish").into(),
        other => {
            let mut script = Vec::new();
            clap_complete::generate(other, &mut definition, "drover", &mut script);
            script
        }
    }
}

/// What the cluster has that an argument can name.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Name,
    NameOrPath,
    Scope,
    Location,
    Mirror,
    Account,
    Agent,
}

/// `family` is the first word of the command, and `command` its last.
fn wanted_by(family: &str, command: &str, argument: &Arg) -> Option<Wanted> {
    let value_name = argument.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str());
    Some(match (family, argument.get_id().as_str(), value_name) {
        (_, _, "LOCATION") => Wanted::Location,
        (_, _, "ACCOUNT") | ("scope", "owner" | "grant" | "revoke", _) => Wanted::Account,
        ("location", "agent", _) => Wanted::Agent,
        ("get", "words", _) | ("diff", "other", _) => Wanted::NameOrPath,
        ("dump", "scope", _) | ("scope", "name", _) => Wanted::Scope,
        ("location" | "mirror" | "account" | "agent", _, _) if command == "add" || command == family => return None,
        ("location", "name", _) => Wanted::Location,
        ("mirror", "job", _) => Wanted::Mirror,
        ("account", "name", _) => Wanted::Account,
        ("agent", "name", _) => Wanted::Agent,
        ("subscription" | "salvage", _, _) | ("find", "name", _) => return None,
        (_, "name" | "names" | "within" | "parent" | "children" | "container" | "prefix", _) => Wanted::Name,
        ("mv" | "cp", "from" | "to", _) => Wanted::Name,
        _ => return None,
    })
}

/// The scopes, or what is right in the directory that `typed` has reached.
fn names(client: &Client, typed: &[u8]) -> BoxStream<'static, Result<Vec<u8>>> {
    let Some(colon) = typed.iter().position(|byte| *byte == b':') else {
        return client.scopes(Default::default()).map_ok(|scope| format!("{}:", scope.name).into()).boxed();
    };
    let directory = typed[..=typed.iter().rposition(|byte| *byte == b'/').unwrap_or(colon).max(colon)].to_vec();
    let request = ListFilesRequest {
        name: directory.clone().into(),
        depth: 1,
        brief: true,
        page_size: 5000,
        ..Default::default()
    };
    let files = client.files(request).map_ok(|file| file.spec.unwrap_or_default().name.to_vec());
    // A container or an empty dataset has no files below its name.
    let request = ListCollectionsRequest { prefix: typed.to_vec().into(), ..Default::default() };
    let collections = client.collections(request).try_filter_map(move |collection| {
        let name = &collection.name;
        let is_bare = collection.kind() == CollectionKind::Container || collection.members == 0;
        let end = (directory.len()..name.len()).find(|at| name[*at] == b'/').map_or(name.len(), |slash| slash + 1);
        future::ok(is_bare.then(|| name[..end].to_vec()))
    });
    futures::stream::select(files, collections).boxed()
}

fn listed(client: &Client, wanted: Wanted, typed: &[u8]) -> BoxStream<'static, Result<Vec<u8>>> {
    let labels: BoxStream<'static, Result<String>> = match wanted {
        Wanted::Name | Wanted::NameOrPath => return names(client, typed),
        Wanted::Scope => client.scopes(Default::default()).map_ok(|scope| scope.name).boxed(),
        Wanted::Location => client.locations(Default::default()).map_ok(|it| it.spec.unwrap_or_default().name).boxed(),
        Wanted::Mirror => client.mirrors(Default::default()).map_ok(|job| job.spec.unwrap_or_default().name).boxed(),
        Wanted::Account => client.accounts(Default::default()).map_ok(|account| account.name).boxed(),
        Wanted::Agent => client.agents(Default::default()).map_ok(|agent| agent.name).boxed(),
    };
    labels.map_ok(String::into_bytes).boxed()
}

/// A cluster that fails offers nothing.
fn candidates(client: Option<&Client>, wanted: Wanted, typed: &OsStr) -> Vec<CompletionCandidate> {
    let mut found = Vec::new();
    if let Some(client) = client {
        let items = listed(client, wanted, typed.as_bytes()).filter_map(|item| future::ready(item.ok()));
        let matching = items.filter(|item| future::ready(item.starts_with(typed.as_bytes())));
        let in_time = matching.take(MOST_CANDIDATES).take_until(sleep(PATIENCE));
        found = block_in_place(|| Handle::current().block_on(in_time.collect()));
    }
    found.sort();
    found.dedup();
    let mut all: Vec<_> = found.into_iter().map(|item| CompletionCandidate::new(OsString::from_vec(item))).collect();
    if wanted == Wanted::NameOrPath {
        all.extend(PathCompleter::any().complete(typed));
    }
    all
}

fn with_completers(command: Command, family: &str, client: Option<&Client>) -> Command {
    let name = command.get_name().to_owned();
    let add_completer = |argument: Arg| {
        let Some(wanted) = wanted_by(family, &name, &argument) else { return argument };
        let client = client.cloned();
        argument.add(ArgValueCompleter::new(move |typed: &OsStr| candidates(client.as_ref(), wanted, typed)))
    };
    command.mut_args(add_completer).mut_subcommands(|inner| with_completers(inner, family, client))
}

#[derive(Args)]
pub struct Complete {
    /// bash's COMP_WORDBREAKS; with it, the answers are quoted for bash
    #[arg(long, value_name = "CHARACTERS")]
    bash_breaks: Option<OsString>,
    /// The command line up to the cursor
    line: OsString,
}

/// The client of the cluster that the typed command would call.
fn client_for(words: &[OsString], global: &Global) -> Option<Client> {
    let value_of = |flag: &str| {
        let joined = words.iter().find_map(|word| word.to_str()?.strip_prefix(flag)?.strip_prefix('='));
        joined.or_else(|| words.windows(2).find(|pair| pair[0] == flag)?[1].to_str())
    };
    let expand_home = |path: &str| match (path.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    };
    let addresses = value_of("--coordinator").map(|addresses| addresses.split(',').map(String::from).collect());
    let typed_global = Global {
        config: value_of("--config").map(expand_home).or_else(|| global.config.clone()),
        coordinator: addresses.unwrap_or_else(|| global.coordinator.clone()),
        ..Global::default()
    };
    Client::new(&config::client::load(&typed_global).ok()?).ok()
}

impl Complete {
    /// Prints a line for each way to complete the last word.
    pub fn run(self, global: &Global, definition: Command) -> io::Result<()> {
        let typed = Typed::parse(self.line.as_bytes(), self.bash_breaks.clone().unwrap_or_default().as_bytes());
        let words: Vec<_> = typed.words.iter().cloned().map(OsString::from_vec).collect();
        let client = client_for(&words, global);
        let mut definition = definition.mut_subcommands(|command| {
            let family = command.get_name().to_owned();
            with_completers(command, &family, client.as_ref())
        });
        let last = words.len() - 1;
        let found = clap_complete::engine::complete(&mut definition, words, last, Some(Path::new(".")));
        let mut stdout = io::stdout().lock();
        for candidate in found.unwrap_or_default().iter().filter(|candidate| !candidate.is_hide_set()) {
            let value = candidate.get_value().as_bytes();
            // These would break the line, or drive the terminal.
            if String::from_utf8_lossy(value).contains(char::is_control) {
                continue;
            }
            stdout.write_all(&if self.bash_breaks.is_some() { typed.for_bash(value) } else { value.into() })?;
            stdout.write_all(b"\n")?;
        }
        Ok(())
    }
}
