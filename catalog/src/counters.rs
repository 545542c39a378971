//! What entries add up to. Each shard stores the sums of its own entries, so the totals are known at the start without
//! a look at any entry, and a search can pass over the shards that have nothing for it.

use std::{collections::BTreeMap, ops::RangeBounds, sync::Arc};

use drover_values::units::Time;
use imbl::OrdMap;

use crate::{
    content::{Content, Standing},
    entry::Entry,
    ids::{AccountId, CollectionId, FailureId, LocationId, RuleId},
    replica::ReplicaState,
};

/// So many things, of so many bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub count: u64,
    pub bytes: u64,
}

impl Amount {
    fn one(bytes: u64) -> Self {
        Self { count: 1, bytes }
    }

    /// Wrapping keeps a sum exact even if it passes 2^64 on the way, and lets an amount stand for a decrease.
    pub fn plus(self, other: Self) -> Self {
        Self { count: self.count.wrapping_add(other.count), bytes: self.bytes.wrapping_add(other.bytes) }
    }

    pub(crate) fn negated(self) -> Self {
        Self { count: self.count.wrapping_neg(), bytes: self.bytes.wrapping_neg() }
    }

    pub(crate) fn is_zero(self) -> bool {
        self == Self::default()
    }
}

/// Replicas in each state, or a rule's locks on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StateCounts {
    pub complete: Amount,
    pub pending: Amount,
    pub failed: Amount,
}

impl StateCounts {
    pub fn all(&self) -> Amount {
        self.complete.plus(self.pending).plus(self.failed)
    }

