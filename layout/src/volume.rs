//! The names that mirrors give to snapshots, holds and bookmarks.

use drover_proto::units::Time;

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
    fn a_job_knows_its_own_snapshots_from_those_of_a_job_with_a_longer_name() {
        let name = snapshot_name("db_1", Time(1_797_730_979_007));
        assert_eq!(name, "drover_db_1_20261220_014259_007");
        assert!(is_snapshot_of("db_1", &name) && !is_snapshot_of("db", &name));
    }
}
