//! Volumes as people write them.

use std::{fmt, str::FromStr};

use drover_text::{printable, quoted};

use crate::{
    Fault, Result, check_label, limits,
    v1::{Driver, Volume},
};

/// A receive works in `NAME/%recv`, and OpenZFS hangs the pool if that is longer than a name may be.
const DATASET_BYTES: usize = 249;

impl Volume {
    /// Refuses a path that is not plain, and a dataset's name that `zfs` could take for anything else.
    pub fn check(&self) -> Result<()> {
        check_label("agent", &self.agent)?;
        let wrong = |why: &str| Err(Fault::invalid(format!("{} {why}", quoted(&self.path))));
        match self.driver() {
            Driver::Dir if !is_plain_path(&self.path) => wrong("must be an absolute path below /, without . or .."),
            Driver::Dir => limits::at_most("bytes in a path", self.path.len(), limits::NAME_BYTES),
            Driver::Zfs if !is_dataset_name(&self.path) => wrong("is not the name of a ZFS dataset, such as tank/data"),
            Driver::Zfs => limits::at_most("bytes in a dataset's name", self.path.len(), DATASET_BYTES),
            Driver::Unspecified => wrong("needs a driver"),
        }
    }

    /// Whether `other` is this volume or lies in it.
    pub fn contains(&self, other: &Self) -> bool {
        self.agent == other.agent && self.driver == other.driver && is_within(&other.path, &self.path)
    }
}

fn has_only_plain_parts(path: &str) -> bool {
    path.split('/').all(|part| !matches!(part, "" | "." | ".."))
}

fn is_plain_path(path: &str) -> bool {
    !path.contains('\0') && path.strip_prefix('/').is_some_and(has_only_plain_parts)
}

fn is_dataset_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.: /".contains(&byte))
        && has_only_plain_parts(name)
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
        volume.check()?;
        Ok(volume)
    }
}

impl fmt::Display for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let driver = if self.driver() == Driver::Zfs { "zfs" } else { "dir" };
        write!(f, "{}:{driver}:{}", self.agent, printable(&self.path))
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
}
