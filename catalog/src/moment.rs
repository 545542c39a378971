//! Points in the catalogue's history.

use drover_values::units::Time;

use crate::ids::CommitNumber;

/// When something happened. Both parts are 0 for what was migrated from format 1.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Moment {
    #[prost(message, required, tag = "1")]
    pub commit: CommitNumber,
    #[prost(message, required, tag = "2")]
    pub time: Time,
}

/// The point as of which a reader looks at the catalogue.
#[derive(Clone, Copy, PartialEq, prost::Oneof)]
pub enum Point {
    /// Just after this commit.
    #[prost(message, tag = "1")]
    Commit(CommitNumber),
    #[prost(message, tag = "2")]
    Time(Time),
}

impl Point {
    /// Whether something that happened at `moment` had happened by this point.
    pub fn has_seen(self, moment: Moment) -> bool {
        match self {
            Self::Commit(commit) => moment.commit <= commit,
            Self::Time(time) => moment.time <= time,
        }
    }
}