    fn set(&mut self, state: ReplicaState, amount: Amount) {
        match state {
            ReplicaState::Complete => self.complete = amount,
            ReplicaState::Pending => self.pending = amount,
            ReplicaState::Failed => self.failed = amount,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Counter {
    /// Live versions, but not those of directories.
    Files,
    Directories,
    /// Versions that have ended.
    Ended,
    EndedIn(CollectionId),
    /// Live versions in a dataset, with those of directories.
    Members(CollectionId),
    FilesIn(CollectionId),
    /// A dataset's files that have a replica, in any state, at a location.
    FilesInAt(CollectionId, LocationId),
    Behind,
    Lost(Standing),
    Collectable,
    /// Contents that no live version has.
    History(Standing),
    /// Their replicas.
    HistoryAt(LocationId, Standing, ReplicaState),
    /// The replicas of contents in grace, by the minute in which their last version ended.
    GraceSince(LocationId, i64),
    /// Live contents whose complete replicas are at just these locations, which are in order.
    Places(Arc<[LocationId]>),
    ReplicasAt(LocationId),
    Replicas(LocationId, ReplicaState),
    /// Pending replicas, by the second in which they were asked for.
    PendingSince(LocationId, i64),
    Failures(FailureId),
    /// Locks that are not in grace.
    Locks(RuleId, LocationId, ReplicaState),
    Unmet(RuleId),
    /// A rule's locks and unmet replicas that are in grace.
    InGrace(RuleId),
    /// A rule's failed locks and unmet replicas.
    Stuck(RuleId),
    Usage(AccountId, LocationId),
}

/// Calls `count` with all that an entry adds to each counter.
pub(crate) fn count_entry(entry: &Entry, count: &mut impl FnMut(Counter, Amount)) {
    if let Some(version) = entry.live() {
        let one = Amount::one(entry.size_of(version));
        for dataset in version.datasets() {
            count(Counter::Members(*dataset), Amount::one(0));
        }
        if version.is_directory() {
            count(Counter::Directories, one);
        } else {
            count(Counter::Files, one);
            let replicas = entry.content(version.content()).map_or(&[][..], Content::replicas);
            for dataset in version.datasets() {
                count(Counter::FilesIn(*dataset), one);
                for replica in replicas {
                    count(Counter::FilesInAt(*dataset, replica.location), one);
                }
            }
        }
    }
    for version in entry.history() {
        count(Counter::Ended, Amount::one(0));
        for dataset in version.datasets() {
            count(Counter::EndedIn(*dataset), Amount::one(0));
        }
    }
    for content in entry.contents() {
        count_content(content, count);
    }
}

fn count_content(content: &Content, count: &mut impl FnMut(Counter, Amount)) {
    let one = Amount::one(content.size);
    let standing = content.standing();
    if standing != Standing::Grace && content.lacks_a_replica() {
        count(Counter::Behind, one);
    }
    if content.is_lost() {
        count(Counter::Lost(standing), one);
    }
    if content.is_collectable() {
        count(Counter::Collectable, one);
    }
    if standing == Standing::Live {
        let mut places: Vec<_> = content.complete_replicas().map(|replica| replica.location).collect();
        places.sort_unstable();
        count(Counter::Places(places.into()), one);
    } else {
        count(Counter::History(standing), one);
    }

    for replica in &content.replicas {
        count(Counter::ReplicasAt(replica.location), one);
        count(Counter::Replicas(replica.location, replica.state()), one);
        if standing != Standing::Live {
            count(Counter::HistoryAt(replica.location, standing, replica.state()), one);
        }
        if let Some(minute) = content.grace_minute() {
            count(Counter::GraceSince(replica.location, minute), one);
        }
        if replica.is_pending() {
            count(Counter::PendingSince(replica.location, replica.since.0.div_euclid(1000)), one);
        }
        if let Some(failure) = replica.failure {
            count(Counter::Failures(failure), one);
        }
        for lock in &replica.locks {
            if lock.in_grace {
                count(Counter::InGrace(lock.rule), one);
            } else {
                count(Counter::Locks(lock.rule, replica.location, replica.state()), one);
                count(Counter::Usage(lock.account, replica.location), one);
            }
            if replica.is_failed() {
                count(Counter::Stuck(lock.rule), one);
            }
        }
    }
    for rule in &content.unmet {
        count(Counter::Unmet(*rule), one);
        count(Counter::Stuck(*rule), one);
    }
    for rule in &content.unmet_in_grace {
        count(Counter::InGrace(*rule), one);
        count(Counter::Stuck(*rule), one);
    }
}

/// By how much each counter changes when `old` becomes `new`. Those that stay as they are are left out.
pub(crate) fn difference(old: Option<&Entry>, new: Option<&Entry>) -> Vec<(Counter, Amount)> {
    let mut changes = Vec::with_capacity(32);
    if let Some(old) = old {
        count_entry(old, &mut |counter, amount| changes.push((counter, amount.negated())));
    }
    if let Some(new) = new {
        count_entry(new, &mut |counter, amount| changes.push((counter, amount)));
    }
    changes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    changes.dedup_by(|(counter, amount), (kept_counter, sum)| {
        let is_same = counter == kept_counter;
        if is_same {
            *sum = sum.plus(*amount);
        }
        is_same
    });
    changes.retain(|(_, amount)| !amount.is_zero());
    changes
}

/// The sums over all entries.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals(OrdMap<Counter, Amount>);

impl Totals {
    pub(crate) fn add(&mut self, counter: &Counter, amount: Amount) {
        let Some(sum) = self.0.get_mut(counter) else {
            self.0.insert(counter.clone(), amount);
            return;
        };
        *sum = sum.plus(amount);
        if sum.is_zero() {
            self.0.remove(counter);
        }
    }

    fn get(&self, counter: Counter) -> Amount {
        self.0.get(&counter).copied().unwrap_or_default()
    }

    fn range(&self, range: impl RangeBounds<Counter>) -> impl Iterator<Item = (&Counter, Amount)> {
        self.0.range(range).map(|(counter, amount)| (counter, *amount))
    }

    /// Names that exist, but not directories.
    pub fn files(&self) -> Amount {
        self.get(Counter::Files)
    }

    /// A dataset's files and directories.
    pub fn members(&self, dataset: CollectionId) -> u64 {
        self.get(Counter::Members(dataset)).count
    }

    /// Versions that have ended, and are kept as history.
    pub fn ended_versions(&self) -> u64 {
        self.get(Counter::Ended).count
    }

    /// Those of them that were in a dataset.
    pub fn ended_in(&self, dataset: CollectionId) -> u64 {
        self.get(Counter::EndedIn(dataset)).count
    }

    /// The contents of a standing other than [`Standing::Live`].
    pub fn history(&self, standing: Standing) -> Amount {
        self.get(Counter::History(standing))
    }

    /// Their replicas at a location.
    pub fn history_at(&self, location: LocationId, standing: Standing) -> StateCounts {
        self.by_state(|state| Counter::HistoryAt(location, standing, state))
    }

    /// The first minute from `from` on in which a content in grace ended that has a replica at the location.
    pub fn next_grace_minute(&self, location: LocationId, from: i64) -> Option<i64> {
        match self.range(Counter::GraceSince(location, from)..).next()? {
            (Counter::GraceSince(other, minute), _) if *other == location => Some(*minute),
            _ => None,
        }
    }

    /// Every dataset that has a member.
    pub fn datasets(&self) -> impl Iterator<Item = CollectionId> {
        self.range(Counter::Members(CollectionId::FIRST)..).map_while(|(counter, _)| match counter {
            Counter::Members(dataset) => Some(*dataset),
            _ => None,
        })
    }

    pub fn files_in(&self, dataset: CollectionId) -> Amount {
        self.get(Counter::FilesIn(dataset))
    }

    /// For each location, the files of a dataset that have a replica there or are getting one.
    pub fn files_by_location(&self, dataset: CollectionId) -> impl Iterator<Item = (LocationId, Amount)> {
        self.range(Counter::FilesInAt(dataset, LocationId::FIRST)..).map_while(move |(counter, amount)| match counter {
            Counter::FilesInAt(other, location) if *other == dataset => Some((*location, amount)),
            _ => None,
        })
    }

    /// Contents with a wanted replica that is not complete, but not those in grace.
    pub fn behind(&self) -> u64 {
        self.get(Counter::Behind).count
    }

    /// Contents with no replica left.
    pub fn lost(&self, standing: Standing) -> u64 {
        self.get(Counter::Lost(standing)).count
    }

    /// Live contents with no complete replica at a location that `is_online`.
    pub fn unreadable(&self, is_online: impl Fn(LocationId) -> bool) -> u64 {
        let mut unreadable = 0;
        for (counter, amount) in self.range(Counter::Places(Arc::default())..) {
            let Counter::Places(places) = counter else { break };
            if !places.iter().any(|location| is_online(*location)) {
                unreadable += amount.count;
            }
        }
        unreadable
    }

    pub fn replicas_at(&self, location: LocationId) -> StateCounts {
        self.by_state(|state| Counter::Replicas(location, state))
    }

    fn by_state(&self, counter: impl Fn(ReplicaState) -> Counter) -> StateCounts {
        let mut counts = StateCounts::default();
        for state in [ReplicaState::Pending, ReplicaState::Complete, ReplicaState::Failed] {
            counts.set(state, self.get(counter(state)));
        }
        counts
    }

    /// When the oldest pending replica at a location was asked for, to the second.
    pub fn oldest_pending(&self, location: LocationId) -> Option<Time> {
        match self.range(Counter::PendingSince(location, i64::MIN)..).next()? {
            (Counter::PendingSince(other, seconds), _) if *other == location => Some(Time(seconds * 1000)),
            _ => None,
        }
    }

    pub fn has_failure(&self, failure: FailureId) -> bool {
        self.0.contains_key(&Counter::Failures(failure))
    }

    /// A rule's locks by location, without those in grace.
    pub fn locks(&self, rule: RuleId) -> BTreeMap<LocationId, StateCounts> {
        let mut locks = BTreeMap::<LocationId, StateCounts>::new();
        for (counter, amount) in self.range(Counter::Locks(rule, LocationId::FIRST, ReplicaState::Pending)..) {
            match counter {
                Counter::Locks(other, location, state) if *other == rule => {
                    locks.entry(*location).or_default().set(*state, amount);
                }
                _ => break,
            }
        }
        locks
    }

    /// The replicas that a rule wants and has no location for.
    pub fn unmet(&self, rule: RuleId) -> Amount {
        self.get(Counter::Unmet(rule))
    }

    /// Whether any content refers to the rule.
    pub fn has_rule(&self, rule: RuleId) -> bool {
        self.unmet(rule).count > 0 || self.0.contains_key(&Counter::InGrace(rule)) || !self.locks(rule).is_empty()
    }

    /// Every rule that a content refers to. One may come more than once.
    pub fn rules(&self) -> impl Iterator<Item = RuleId> {
        self.0.keys().filter_map(|counter| match counter {
            Counter::Locks(rule, ..) | Counter::Unmet(rule) | Counter::InGrace(rule) => Some(*rule),
            _ => None,
        })
    }

    /// Whether a rule has a failed or an unmet replica.
    pub fn is_stuck(&self, rule: RuleId) -> bool {
        self.0.contains_key(&Counter::Stuck(rule))
    }

    /// The first stuck rule whose id is `from` or higher.
    pub fn next_stuck_rule(&self, from: RuleId) -> Option<RuleId> {
        match self.range(Counter::Stuck(from)..).next()? {
            (Counter::Stuck(rule), _) => Some(*rule),
            _ => None,
        }
    }

    /// The bytes that an account's rules lock at a location, once for each lock.
    pub fn usage_at(&self, account: AccountId, location: LocationId) -> u64 {
        self.get(Counter::Usage(account, location)).bytes
    }

    /// The same for every location at which that is more than 0.
    pub fn usage(&self, account: AccountId) -> impl Iterator<Item = (LocationId, u64)> {
        let of_account = move |(counter, amount): (&Counter, Amount)| match counter {
            Counter::Usage(other, location) if *other == account => Some((*location, amount.bytes)),
            _ => None,
        };
        self.range(Counter::Usage(account, LocationId::FIRST)..).map_while(of_account).filter(|(_, bytes)| *bytes > 0)
    }
}
