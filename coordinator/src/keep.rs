//! Which snapshots the keep rules let go.

use std::{collections::HashSet, str::FromStr};

use drover_proto::{
    Fault, Result, limits,
    units::{Span, Time},
    v1::{Retention, Version},
};
use drover_text::quoted;
use regex::Regex;

const MOST_RULES: usize = 64;

pub enum Keep {
    /// The newest so many.
    LastN(usize),
    Named {
        pattern: Regex,
        negated: bool,
    },
    /// Buckets that run back from the newest snapshot, end to end. Each keeps its oldest.
    Grid(Vec<Buckets>),
}

pub struct Buckets {
    count: u64,
    millis: u64,
    /// `None` is all.
    keep: Option<usize>,
}

fn positive<T: FromStr + Default + PartialEq>(text: &str) -> Option<T> {
    text.trim().parse().ok().filter(|number| *number != T::default())
}

/// `24x1h`, or `1x1h(keep=all)`.
fn buckets(text: &str) -> Option<Buckets> {
    let (count, rest) = text.split_once('x')?;
    let (length, keep) = match rest.split_once('(') {
        None => (rest, Some(1)),
        Some((length, keep)) => match keep.trim().strip_prefix("keep=")?.strip_suffix(')')? {
            "all" => (length, None),
            number => (length, Some(positive(number)?)),
        },
    };
    let count = positive::<u16>(count)?.into();
    let millis = length.parse::<Span>().ok()?.millis();
    (millis > 0).then_some(Buckets { count, millis, keep })
}

impl FromStr for Keep {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        limits::at_most("bytes in a keep rule", text.len(), limits::TEXT_BYTES)?;
        let wrong = |why: &str| Fault::invalid(format!("{} is not a keep rule: {why}", quoted(text)));
        let (kind, rest) = text.split_once(['=', ':']).unwrap_or_default();
        match kind.trim() {
            "last_n" => positive(rest).map(Self::LastN).ok_or_else(|| wrong("last_n takes a number above 0")),
            "regex" | "regex!" => {
                let pattern =
                    Regex::new(rest).map_err(|error| wrong(error.to_string().lines().last().unwrap_or_default()))?;
                Ok(Self::Named { pattern, negated: kind.trim().ends_with('!') })
            }
            "grid" => {
                let grid: Vec<_> = rest
                    .split('|')
                    .map(buckets)
                    .collect::<Option<_>>()
                    .ok_or_else(|| wrong("a grid is like 1x1h(keep=all)|24x1h|14x1d"))?;
                // A snapshot that a long bucket dropped could never fill a shorter one after it.
                if !grid.iter().skip_while(|buckets| buckets.keep.is_none()).is_sorted_by_key(|buckets| buckets.millis)
                {
                    return Err(wrong("its buckets may not get shorter"));
                }
                Ok(Self::Grid(grid))
            }
            _ => Err(wrong("write last_n=N, regex=PATTERN, regex!=PATTERN or grid=BUCKETS")),
        }
    }
}

pub fn parse(retention: &Retention) -> Result<Vec<Keep>> {
    limits::at_most("keep rules", retention.rules.len(), MOST_RULES)?;
    retention.rules.iter().map(|rule| rule.parse()).collect()
}

pub fn goes_by_age(retention: &Retention) -> bool {
    retention.rules.iter().any(|rule| rule.trim_start().starts_with("grid"))
}

impl Keep {
    /// `snapshots` are newest first.
    fn kept<'a>(&self, snapshots: &[&'a Version], now: Time) -> Vec<&'a Version> {
        match self {
            Self::LastN(count) => snapshots.iter().take(*count).copied().collect(),
            Self::Named { pattern, negated } => {
                snapshots.iter().filter(|snapshot| pattern.is_match(&snapshot.name) != *negated).copied().collect()
            }
            Self::Grid(grid) => {
                let start = snapshots.first().map_or(now.0, |newest| newest.created_ms.min(now.0));
                // One of two clocks was wrong about these, so their ages are unknown. They stay, and fill no bucket.
                let (ahead, dated): (Vec<&Version>, Vec<_>) =
                    snapshots.iter().partition(|snapshot| snapshot.created_ms > start);
                let bucket_of = |snapshot: &Version| {
                    let mut age = start.abs_diff(snapshot.created_ms);
                    for (group, buckets) in grid.iter().enumerate() {
                        let Some(older) = age.checked_sub(buckets.count * buckets.millis) else {
                            return Some((group, age / buckets.millis));
                        };
                        age = older;
                    }
                    None
                };
                let same_bucket = dated.chunk_by(|a, b| bucket_of(a) == bucket_of(b));
                let oldest = |run: &[&'a Version]| {
                    let (group, _) = bucket_of(run[0])?;
                    let kept = run.iter().rev().take(grid[group].keep.unwrap_or(usize::MAX));
                    Some(kept.copied().collect::<Vec<_>>())
                };
                same_bucket.filter_map(oldest).flatten().chain(ahead).collect()
            }
        }
    }
}

