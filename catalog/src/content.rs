//! A run of bytes, known by its digest, and where its replicas are.

use drover_values::{Digest, Name, units::Time};

use crate::{
    ids::{ContentId, LocationId, ReplicaId, RuleId},
    replica::{Lock, Replica},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Condition {
    /// What a condition from a newer Drover reads as.
    Never = 0,
    /// The content has rules, and every replica that they want is complete at a location that answers.
    ReplicationCompleted = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Action {
    Nothing = 0,
    /// Make the preferred target the primary location, and collect the replicas at transient ones.
    TransitionLocation = 1,
}

/// "On this condition, do that." It is tried at every change of the content's replicas.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Trigger {
    #[prost(enumeration = "Condition", tag = "1")]
    on: i32,
    #[prost(enumeration = "Action", tag = "2")]
    action: i32,
}

impl Trigger {
    pub fn new(on: Condition, action: Action) -> Self {
        Self { on: on.into(), action: action.into() }
    }
}

/// Why a version is kept. A content has the first standing in this list that any of its versions has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum Standing {
    Live = 0,
    /// History that was asked for, with a scope's retention or a snapshot.
    Kept = 1,
    /// History that nobody has asked for. It counts toward no quota, and gives way when a location needs the room.
    Grace = 2,
}

/// It stays for as long as a version of any name uses it. It is kept in the entry of one of those names, its *origin*,
/// and the others link to it.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Content {
    #[prost(message, required, tag = "1")]
    pub(crate) id: ContentId,
    #[prost(uint64, tag = "2")]
    pub(crate) size: u64,
    #[prost(message, required, tag = "3")]
    pub(crate) digest: Digest,
    /// At most one for each location.
    #[prost(message, repeated, tag = "4")]
    pub(crate) replicas: Vec<Replica>,
    #[prost(message, repeated, tag = "5")]
    pub(crate) unmet: Vec<RuleId>,
    #[prost(message, repeated, tag = "6")]
    pub(crate) triggers: Vec<Trigger>,
    #[prost(message, optional, tag = "7")]
    pub(crate) primary: Option<LocationId>,
    #[prost(message, repeated, tag = "8")]
    pub(crate) linked_from: Vec<Name>,
    #[prost(enumeration = "Standing", tag = "9")]
    pub(crate) standing: i32,
    /// When the last of its versions ended, if they all have.
    #[prost(message, optional, tag = "10")]
    pub(crate) ended: Option<Time>,
    /// The name in the keys of its objects in buckets, if that is not its origin's.
    #[prost(message, optional, tag = "11")]
    pub(crate) stored_as: Option<Name>,
    /// Like `unmet`, for locks that would be in grace.
    #[prost(message, repeated, tag = "12")]
    pub(crate) unmet_in_grace: Vec<RuleId>,
}

impl Content {
    /// A content with no replica yet.
    pub fn new(id: ContentId, digest: Digest, size: u64) -> Self {
        Self { id, digest, size, ..Self::default() }
    }

    pub fn id(&self) -> ContentId {
        self.id
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The other names that have a version with this content.
    pub fn linked_from(&self) -> &[Name] {
        &self.linked_from
    }

    /// The name that buckets have it under, given its origin. It stays when the file moves, so no key has to change.
    pub fn bucket_name<'a>(&'a self, origin: &'a Name) -> &'a Name {
        self.stored_as.as_ref().unwrap_or(origin)
    }

    /// Lets objects that are made from now on have its origin's name. It must have no replica in a bucket.
    pub fn forget_bucket_name(&mut self) {
        self.stored_as = None;
    }

    /// When the last of its versions ended, if they all have.
    pub fn ended(&self) -> Option<Time> {
        self.ended
    }

    /// For a content in grace, the minute in which that was.
    pub fn grace_minute(&self) -> Option<i64> {
        let ended = self.ended?;
        (self.standing() == Standing::Grace).then_some(ended.0.div_euclid(60_000))
    }

    /// Notes what its versions come to.
    pub fn set_use(&mut self, standing: Standing, ended: Option<Time>) {
        self.set_standing(standing);
        self.ended = ended;
    }

    pub fn replicas(&self) -> &[Replica] {
        &self.replicas
    }

    pub fn replicas_mut(&mut self) -> &mut [Replica] {
        &mut self.replicas
    }

    pub fn complete_replicas(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.replicas.iter().filter(|replica| replica.is_complete())
    }

    pub fn locked_replicas(&self) -> impl Iterator<Item = &Replica> + Clone {
        self.replicas.iter().filter(|replica| replica.is_locked())
    }

    pub fn replica_at(&self, location: LocationId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.location == location)
    }

