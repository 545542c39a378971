//! A copy of a content at one location, and the rules' locks on it.

use drover_values::units::Time;

use crate::ids::{AccountId, FailureId, LocationId, ReplicaId, RuleId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum ReplicaState {
    /// It is wanted, and has yet to be made.
    Pending = 1,
    Complete = 2,
    Failed = 3,
}

/// One rule's claim on one replica.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Lock {
    #[prost(message, required, tag = "1")]
    pub rule: RuleId,
    /// Whose quota it counts toward.
    #[prost(message, required, tag = "2")]
    pub account: AccountId,
    /// The rule holds the replica only for history of the standing [`Standing::Grace`](crate::Standing::Grace). Such a
    /// lock counts neither toward a quota nor toward the state of its rule.
    #[prost(bool, tag = "3")]
    pub in_grace: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Replica {
    #[prost(message, required, tag = "1")]
    pub(crate) id: ReplicaId,
    #[prost(message, required, tag = "2")]
    pub(crate) location: LocationId,
    /// A [`ReplicaState`].
    #[prost(int32, tag = "3")]
    pub(crate) state: i32,
    #[prost(message, required, tag = "4")]
    pub(crate) since: Time,
    #[prost(message, repeated, tag = "5")]
    pub(crate) locks: Vec<Lock>,
    #[prost(message, optional, tag = "6")]
    pub(crate) unlocked: Option<Time>,
    #[prost(message, optional, tag = "7")]
    pub(crate) failure: Option<FailureId>,
    #[prost(uint32, tag = "8")]
    pub(crate) attempts: u32,
    #[prost(bool, tag = "9")]
    pub(crate) damaged: bool,
    #[prost(bool, tag = "10")]
    pub(crate) archived: bool,
}

impl Replica {
    /// A replica that is to be made. `attempts` are the failures of those that it replaces.
    pub fn pending(id: ReplicaId, location: LocationId, now: Time, attempts: u32) -> Self {
        Self { id, location, state: ReplicaState::Pending.into(), since: now, attempts, ..Self::default() }
    }

    /// A replica that a writer has just uploaded. No rule locks it yet.
    pub fn uploaded(id: ReplicaId, location: LocationId, now: Time) -> Self {
        Self { id, location, state: ReplicaState::Complete.into(), since: now, unlocked: Some(now), ..Self::default() }
    }

    pub fn id(&self) -> ReplicaId {
        self.id
    }

    pub fn location(&self) -> LocationId {
        self.location
    }

    pub fn state(&self) -> ReplicaState {
        ReplicaState::try_from(self.state).unwrap_or(ReplicaState::Pending)
    }

    pub fn is_complete(&self) -> bool {
        self.state() == ReplicaState::Complete
    }

    pub fn is_pending(&self) -> bool {
        self.state() == ReplicaState::Pending
    }

    pub fn is_failed(&self) -> bool {
        self.state() == ReplicaState::Failed
    }

    /// When it was asked for or found bad. Once it is complete, when it was last known to be good.
    pub fn since(&self) -> Time {
        self.since
    }

    /// When it last came to have no lock, if it has none.
    pub fn unlocked_since(&self) -> Option<Time> {
        self.unlocked
    }

    pub fn failure(&self) -> Option<FailureId> {
        self.failure
    }

    /// Its failures so far, with those of the replicas that it replaces.
    pub fn attempts(&self) -> u32 {
        self.attempts
    }

    /// Whether it was complete and then found bad. What is left of it is kept until another is known to be good.
    pub fn is_damaged(&self) -> bool {
        self.damaged
    }

    /// Whether it is damaged only in that its bucket has archived it. It is not replaced or deleted unasked.
    pub fn is_archived(&self) -> bool {
        self.archived
    }

    /// Whether it is damaged and no rule wants it mended.
    pub fn is_remnant(&self) -> bool {
        self.damaged && !self.archived && !self.is_locked()
    }

    pub fn locks(&self) -> &[Lock] {
        &self.locks
    }

    /// The rules that lock it.
    pub fn rules(&self) -> impl Iterator<Item = RuleId> + use<'_> {
        self.locks.iter().map(|lock| lock.rule)
    }

    pub fn is_locked(&self) -> bool {
        !self.locks.is_empty()
    }

    pub fn is_locked_by(&self, rule: RuleId) -> bool {
        self.locks.iter().any(|lock| lock.rule == rule)
    }

    pub fn lock_of(&self, rule: RuleId) -> Option<Lock> {
        self.locks.iter().find(|lock| lock.rule == rule).copied()
    }

    /// Adds a lock, or replaces that of the same rule.
    pub fn lock(&mut self, lock: Lock) {
        match self.locks.iter_mut().find(|held| held.rule == lock.rule) {
            Some(held) => *held = lock,
            None => self.locks.push(lock),
        }
    }

    pub fn unlock_where(&mut self, mut is_released: impl FnMut(RuleId) -> bool) {
        self.locks.retain(|lock| !is_released(lock.rule));
    }

    /// Starts the grace period if it has no lock and that has not begun, and ends it if it has one.
    pub fn update_grace(&mut self, now: Time) {
        self.unlocked = if self.is_locked() { None } else { self.unlocked.or(Some(now)) };
    }

    /// It has been made, or verified.
    pub fn mark_complete(&mut self, now: Time) {
        self.state = ReplicaState::Complete.into();
        self.since = now;
        self.failure = None;
        self.attempts = 0;
        self.damaged = false;
        self.archived = false;
    }

    /// It is to be tried again.
    pub fn mark_pending(&mut self) {
        self.state = ReplicaState::Pending.into();
        self.failure = None;
    }

    /// An attempt to make it has failed.
    pub fn mark_failed(&mut self, failure: FailureId) {
        self.state = ReplicaState::Failed.into();
        self.failure = Some(failure);
        self.attempts = self.attempts.saturating_add(1);
    }

    /// It was found to be missing or corrupt, and is to be made again.
    pub fn mark_damaged(&mut self, now: Time) {
        self.mark_pending();
        self.since = now;
        self.damaged = true;
        self.archived = false;
    }

    /// Its bucket has moved it to a storage class that cannot be read.
    pub fn mark_archived(&mut self, failure: FailureId, now: Time) {
        self.state = ReplicaState::Failed.into();
        self.failure = Some(failure);
        self.since = now;
        self.damaged = true;
        self.archived = true;
    }
}