/// The `candidates` that no rule keeps, oldest first. With no rules they all stay, and the newest always does.
pub fn unkept<'a>(rules: &[Keep], candidates: impl Iterator<Item = &'a Version>, now: Time) -> Vec<&'a Version> {
    if rules.is_empty() {
        return Vec::new();
    }
    let mut snapshots: Vec<_> = candidates.collect();
    // By the volume's own history, since a snapshot that was taken under a wrong clock would be the newest for ever.
    snapshots.sort_by_key(|snapshot| std::cmp::Reverse((snapshot.order, snapshot.created_ms)));
    let kept: HashSet<_> =
        rules.iter().flat_map(|rule| rule.kept(&snapshots, now)).map(|snapshot| snapshot.guid).collect();
    snapshots.into_iter().skip(1).rev().filter(|snapshot| !kept.contains(&snapshot.guid)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of snapshots that are so many minutes old, and named for that, those that go.
    fn going(rules: &[&str], ages: &[u64]) -> Vec<u64> {
        let snapshots: Vec<_> = ages
            .iter()
            .map(|age| Version {
                name: format!("m{age}"),
                guid: *age,
                created_ms: -60_000 * *age as i64,
                ..Version::default()
            })
            .collect();
        let rules: Vec<_> = rules.iter().map(|rule| rule.parse().unwrap()).collect();
        unkept(&rules, snapshots.iter(), Time(0)).into_iter().map(|snapshot| snapshot.guid).collect()
    }

    #[test]
    fn a_snapshot_goes_only_if_no_rule_keeps_it() {
        assert_eq!(going(&[], &[0, 1, 2]), [0; 0]);
        assert_eq!(going(&["last_n=2"], &[3, 0, 1, 2]), [3, 2]);
        assert_eq!(going(&["last_n=1", "regex=2$"], &[0, 1, 2, 12, 13]), [13, 1]);
        assert_eq!(going(&["regex!=^m1"], &[1, 2, 10, 20]), [10]);
    }

    #[test]
    fn a_grid_runs_back_from_the_newest_snapshot_and_keeps_each_buckets_oldest() {
        // The edges are at 500, 560, 620, 680 and 920 minutes, and each belongs to the older bucket.
        let ages = [500, 510, 559, 560, 600, 619, 620, 680, 700, 800, 919, 920];
        assert_eq!(going(&["grid=1x1h(keep=all) | 2x1h | 1x4h(keep=2)"], &ages), [920, 700, 680, 600, 560]);
    }

    /// Takes a snapshot each minute, dated by a clock that is so many minutes off, and prunes after each. Returns
    /// the minutes of those that are left.
    fn left_after(rule: &str, errors: &[i64]) -> Vec<u64> {
        let rules = [rule.parse().unwrap()];
        let mut snapshots = Vec::new();
        for (minute, error) in (0..).zip(errors) {
            let now = Time(minute as i64 * 60_000);
            snapshots.push(Version {
                guid: minute,
                order: minute,
                created_ms: now.0 + error * 60_000,
                ..Version::default()
            });
            let going: Vec<_> = unkept(&rules, snapshots.iter(), now).iter().map(|snapshot| snapshot.guid).collect();
            snapshots.retain(|snapshot| !going.contains(&snapshot.guid));
        }
        snapshots.iter().map(|snapshot| snapshot.guid).collect()
    }

    #[test]
    fn a_misdated_snapshot_costs_a_grid_none_of_its_history() {
        assert_eq!(left_after("grid=10x1m", &[0, 0, 0, -120]), [0, 1, 2, 3]);
        assert_eq!(left_after("grid=10x1m", &[0, 0, 0, 500_000]), [0, 1, 2, 3]);
        assert_eq!(left_after("grid=10x2m", &[500_000, 0, 0, 0, 0, 0, 0]), [0, 1, 3, 5, 6]);
    }

    #[test]
    fn a_grid_still_prunes_for_a_host_whose_clock_is_always_ahead() {
        assert_eq!(left_after("grid=2x1m", &[3; 20]), [15, 16, 17, 18, 19]);
    }

    #[test]
    fn a_wrong_rule_is_refused() {
        for rule in [
            "",
            "last_n=0",
            "last=3",
            "regex=(",
            "grid=",
            "grid=0x1h",
            "grid=1x1",
            "grid=1x1h(keep=0)",
            "grid=1x1d|1x1h",
        ] {
            assert!(rule.parse::<Keep>().is_err(), "{rule}");
        }
    }
}
