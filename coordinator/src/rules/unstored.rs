//! What the judge has done to an entry that it has yet to store. Each rule must see the locks and replicas of those
//! before it, and storing a name with many versions after each would take too long.

use std::collections::BTreeMap;

use drover_catalog::{
    Content,
    ids::{AccountId, LocationId},
};

use super::placement::Booked;

#[derive(Default)]
pub struct Unstored {
    /// The content that is being judged, as it is stored.
    stored: Content,
    /// By how much the contents before it have changed each account's usage, and each location's replicas.
    usage: BTreeMap<(AccountId, LocationId), i128>,
    arriving: BTreeMap<LocationId, u64>,
}

fn usage_of(content: &Content, account: AccountId, location: LocationId) -> i128 {
    let locks = content.replica_at(location).into_iter().flat_map(|replica| replica.locks());
    locks.filter(|lock| lock.account == account && !lock.in_grace).map(|_| i128::from(content.size())).sum()
}

impl Unstored {
    pub fn begin(&mut self, content: &Content) {
        self.stored.clone_from(content);
    }

    /// `content` is the one that was begun, as it is now.
    pub fn finish(&mut self, content: &Content) {
        for (sign, state) in [(-1, &self.stored), (1, content)] {
            for replica in state.replicas() {
                for lock in replica.locks().iter().filter(|lock| !lock.in_grace) {
                    *self.usage.entry((lock.account, replica.location())).or_default() +=
                        sign * i128::from(state.size());
                }
            }
        }
        for replica in content.replicas().iter().filter(|replica| self.stored.replica_at(replica.location()).is_none())
        {
            *self.arriving.entry(replica.location()).or_default() += content.size();
        }
    }

    /// `content` is the one that was begun, as it is now.
    pub fn booked(&self, content: &Content, account: AccountId, location: LocationId) -> Booked {
        let own_usage = usage_of(content, account, location) - usage_of(&self.stored, account, location);
        let is_new_here = content.replica_at(location).is_some() && self.stored.replica_at(location).is_none();
        let own_arriving = if is_new_here { content.size() } else { 0 };
        Booked {
            locked_bytes: self.usage.get(&(account, location)).copied().unwrap_or(0) + own_usage,
            arriving_bytes: self.arriving.get(&location).copied().unwrap_or(0) + own_arriving,
        }
    }
}