    pub fn replica_at_mut(&mut self, location: LocationId) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.location == location)
    }

    pub fn replica(&self, id: ReplicaId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.id == id)
    }

    pub fn replica_mut(&mut self, id: ReplicaId) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.id == id)
    }

    /// The location must have no replica of this content.
    pub fn add_replica(&mut self, replica: Replica) {
        assert!(self.replica_at(replica.location).is_none(), "a content has at most one replica at a location");
        self.replicas.push(replica);
    }

    /// Takes replicas out. Their bytes stay where they are until the caller has them deleted.
    #[must_use]
    pub fn take_replicas(&mut self, mut goes: impl FnMut(&Replica) -> bool) -> Vec<Replica> {
        let taken: Vec<_> = self.replicas.extract_if(.., |replica| goes(replica)).collect();
        self.primary.take_if(|primary| taken.iter().any(|replica| replica.location == *primary));
        taken
    }

    /// A rule, once for each replica that it wants and has no location for.
    pub fn unmet(&self) -> &[RuleId] {
        &self.unmet
    }

    pub fn clear_unmet(&mut self) {
        self.unmet.clear();
        self.unmet_in_grace.clear();
    }

    /// Notes that a rule has found no location for so many of its locks.
    pub fn add_unmet(&mut self, lock: Lock, replicas: usize) {
        let unmet = if lock.in_grace { &mut self.unmet_in_grace } else { &mut self.unmet };
        unmet.extend(std::iter::repeat_n(lock.rule, replicas));
    }

    /// [`Content::unmet`], and also the rules that want a replica only for history in grace.
    pub fn all_unmet(&self) -> impl Iterator<Item = RuleId> + use<'_> {
        self.unmet.iter().chain(&self.unmet_in_grace).copied()
    }

    pub fn triggers(&self) -> &[Trigger] {
        &self.triggers
    }

    pub fn set_triggers(&mut self, triggers: Vec<Trigger>) {
        self.triggers = triggers;
    }

    /// The location that reads go to when costs are equal.
    pub fn primary(&self) -> Option<LocationId> {
        self.primary
    }

    pub fn set_primary(&mut self, location: Option<LocationId>) {
        self.primary = location;
    }

    pub fn has_good_replica(&self) -> bool {
        self.replicas.iter().any(Replica::is_complete)
    }

    /// Whether a replica that is wanted is not complete.
    pub fn is_behind(&self) -> bool {
        !self.unmet_in_grace.is_empty() || self.lacks_a_replica()
    }

    pub(crate) fn lacks_a_replica(&self) -> bool {
        let is_spare_archive = |replica: &Replica| replica.archived && !replica.is_locked();
        !self.unmet.is_empty()
            || !self.replicas.iter().all(|replica| replica.is_complete() || is_spare_archive(replica))
    }

    /// Whether no replica is left, not even in an archive.
    pub fn is_lost(&self) -> bool {
        !self.replicas.iter().any(|replica| replica.is_complete() || replica.archived)
    }

    /// Whether a rule has a replica of it that has failed, or one with no location.
    pub fn is_stuck_for(&self, rule: RuleId) -> bool {
        self.all_unmet().any(|other| other == rule)
            || self.replicas.iter().any(|replica| replica.is_failed() && replica.is_locked_by(rule))
    }

    /// Whether time or a verification could let one of its replicas go.
    pub fn is_collectable(&self) -> bool {
        let complete = self.complete_replicas().count();
        let has_remnant = self.replicas.iter().any(Replica::is_remnant);
        let has_spare = self.complete_replicas().any(|replica| !replica.is_locked());
        (complete >= 1 && has_remnant) || (complete >= 2 && (has_spare || !self.triggers.is_empty()))
    }
}
