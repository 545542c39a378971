//! `find`.

use std::{
    cmp::Ordering,
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    str::FromStr,
};

use clap::{Args, ValueEnum};
use drover_client::Client;
use drover_proto::{
    Code, Fault, Name, Result,
    units::{Size, Time},
    v1::*,
};
use drover_text::{Escaped, quoted};
use drover_tree::Glob;
use futures::{TryStreamExt, future};

use super::{
    listing::file_json,
    matching::{Matching, name_of},
};
use crate::{args::At, exit::Outcome, session::Session};

#[derive(Args)]
pub struct Find {
    /// A directory, dataset or container, a scope as `scope:`, or a pattern
    #[arg(value_name = "NAME")]
    within: OsString,
    /// Only files whose last part matches, such as '*.jpg'; of several, any may
    #[arg(long, value_name = "GLOB")]
    name: Vec<OsString>,
    /// The same, whatever the case of the letters
    #[arg(long, value_name = "GLOB")]
    iname: Vec<String>,
    /// Only files that were modified after this: a time, an age such as 3d, or a snapshot's label
    #[arg(long, value_name = "WHEN")]
    newer: Option<When>,
    /// Only files that were modified before this
    #[arg(long, value_name = "WHEN")]
    older: Option<When>,
    /// Only files of more (+10MiB), fewer (-10MiB) or just so many bytes; all that are given must hold
    #[arg(long, value_name = "[+-]N", allow_hyphen_values = true)]
    size: Vec<SizeTest>,
    /// Only this kind; the default is all but directories
    #[arg(long = "type", value_name = "KIND")]
    kind: Option<Kind>,
    /// Only files of this user, by name or number
    #[arg(long, value_name = "USER")]
    user: Option<String>,
    /// Print names as they are, each with a NUL byte after it, for `xargs -0`
    #[arg(long, short = '0')]
    print0: bool,
    #[command(flatten)]
    at: At,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    #[value(alias = "f")]
    File,
    #[value(alias = "d")]
    Directory,
    #[value(alias = "l")]
    Symlink,
    /// A pipe, a socket or a device
    Special,
}

impl From<FileKind> for Kind {
    fn from(kind: FileKind) -> Self {
        match kind {
            FileKind::Directory => Self::Directory,
            FileKind::Symlink => Self::Symlink,
            special if special.is_special() => Self::Special,
            _ => Self::File,
        }
    }
}

#[derive(Clone, Copy)]
struct SizeTest {
    wanted: Ordering,
    bytes: u64,
}

impl FromStr for SizeTest {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        let (wanted, number) = match text.split_at_checked(1) {
            Some(("+", number)) => (Ordering::Greater, number),
            Some(("-", number)) => (Ordering::Less, number),
            _ => (Ordering::Equal, text),
        };
        // `find` writes bytes as `c`.
        let size: Size = number.strip_suffix('c').unwrap_or(number).parse()?;
        Ok(Self { wanted, bytes: size.0 })
    }
}

/// What a file must be like.
struct Tests {
    globs: Vec<Glob>,
    lower_case_globs: Vec<Glob>,
    newer: Option<Time>,
    older: Option<Time>,
    sizes: Vec<SizeTest>,
    kind: Option<Kind>,
    user: Option<String>,
}

impl Tests {
    fn has_wanted_name(&self, name: &[u8]) -> bool {
        let path = name.splitn(2, |byte| *byte == b':').last().unwrap_or_default();
        let last_part = path.split(|byte| *byte == b'/').rfind(|part| !part.is_empty()).unwrap_or_default();
        let matches_in_lower_case =
            |glob: &Glob| glob.outermost(String::from_utf8_lossy(last_part).to_lowercase().as_bytes()).is_some();
        (self.globs.is_empty() && self.lower_case_globs.is_empty())
            || self.globs.iter().any(|glob| glob.outermost(last_part).is_some())
            || self.lower_case_globs.iter().any(matches_in_lower_case)
    }

