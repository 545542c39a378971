//! Replication rules.
//!
//! [`placement`] chooses locations, and [`plan`] does so for a whole new rule. The [`judge`] makes one file's locks
//! right, [`review`] takes it over many files, and [`sweep`] drops the copies that nothing needs.

pub mod expression;
mod judge;
mod lifecycle;
mod placement;
mod plan;
mod review;
mod status;
mod subscriptions;
mod sweep;
mod triggers;

use drover_proto::{Name, units::Time, v1::Grouping};
pub use judge::Judge;
pub use review::{Review, Reviewer};
pub use subscriptions::Subscription;
pub use sweep::Sweeper;
pub use triggers::Trigger;

use crate::state::{
    Trouble,
    ids::*,
    table::{Record, record},
};

/// A rule's state and counters are not stored. They follow from the locks, which are stored with the copies.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Rule {
    #[prost(message, required, tag = "1")]
    pub id: RuleId,
    #[prost(message, required, tag = "2")]
    pub name: Name,
    #[prost(string, tag = "3")]
    pub account: String,
    #[prost(uint32, tag = "4")]
    pub copies: u32,
    #[prost(string, tag = "5")]
    pub expression: String,
    #[prost(enumeration = "Grouping", tag = "6")]
    pub grouping: i32,
    #[prost(string, tag = "7")]
    pub weight: String,
    #[prost(string, tag = "8")]
    pub spread: String,
    #[prost(string, tag = "9")]
    pub prefer: String,
    #[prost(bool, tag = "10")]
    pub locked: bool,
    #[prost(bool, tag = "11")]
    pub suspended: bool,
    #[prost(message, required, tag = "12")]
    pub created: Time,
    #[prost(message, optional, tag = "13")]
    pub expires: Option<Time>,
    /// Its clock is the rule's own: new failures change the reason and nothing else.
    #[prost(message, optional, tag = "14")]
    pub trouble: Option<Trouble>,
    /// It is gone for users, and its locks are being released.
    #[prost(bool, tag = "15")]
    pub removed: bool,
    #[prost(string, tag = "16")]
    pub subscription: String,
}
record!(Rule, "rules/", id: RuleId);

/// The locations that a rule has chosen for files that stay together.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Group {
    #[prost(message, required, tag = "1")]
    pub rule: RuleId,
    /// [`WHOLE`] for a rule that groups all its files.
    #[prost(message, required, tag = "2")]
    pub dataset: CollectionId,
    /// In order of preference. Beyond the rule's number of copies, they take what the first have no room for.
    #[prost(message, repeated, tag = "3")]
    pub locations: Vec<LocationId>,
    /// What a put said was coming, for a choice that is made when its first files arrive.
    #[prost(uint64, tag = "4")]
    pub expected_bytes: u64,
}

const WHOLE: CollectionId = CollectionId(0);

impl Record for Group {
    type Key = (RuleId, CollectionId);
    const PREFIX: &'static str = "groups/";

    fn key(&self) -> Self::Key {
        (self.rule, self.dataset)
    }

    fn key_bytes((rule, dataset): &Self::Key) -> Vec<u8> {
        format!("{rule}/{dataset}").into()
    }
}

impl Rule {
    /// The group of a file that the rule reaches through `dataset`.
    fn group_for(&self, dataset: CollectionId) -> Option<CollectionId> {
        match self.grouping() {
            Grouping::None => None,
            Grouping::All => Some(WHOLE),
            _ => Some(dataset),
        }
    }
}
