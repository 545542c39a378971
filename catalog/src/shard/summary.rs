//! The sums over one shard's entries, and how they are stored.

use std::collections::BTreeMap;

use prost::Message;

use super::page::Page;
use crate::{
    content::Standing,
    counters::{Amount, Counter, count_entry},
    error::Corrupt,
    ids::{AccountId, CollectionId, FailureId, LocationId, RuleId},
    replica::ReplicaState,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary(BTreeMap<Counter, Amount>);

/// What a change did to one counter of a summary.
#[derive(PartialEq, Eq)]
pub enum Effect {
    Appeared,
    Changed,
    Vanished,
}

#[derive(Message)]
struct StoredSummary {
    #[prost(message, repeated, tag = "1")]
    sums: Vec<StoredSum>,
}

#[derive(Message)]
struct StoredSum {
    /// The number of the kind of counter, and then its fields.
    #[prost(uint64, repeated, tag = "1")]
    counter: Vec<u64>,
    #[prost(uint64, tag = "2")]
    count: u64,
    #[prost(uint64, tag = "3")]
    bytes: u64,
}

impl Summary {
    pub fn of(page: &Page) -> Self {
        let mut summary = Self::default();
        for row in page.rows() {
            count_entry(&row.decode(), &mut |counter, amount| {
                summary.add(&counter, amount);
            });
        }
        summary
    }

    pub fn sums(&self) -> impl Iterator<Item = (&Counter, Amount)> {
        self.0.iter().map(|(counter, amount)| (counter, *amount))
    }

    pub fn add(&mut self, counter: &Counter, amount: Amount) -> Effect {
        let Some(sum) = self.0.get_mut(counter) else {
            self.0.insert(counter.clone(), amount);
            return Effect::Appeared;
        };
        *sum = sum.plus(amount);
        if !sum.is_zero() {
            return Effect::Changed;
        }
        self.0.remove(counter);
        Effect::Vanished
    }

    pub fn encode(&self) -> Vec<u8> {
        let stored = |(counter, amount): (&Counter, Amount)| StoredSum {
            counter: to_numbers(counter),
            count: amount.count,
            bytes: amount.bytes,
        };
        StoredSummary { sums: self.sums().map(stored).collect() }.encode_to_vec()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Corrupt> {
        let mut sums = BTreeMap::new();
        for StoredSum { counter, count, bytes } in StoredSummary::decode(bytes)?.sums {
            let counter = from_numbers(&counter).ok_or_else(|| Corrupt::new("a summary has an unknown counter"))?;
            sums.insert(counter, Amount { count, bytes });
        }
        Ok(Self(sums))
    }
}

fn to_numbers(counter: &Counter) -> Vec<u64> {
    let at = |location: &LocationId| u64::from(location.0);
    match counter {
        Counter::Files => vec![1],
        Counter::Members(dataset) => vec![2, dataset.0],
        Counter::FilesIn(dataset) => vec![3, dataset.0],
        Counter::FilesInAt(dataset, location) => vec![4, dataset.0, at(location)],
        Counter::Behind => vec![5],
        Counter::Lost(standing) => vec![6, *standing as u64],
        Counter::Collectable => vec![7],
        Counter::Places(locations) => [8].into_iter().chain(locations.iter().map(at)).collect(),
        Counter::ReplicasAt(location) => vec![9, at(location)],
        Counter::Replicas(location, state) => vec![10, at(location), *state as u64],
        Counter::PendingSince(location, seconds) => vec![11, at(location), seconds.cast_unsigned()],
        Counter::Failures(failure) => vec![12, failure.0],
        Counter::Locks(rule, location, state) => vec![13, rule.0, at(location), *state as u64],
        Counter::Unmet(rule) => vec![14, rule.0],
        Counter::Stuck(rule) => vec![15, rule.0],
        Counter::Usage(account, location) => vec![16, account.0, at(location)],
        Counter::Directories => vec![17],
        Counter::Ended => vec![18],
        Counter::EndedIn(dataset) => vec![19, dataset.0],
        Counter::History(standing) => vec![20, *standing as u64],
        Counter::HistoryAt(location, standing, state) => vec![21, at(location), *standing as u64, *state as u64],
        Counter::GraceSince(location, minute) => vec![22, at(location), minute.cast_unsigned()],
        Counter::InGrace(rule) => vec![23, rule.0],
    }
}

fn from_numbers(numbers: &[u64]) -> Option<Counter> {
    let at = |number: u64| u32::try_from(number).ok().map(LocationId);
    let in_state = |number: u64| ReplicaState::try_from(i32::try_from(number).ok()?).ok();
    let standing_of = |number: u64| Standing::try_from(i32::try_from(number).ok()?).ok();
    Some(match *numbers {
        [1] => Counter::Files,
        [2, dataset] => Counter::Members(CollectionId(dataset)),
        [3, dataset] => Counter::FilesIn(CollectionId(dataset)),
        [4, dataset, location] => Counter::FilesInAt(CollectionId(dataset), at(location)?),
        [5] => Counter::Behind,
        [6, standing] => Counter::Lost(standing_of(standing)?),
        [7] => Counter::Collectable,
        [8, ref locations @ ..] => Counter::Places(locations.iter().copied().map(at).collect::<Option<_>>()?),
        [9, location] => Counter::ReplicasAt(at(location)?),
        [10, location, state] => Counter::Replicas(at(location)?, in_state(state)?),
        [11, location, seconds] => Counter::PendingSince(at(location)?, seconds.cast_signed()),
        [12, failure] => Counter::Failures(FailureId(failure)),
        [13, rule, location, state] => Counter::Locks(RuleId(rule), at(location)?, in_state(state)?),
        [14, rule] => Counter::Unmet(RuleId(rule)),
        [15, rule] => Counter::Stuck(RuleId(rule)),
        [16, account, location] => Counter::Usage(AccountId(account), at(location)?),
        [17] => Counter::Directories,
        [18] => Counter::Ended,
        [19, dataset] => Counter::EndedIn(CollectionId(dataset)),
        [20, standing] => Counter::History(standing_of(standing)?),
        [21, location, standing, state] => Counter::HistoryAt(at(location)?, standing_of(standing)?, in_state(state)?),
        [22, location, minute] => Counter::GraceSince(at(location)?, minute.cast_signed()),
        [23, rule] => Counter::InGrace(RuleId(rule)),
        _ => return None,
    })
}
