//! Volumes as people write them, and the names that mirrors give to snapshots, holds and bookmarks.

use std::{fmt, str::FromStr};

use crate::{
    Fault, Result, check_label, limits,
    text::{printable, quoted},
    units::Time,
    v1::{Driver, Volume},
};

/// A receive works in `NAME/%recv`, and OpenZFS hangs the pool if that is longer than a name may be.
const DATASET_BYTES: usize = 249;

impl Volume {
    /// Refuses a path that is not plain, and a dataset's name that `zfs` could take for anything else.
    pub fn check(&self) -> Result<()> {
        check_label("agent", &self.agent)?;
        let wrong = |why: &str| Err(Fault::invalid(format!("{} {why}", quoted(&self.path))));
        let is_odd = |part: &str| matches!(part, "" | "." | "..");
        match self.driver() {
            Driver::Dir
                if self.path.contains('\0')
                    || self.path.strip_prefix('/').is_none_or(|rest| rest.split('/').any(is_odd)) =>
            {
                wrong("must be an absolute path below /, without . or ..")
            }
            Driver::Dir => limits::at_most("bytes in a path", self.path.len(), limits::NAME_BYTES),
            Driver::Zfs => {
                let plain = self.path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.: /".contains(&byte));
                if !plain
                    || !self.path.starts_with(|c: char| c.is_ascii_alphabetic())
                    || self.path.split('/').any(is_odd)
                {
                    return wrong("is not the name of a ZFS dataset, such as tank/data");
                }
                limits::at_most("bytes in a dataset's name", self.path.len(), DATASET_BYTES)
            }
            Driver::Unspecified => wrong("needs a driver"),
        }
    }

    /// Whether `other` is this volume or lies in it.
    pub fn contains(&self, other: &Self) -> bool {
        (&self.agent, self.driver) == (&other.agent, other.driver) && is_within(&other.path, &self.path)
    }
}

/// Whether a path or dataset is `root` or below it.
pub fn is_within(path: &str, root: &str) -> bool {
    path.strip_prefix(root).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl FromStr for Volume {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        let (agent, driver, path) = match text.splitn(3, ':').collect::<Vec<_>>()[..] {
            [agent, "dir", path] => (agent, Driver::Dir, path),
            [agent, "zfs", dataset] => (agent, Driver::Zfs, dataset),
            _ => {
                return Err(Fault::invalid(format!(
                    "{} is neither AGENT:dir:PATH nor AGENT:zfs:DATASET",
                    quoted(text)
                )));
            }
        };
        let volume = Self { agent: agent.into(), driver: driver.into(), path: path.trim_end_matches('/').into() };
        volume.check().map(|()| volume)
    }
}

impl fmt::Display for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}:{}:{}",
            self.agent,
            if self.driver() == Driver::Zfs { "zfs" } else { "dir" },
            printable(&self.path)
        )
    }
}

/// `drover_<job>_<date>_<time>_<milliseconds>`, in UTC.
pub fn snapshot_name(job: &str, time: Time) -> String {
    let stamp = jiff::Timestamp::from_millisecond(time.0).unwrap_or_default();
    format!("drover_{job}_{}_{:03}", stamp.strftime("%Y%m%d_%H%M%S"), time.0.rem_euclid(1000))
}

pub fn is_snapshot_of(job: &str, name: &str) -> bool {
    let stamp = name.strip_prefix("drover_").and_then(|rest| rest.strip_prefix(job));
    stamp.is_some_and(|stamp| stamp.replace(|c: char| c.is_ascii_digit(), "0") == "_00000000_000000_000")
}

/// The names of one job id's holds and bookmarks.
#[derive(Clone, Copy)]
pub struct Marks<'a>(pub &'a str);

impl Marks<'_> {
    pub fn step_hold(self) -> String {
        format!("drover_STEP_J_{}", self.0)
    }

    pub fn step_bookmark(self, guid: u64) -> String {
        format!("drover_STEP_bm_G_{guid:016x}_J_{}", self.0)
    }

    /// A bookmark, or where there are none, a hold.
    pub fn cursor(self, guid: u64) -> String {
        format!("drover_replication_cursor_G_{guid:016x}_J_{}", self.0)
    }

    pub fn last_received(self) -> String {
        format!("drover_last_received_J_{}", self.0)
    }

    /// Every hold that the job id can have on a snapshot.
    pub fn holds(self, guid: u64) -> [String; 3] {
        [self.step_hold(), self.cursor(guid), self.last_received()]
    }

    /// The job id in the name of one of Drover's holds or bookmarks.
    pub fn owner(name: &str) -> Option<&str> {
        Some(name.strip_prefix("drover_")?.split_once("_J_")?.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_cannot_pass_for_a_flag_a_snapshot_or_another_place() {
        assert_eq!("h1:dir:/a:b/".parse::<Volume>().unwrap().path, "/a:b");
        let too_long = format!("h:zfs:p/{}", "x".repeat(248));
        for text in [
            "h:dir:a",
            "h:dir:/",
            "h:dir:/a/../b",
            "h:zfs:-F",
            "h:zfs:p@s",
            "h:zfs:p/%recv",
            "h:zfs:p/../q",
            "h:/a",
            &too_long,
        ] {
            assert!(text.parse::<Volume>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_job_knows_its_own_snapshots_from_those_of_a_job_with_a_longer_name() {
        let name = snapshot_name("db_1", Time(1_797_730_979_007));
        assert_eq!(name, "drover_db_1_20261220_014259_007");
        assert!(is_snapshot_of("db_1", &name) && !is_snapshot_of("db", &name));
    }
}
