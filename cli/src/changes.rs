//! Names the files that a command changes, skips or leaves incomplete.

use std::{io, os::unix::ffi::OsStrExt, sync::Arc};

use clap::Args;
use drover_client::{Change, ChangeLog, Distrust, LeftOut, Progress, Skipped};
use drover_text::{Escaped, printable};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{
    args::Quiet,
    output::{self, Output, named},
    waiting::with_progress,
};

/// How much a command that changes files says.
#[derive(Args, Clone, Copy)]
pub struct Telling {
    /// Name each file that is added, changed or removed, and say what differs
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    quiet: Quiet,
    /// Name each file that would be added, changed or removed, and do none of it
    #[arg(long, short = 'n')]
    pub dry_run: bool,
}

/// A line of `-v`, such as `changed   home:a.txt (mode, owner)`.
pub fn line(change: &str, name: &[u8], why: &str) -> String {
    let why = if why.is_empty() { String::new() } else { format!(" ({})", printable(why)) };
    format!("{change:8}  {}{why}", Escaped(name))
}

fn differences(change: &Change) -> Vec<&'static str> {
    change.differences.iter().map(|difference| difference.word()).collect()
}

pub fn change_line(change: &Change) -> String {
    let shown = change.path.as_ref().map_or(&change.name[..], |path| path.as_os_str().as_bytes());
    line(change.kind.word(), shown, &differences(change).join(", "))
}

pub fn change_json(change: &Change) -> Value {
    let mut fields = json!({ "change": change.kind.word(), "why": differences(change) });
    if let Some(path) = &change.path {
        fields["path"] = path.to_str().map_or_else(|| Escaped::path(path).to_string(), String::from).into();
    }
    named(&change.name, fields)
}

/// The changes of one command.
pub enum Changes {
    Unnamed,
    /// Each is printed when it has happened.
    Printed,
    /// They are printed at the end, in order.
    Gathered(Arc<Mutex<Vec<Change>>>),
}

impl Telling {
    pub fn start(self, out: &Output) -> Changes {
        self.quiet.apply();
        if self.dry_run || (self.verbose && out.json) {
            Changes::Gathered(Arc::default())
        } else if self.verbose {
            Changes::Printed
        } else {
            Changes::Unnamed
        }
    }
}

impl Changes {
    pub fn log(&self) -> ChangeLog {
        match self {
            Self::Unnamed => ChangeLog::default(),
            Self::Printed => {
                let out = Mutex::new(Output::new(false));
                // A failure of stdout shows when the result is printed.
                ChangeLog::new(move |change| drop(out.lock().line(change_line(&change))))
            }
            Self::Gathered(all) => {
                let all = all.clone();
                ChangeLog::new(move |change| all.lock().push(change))
            }
        }
    }

    /// Shows a progress bar while `work` runs, unless that would be drawn over the names.
    pub async fn during<T>(&self, label: &'static str, progress: &Progress, work: impl Future<Output = T>) -> T {
        if matches!(self, Self::Printed) { work.await } else { with_progress(label, progress, work).await }
    }

    /// Prints what has been gathered. With `--json` it returns that instead, and null if names were not asked for.
    pub fn finish(self, out: &mut Output) -> io::Result<Value> {
        let Self::Gathered(all) = self else { return Ok(Value::Null) };
        let mut all = std::mem::take(&mut *all.lock());
        all.sort_by(|a, b| a.name.cmp(&b.name));
        if out.json {
            return Ok(all.iter().map(change_json).collect());
        }
        all.iter().try_for_each(|change| out.line(change_line(change))).map(|()| Value::Null)
    }
}

/// Names each skipped item on stderr, and returns them as JSON.
pub fn report_skipped(skipped: &[Skipped]) -> Value {
    for item in skipped {
        output::note(format_args!("skipped {}: {}", Escaped(&item.name), printable(&item.why.message)));
    }
    skipped.iter().map(|item| named(&item.name, json!({ "reason": item.why.message }))).collect()
}

fn explain(distrust: &Distrust) -> String {
    match distrust {
        Distrust::Author(account) if !account.is_empty() => {
            let account = printable(account);
            format!("what {account} has put is not trusted with rights, and `--trust {account}` allows it")
        }
        Distrust::MissingDirectory => {
            "some files come without the directories that guard them, so get those by a name further down".into()
        }
        _ => "it is not known who has put some files".into(),
    }
}

/// Says once on stderr what files have not got back, and returns that as JSON.
pub fn report_left_out(left_out: LeftOut, is_archive: bool, distrust: &[Distrust]) -> Value {
    if !left_out.is_empty() && is_archive {
        let why = match distrust {
            [] if rustix::process::geteuid().is_root() => {
                "the file system does not take them, or they were stored without their owners or attributes".into()
            }
            [] => "that needs root, or the file system does not take them".into(),
            reasons => reasons.iter().map(explain).collect::<Vec<_>>().join("; "),
        };
        output::note(format_args!("could not restore {left_out}: {why}"));
    } else if !left_out.is_empty() && !output::is_quiet() {
        output::note(format_args!("left out {left_out}; -a restores them"));
    }
    let LeftOut { owners, set_id_bits, xattrs, acls, hard_links, special_files, .. } = left_out;
    json!({
        "owners": owners,
        "set_id_bits": set_id_bits,
        "xattrs": xattrs,
        "acls": acls,
        "hard_links": hard_links,
        "special_files": special_files,
    })
}
