//! The records of a rule and of its groups.

use drover_catalog::{
    Direction, Lock, Record,
    ids::{AccountId, CollectionId, CommitNumber, LocationId, RuleId},
};
use drover_proto::{
    Fault,
    units::Time,
    v1::{Grouping, RuleSpec},
};
use drover_values::Name;
use imbl::OrdSet;

use crate::{context::Clock, retry::RetryState};

/// A rule's state and counters are not stored. They follow from the locks, which are stored with the replicas.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Rule {
    /// 0 until it is stored.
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
    pub(super) retry: Option<RetryState>,
    /// It is gone for users, and its locks are being released.
    #[prost(bool, tag = "15")]
    pub(super) removed: bool,
    #[prost(string, tag = "16")]
    pub subscription: String,
    /// For the draws of files that are placed by themselves, so that applying the rule agrees with its plan.
    #[prost(fixed64, tag = "17")]
    pub(super) seed: u64,
    /// The commit that has removed its name. It then holds only the history from before that.
    #[prost(message, optional, tag = "18")]
    pub shelved: Option<CommitNumber>,
}

#[derive(Clone, Default, PartialEq)]
pub struct RuleIndex {
    /// These have no rule that is removed or shelved.
    pub(super) by_name: OrdSet<(Name, RuleId)>,
    pub(super) by_account: OrdSet<(String, RuleId)>,
    /// Those that can expire, by when they do and by when they were made.
    pub(super) by_expiry: OrdSet<(Time, RuleId)>,
    pub(super) expiring_by_creation: OrdSet<(Time, RuleId)>,
    pub(super) shelved: OrdSet<(Name, RuleId)>,
    pub(super) retrying: OrdSet<RuleId>,
    /// Those that are removed. The record of each goes once its last lock has.
    pub(super) departing: OrdSet<RuleId>,
}

impl Record for Rule {
    type Key = RuleId;
    type Index = RuleIndex;
    const PREFIX: &'static str = "rules/";

    fn key(&self) -> RuleId {
        self.id
    }

    fn index(&self, index: &mut RuleIndex, direction: Direction) {
        if self.removed {
            return direction.mark(&mut index.departing, self.id);
        }
        if self.shelved.is_some() {
            direction.mark(&mut index.shelved, (self.name.clone(), self.id));
        } else {
            direction.mark(&mut index.by_name, (self.name.clone(), self.id));
            direction.mark(&mut index.by_account, (self.account.clone(), self.id));
        }
        if let Some(expires) = self.expires
            && !self.locked
        {
            direction.mark(&mut index.by_expiry, (expires, self.id));
            direction.mark(&mut index.expiring_by_creation, (self.created, self.id));
        }
        if self.retry.is_some() && !self.suspended {
            direction.mark(&mut index.retrying, self.id);
        }
    }
}

impl Rule {
    /// Whether users see it.
    pub(super) fn is_shown(&self) -> bool {
        !self.removed && self.shelved.is_none()
    }

    /// The group of a file that the rule reaches through `dataset`.
    pub(super) fn group_for(&self, dataset: CollectionId) -> Option<CollectionId> {
        match self.grouping() {
            Grouping::None => None,
            Grouping::All => Some(WHOLE),
            _ => Some(dataset),
        }
    }

    pub(super) fn lock(&self) -> Lock {
        Lock { rule: self.id, account: AccountId::of(&self.account), in_grace: false }
    }

    /// A rule goes by the clock under which it was made.
    pub(super) fn has_expired(&self, clock: &Clock) -> bool {
        let now = if clock.predates_jump(self.created) { clock.undoubted_now() } else { clock.now() };
        self.expires.is_some_and(|expires| expires <= now)
    }

    /// Its lifetime counts from `now`.
    pub fn spec(&self, now: Time) -> RuleSpec {
        let Self { copies, expression, grouping, weight, spread, prefer, locked, .. } = self.clone();
        let lifetime_millis = self.expires.map_or(0, |expires| expires.since(now).millis().max(1));
        let name = self.name.to_wire();
        RuleSpec { name, copies, expression, grouping, weight, spread, prefer, lifetime_millis, locked }
    }

    pub(super) fn refusal_as_locked(&self) -> Fault {
        let Self { id, name, .. } = self;
        Fault::refused(format!("rule {id} on {name} is locked; `drover rule update {id} --unlock` frees it"))
    }
}

/// In place of a dataset, for a rule that groups all its files.
pub const WHOLE: CollectionId = CollectionId(0);

/// The locations that a rule has chosen for files that stay together.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Group {
    #[prost(message, required, tag = "1")]
    pub rule: RuleId,
    #[prost(message, required, tag = "2")]
    pub dataset: CollectionId,
    /// In order of preference. Beyond the rule's number of copies, they take what the first have no room for.
    #[prost(message, repeated, tag = "3")]
    pub locations: Vec<LocationId>,
    /// What a put said was coming, for a choice that is made when its first files arrive.
    #[prost(uint64, tag = "4")]
    pub expected_bytes: u64,
}

impl Record for Group {
    type Key = (RuleId, CollectionId);
    /// By dataset.
    type Index = OrdSet<(CollectionId, RuleId)>;
    const PREFIX: &'static str = "groups/";

    fn key(&self) -> Self::Key {
        (self.rule, self.dataset)
    }

    fn index(&self, by_dataset: &mut Self::Index, direction: Direction) {
        direction.mark(by_dataset, (self.dataset, self.rule));
    }
}