    fn hold_for(&self, spec: &FileSpec) -> bool {
        let modified =
            Time(spec.mtime_seconds.saturating_mul(1000).saturating_add((spec.mtime_nanos / 1_000_000).into()));
        let owner = spec.posix.as_ref().and_then(|posix| posix.user.as_ref());
        let is_owner = |user: &String| owner.is_some_and(|owner| owner.name == *user || owner.id.to_string() == *user);
        self.has_wanted_name(&spec.name)
            && self.newer.is_none_or(|time| modified > time)
            && self.older.is_none_or(|time| modified < time)
            && self.sizes.iter().all(|test| spec.size.cmp(&test.bytes) == test.wanted)
            && self.kind.is_none_or(|kind| kind == spec.kind().into())
            && self.user.as_ref().is_none_or(is_owner)
    }
}

fn glob_for_last_part(pattern: &[u8]) -> Result<Glob> {
    if pattern.contains(&b'/') {
        return Err(Fault::invalid("--name is for the last part of a name; put a pattern with slashes in NAME"));
    }
    Glob::new(pattern)
}

/// A label is looked for in the dataset that `within` is or lies in.
async fn time_of(client: &Client, within: &[u8], when: Option<When>) -> Result<Option<Time>> {
    let Some(when) = when else { return Ok(None) };
    let name = Name::parse_trimmed(within).unwrap_or_default();
    for dataset in name.ancestors().chain([name.as_bytes()]).filter(|dataset| !dataset.is_empty()) {
        let request = ListDatasetSnapshotsRequest { name: dataset.to_vec().into(), ..Default::default() };
        let snapshots: Vec<_> = match client.dataset_snapshots(request).try_collect().await {
            Err(fault)
                if matches!(fault.code, Code::NotFound | Code::FailedPrecondition) || fault.is_from_release_1() =>
            {
                continue;
            }
            other => other?,
        };
        if let Some(snapshot) = snapshots.iter().find(|snapshot| snapshot.label == when.snapshot) {
            return Ok(Some(Time(snapshot.created_ms)));
        }
    }
    let by_age = when.age_millis.map(|age| Time::now().0.saturating_sub_unsigned(age));
    let unknown = || Fault::not_found(format!("{} is no time, no age and no snapshot of it", quoted(&when.snapshot)));
    Ok(Some(Time(when.time_ms.or(by_age).ok_or_else(unknown)?)))
}

impl Find {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let within = self.within.into_vec();
        let lower_case = self.iname.iter().map(|pattern| glob_for_last_part(pattern.to_lowercase().as_bytes()));
        let tests = Tests {
            globs: self.name.iter().map(|pattern| glob_for_last_part(pattern.as_bytes())).collect::<Result<_>>()?,
            lower_case_globs: lower_case.collect::<Result<_>>()?,
            newer: time_of(&session.client, &within, self.newer).await?,
            older: time_of(&session.client, &within, self.older).await?,
            sizes: self.size,
            kind: self.kind,
            user: self.user,
        };
        let directories = self.kind == Some(Kind::Directory);
        let request = ListFilesRequest { brief: !session.out.json, directories, ..ListFilesRequest::default() };
        let (matching, files) = Matching::open(&session.client, &within, self.at.at, request).await?;
        let mut found =
            files.try_filter(|file| future::ready(file.spec.as_ref().is_some_and(|spec| tests.hold_for(spec))));
        if session.out.json {
            session.list(found, file_json, &[]).await?;
            return Ok(matching.finish().await);
        }
        while !session.out.is_closed()
            && let Some(file) = found.try_next().await?
        {
            let name = name_of(&file);
            let line = if self.print0 { [name, b"\0"].concat() } else { format!("{}\n", Escaped(name)).into() };
            session.out.raw(&line)?;
        }
        session.out.flush()?;
        Ok(matching.finish().await)
    }
}
