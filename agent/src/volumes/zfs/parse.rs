//! Reads what `zfs` prints. Its exit codes do not tell errors apart, so their wording does.

use std::collections::BTreeMap;

use drover_proto::{Code, Fault, Result, v1::Version};

/// What the installed ZFS can do, by its own usage text.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Abilities {
    pub bookmarks: bool,
    pub copies_bookmarks: bool,
    pub resumes: bool,
    pub sends_raw: bool,
    pub lists_holds: bool,
}

/// Whether a line of the usage text has the flag in a group such as `[-Rw]`.
fn offers_flag(line: &str, flag: char) -> bool {
    let mut groups = line.split("[-").skip(1).filter_map(|rest| rest.split([']', ' ']).next());
    groups.any(|flags| flags.contains(flag))
}

impl Abilities {
    pub fn from_usage(usage: &str) -> Self {
        let lines = |command: &'static str| usage.lines().map(str::trim).filter(move |line| line.starts_with(command));
        let has_flag = |command, flag| lines(command).any(|line| offers_flag(line, flag));
        Self {
            bookmarks: lines("bookmark ").next().is_some(),
            copies_bookmarks: lines("bookmark <snapshot|bookmark>").next().is_some(),
            resumes: lines("receive -A").next().is_some(),
            sends_raw: has_flag("send ", 'w'),
            lists_holds: has_flag("holds ", 'H'),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// The hold or bookmark is there already.
    Already,
    /// The dataset, snapshot, bookmark, hold or partial state is not there.
    Missing,
    /// It is held, being sent or received, or has clones.
    Busy,
    /// The receiver has something that the stream would overwrite.
    Diverged,
    /// The token is corrupt, or its snapshots are gone.
    BadToken,
    /// The partial state has moved on, or is in the way. Asking the receiver again cures it.
    StaleToken,
    /// The stream ended early, or is damaged.
    Cut,
    Full,
    Denied,
    Unsupported,
    /// This ZFS is too old to have the property.
    UnknownProperty,
    Other,
}

pub fn classify(stderr: &str) -> Failure {
    const WORDINGS: &[(Failure, &[&str])] = &[
        (Failure::BadToken, &["cannot resume send"]),
        (
            Failure::StaleToken,
            &["kernel modules must be upgraded", "contains partially-complete state", "Resuming recv on existing"],
        ),
        (Failure::Already, &["tag already exists", "bookmark exists", "dataset already exists"]),
        (Failure::Full, &["out of space", "space quota exceeded"]),
        (
            Failure::Cut,
            &[
                "incomplete stream",
                "invalid backup stream",
                "failed to read from stream",
                "invalid stream",
                "signal received",
            ],
        ),
        (
            Failure::Diverged,
            &[
                "has been modified",
                "match incremental source",
                "destination already exists",
                "destination has snapshots",
            ],
        ),
        (
            Failure::Diverged,
            &[
                "must specify -F",
                "on top of existing unencrypted",
                "-F cannot be used to destroy an encrypted",
                "inherited key must be loaded",
            ],
        ),
        (Failure::Busy, &["being held", "dataset is busy", "has dependent clones"]),
        (
            Failure::Missing,
            &[
                "does not exist",
                "no such tag",
                "no such pool or dataset",
                "could not find any snapshots",
                "does not have any resumable",
                "No such process",
            ],
        ),
        (Failure::Denied, &["permission denied", "Permission denied"]),
        (Failure::Unsupported, &["pool must be upgraded", "feature not enabled", "operation not supported"]),
        (Failure::UnknownProperty, &["invalid property"]),
    ];
    let message = message(stderr);
    WORDINGS
        .iter()
        .find(|(_, wordings)| wordings.iter().any(|wording| message.contains(wording)))
        .map_or(Failure::Other, |(failure, _)| *failure)
}

/// The error on one line, without the usage text or the token that may follow it.
pub fn message(stderr: &str) -> String {
    let lines =
        stderr.lines().take_while(|line| !line.starts_with("usage:") && !line.starts_with("Partially received"));
    lines.map(str::trim).collect::<Vec<_>>().join(" ")
}

impl Failure {
    pub fn fault(self, stderr: &str) -> Fault {
        let code = match self {
            Self::Diverged => Code::AlreadyExists,
            Self::Missing => Code::NotFound,
            Self::Full => Code::ResourceExhausted,
            Self::Denied => Code::PermissionDenied,
            Self::Busy | Self::BadToken | Self::StaleToken | Self::Cut => Code::Unavailable,
            Self::Already | Self::Unsupported | Self::UnknownProperty | Self::Other => Code::Internal,
        };
        Fault { code, message: format!("zfs: {}", message(stderr)) }
    }
}

pub const VERSION_FIELDS: &str = "guid,createtxg,creation,userrefs";

/// Takes a full name and the [`VERSION_FIELDS`]. Gives `None` unless it is a snapshot or a bookmark of `dataset`.
fn version(dataset: &str, [name, guid, order, created, holds]: [&str; 5]) -> Option<Result<Version>> {
    let short = name.strip_prefix(dataset)?;
    let name = short.strip_prefix(['@', '#'])?;
    let parse = || {
        Some(Version {
            name: name.into(),
            guid: guid.parse().ok()?,
            order: order.parse().ok()?,
            created_ms: created.parse::<i64>().ok()?.checked_mul(1000)?,
            bookmark: short.starts_with('#'),
            hold_count: holds.parse().unwrap_or(0),
            ..Version::default()
        })
    };
    Some(parse().ok_or_else(|| Fault::internal(format!("zfs listed {short} with numbers that cannot be read"))))
}

fn oldest_first(versions: impl Iterator<Item = Result<Version>>) -> Result<Vec<Version>> {
    let mut versions = versions.collect::<Result<Vec<_>>>()?;
    versions.sort_by_key(|version| (version.order, version.bookmark));
    Ok(versions)
}

/// From `zfs list -H -p -o name,FIELDS`.
pub fn versions_from_list(dataset: &str, output: &str) -> Result<Vec<Version>> {
    let rows = output.lines().filter_map(|line| line.split('\t').collect::<Vec<_>>().try_into().ok());
    oldest_first(rows.filter_map(|row| version(dataset, row)))
}

/// From `zfs get -H -p -o name,property,value FIELDS`, for a ZFS whose `list` rounds its numbers.
pub fn versions_from_get(dataset: &str, output: &str) -> Result<Vec<Version>> {
    let mut rows: BTreeMap<&str, [&str; 5]> = BTreeMap::new();
    for line in output.lines() {
        let [name, property, value, ..] = line.split('\t').collect::<Vec<_>>()[..] else { continue };
        if let Some(at) = VERSION_FIELDS.split(',').position(|field| field == property) {
            rows.entry(name).or_insert([name, "", "", "", ""])[at + 1] = value;
        }
    }
    oldest_first(rows.into_values().filter_map(|row| version(dataset, row)))
}

/// The snapshots and tags in `zfs holds -H`. Other people's tags can have tabs.
pub fn holds(output: &str) -> impl Iterator<Item = (&str, &str)> {
    output.lines().filter_map(|line| line.rsplit_once('\t')?.0.split_once('\t'))
}

#[derive(Debug, Default, PartialEq)]
pub struct Token {
    pub from: Option<u64>,
    pub to: u64,
    pub raw: bool,
    /// The dataset that it would send.
    pub dataset: String,
}

/// From `zfs send -nv -t`.
pub fn token(output: &str) -> Option<Token> {
    let field = |name: &str| output.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(" = "));
    let guid = |name: &str| u64::from_str_radix(field(name)?.strip_prefix("0x")?, 16).ok();
    Some(Token {
        from: guid("fromguid"),
        to: guid("toguid")?,
        raw: field("rawok").is_some(),
        dataset: field("toname")?.split('@').next()?.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A command that was run on OpenZFS 2.4.4, and what it printed.
    struct Run {
        command: &'static str,
        stdout: String,
        stderr: String,
    }

    fn transcript() -> Vec<Run> {
        let printed = |entry: &str, prefix| {
            entry.lines().filter_map(|line| line.strip_prefix(prefix)).map(|line| format!("{line}\n")).collect()
        };
        let parse = |entry: &'static str| Run {
            command: entry.lines().next().unwrap(),
            stdout: printed(entry, "stdout|"),
            stderr: printed(entry, "stderr|"),
        };
        include_str!("openzfs-transcript.txt").split("\n$ ").skip(1).map(parse).collect()
    }

    /// The last `output` of a command that is not empty.
    fn last_output(command: &str, output: fn(Run) -> String) -> String {
        let outputs = transcript().into_iter().filter(|run| run.command == command).map(output);
        outputs.rev().find(|output| !output.is_empty()).unwrap_or_else(|| panic!("{command} is not in the transcript"))
    }

    fn stdout_of(command: &str) -> String {
        last_output(command, |run| run.stdout)
    }

    fn stderr_of(command: &str) -> String {
        last_output(command, |run| run.stderr)
    }

    #[test]
    fn a_property_that_an_old_zfs_lacks_has_a_class_of_its_own() {
        assert_eq!(classify("bad property list: invalid property 'encryption'\nusage:\n"), Failure::UnknownProperty);
    }

    #[test]
    fn errors_fall_into_their_classes() {
        use Failure::*;
        for (command, class) in [
            ("zfs bookmark src/fs@b src/fs#a", Already),
            ("zfs hold zrepl_STEP_J_job1 src/fs@a", Already),
            ("zfs create dst/ph", Already),
            ("zfs bookmark src/fs@nope src/fs#n", Missing),
            ("zfs bookmark src/fs#nope src/fs#n", Missing),
            ("zfs destroy src/fs#short", Missing),
            ("zfs destroy src/fs@nope", Missing),
            ("zfs release zrepl_STEP_J_job1 src/fs@b", Missing),
            ("zfs hold t src/fs@nope", Missing),
            ("zfs send -i src/fs#nope src/fs@b > /tmp/x", Missing),
            ("zfs receive -A dst/fs", Missing),
            ("zfs receive -s -u dst/no/parent < /tmp/full", Missing),
            ("zfs destroy src/fs@a", Busy),
            ("zfs destroy dst/fs@a", Busy),
            ("zfs receive -A dst/k", Busy),
            ("head -c 2000000 /tmp/ab | zfs receive -s -u dst/fs", Cut),
            ("head -c 312 /tmp/full | zfs receive -s -u dst/e2", Cut),
            ("zfs receive -s -u dst/e0 < /dev/null", Cut),
            ("zfs receive -s -u dst/fs < /tmp/rest", StaleToken),
            ("zfs receive -s -u dst/fs < /tmp/ab", StaleToken),
            ("zfs send -nvP -t garbage", BadToken),
            ("zfs destroy src/t#1copy && zfs send -nvP -t \"$TOKEN\"", BadToken),
            ("zfs snapshot src/t@2 && zfs send -nvP -t \"$TOKEN\"", BadToken),
            ("zfs receive -s -u dst/m < /tmp/ab", Diverged),
            ("zfs receive -s -u -F dst/gap < /tmp/bc", Diverged),
            ("zfs receive -s -u dst/ph < /tmp/full", Diverged),
            ("zfs send -w -i src/enc@1 src/enc@2 > /tmp/x; zfs receive -s -u dst/plain < /tmp/x", Diverged),
            ("zfs send src/big@1 | zfs receive -s -u tiny/big; echo \"${PIPESTATUS[@]}\"", Full),
            ("zfs send src/enc@1 > /tmp/x", Other),
        ] {
            assert_eq!(classify(&stderr_of(command)), class, "{command}");
        }
    }

    #[test]
    fn no_message_carries_usage_text_or_a_token() {
        for run in transcript() {
            let text = message(&run.stderr);
            assert!(!text.contains("usage") && !text.contains("send -t 1-"), "{}", run.command);
        }
    }

    #[test]
    fn listings_give_exact_guids_and_tell_bookmarks_from_snapshots() {
        let listed = stdout_of(
            "zfs list -H -p -t snapshot,bookmark -o name,guid,createtxg,creation,userrefs -s createtxg -d 1 src/fs",
        );
        let versions = versions_from_list("src/fs", &listed).unwrap();
        let found: Vec<_> = versions.iter().map(|version| (&*version.name, version.bookmark, version.order)).collect();
        assert_eq!(found, [("a", false, 9), ("a", true, 9), ("a_copy", true, 9), ("b", false, 10), ("c", false, 11)]);
        let got =
            stdout_of("zfs get -H -p -o name,property,value,source guid,createtxg,creation src/fs@a src/fs#a_copy");
        assert_eq!(versions_from_get("src/fs", &got).unwrap(), [versions[0].clone(), versions[2].clone()]);
        assert_eq!(versions[0].guid, 6212344804618741702);
        assert_eq!(versions_from_list("src/f", &listed), Ok(Vec::new()));
        assert!(holds(&stdout_of("zfs holds -H -p src/fs@a")).any(|hold| hold == ("src/fs@a", "zrepl_STEP_J_job2")));
    }

    #[test]
    fn a_token_gives_its_step_its_dataset_and_whether_it_is_raw() {
        let of = |dataset: &str| {
            token(&stdout_of(&format!("TOKEN=$(zfs get -H {dataset}); zfs send -nvP -t \"$TOKEN\""))).unwrap()
        };
        let plain =
            Token { from: Some(0x5636aeaf758b27c6), to: 0x62a63def21c55d0e, raw: false, dataset: "src/fs".into() };
        assert_eq!(of("-p -o value receive_resume_token dst/fs"), plain);
        assert_eq!(
            of("-o value receive_resume_token dst/enc"),
            Token { from: None, to: 0xf7b5e5e3f0128f37, raw: true, dataset: "src/enc".into() }
        );
    }

    #[test]
    fn usage_text_tells_what_zfs_can_do() {
        let usage = stderr_of("zfs bookmark src/fs@nope src/fs#n") + &stderr_of("zfs receive -A dst/nope");
        assert_eq!(
            Abilities::from_usage(&usage),
            Abilities { bookmarks: true, copies_bookmarks: true, resumes: true, ..Abilities::default() }
        );
        assert_eq!(
            Abilities::from_usage("\tsend [-RDp] [-[iI] snapshot] <snapshot>\n\tholds [-r] <snapshot> ..."),
            Abilities::default()
        );
    }
}
