//! Counters and indexes. None is stored: each is a sum over the base records, kept up by one function.

use std::collections::{BTreeMap, BTreeSet, HashMap, hash_map::Entry};

use drover_proto::{Digest, Name, v1::CopyState};

use super::{ids::*, table::Table};
use crate::{
    files::{Collection, File},
    rules::Rule,
};

#[derive(Debug, Default, PartialEq)]
pub struct Members {
    /// The collection's own name. It is empty while only its members have been loaded.
    pub name: Name,
    pub names: BTreeSet<Name>,
    /// Not counting directories.
    pub files: u64,
    pub bytes: u64,
}

/// Copies in each state, or a rule's locks on them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub completed: u64,
    pub pending: u64,
    pub failed: u64,
    pub completed_bytes: u64,
    pub bytes: u64,
}

impl Counts {
    pub fn total(&self) -> u64 {
        self.completed + self.pending + self.failed
    }

    fn count(&mut self, state: CopyState, size: u64, sign: Sign) {
        sign.add(&mut self.bytes, size);
        match state {
            CopyState::Completed => {
                sign.add(&mut self.completed, 1);
                sign.add(&mut self.completed_bytes, size);
            }
            CopyState::Failed => sign.add(&mut self.failed, 1),
            _ => sign.add(&mut self.pending, 1),
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Tally {
    pub locks: BTreeMap<LocationId, Counts>,
    /// Copies for which no location was found.
    pub unmet: u64,
    pub unmet_bytes: u64,
    /// The files that have a failed or unmet copy.
    pub stuck: BTreeSet<Name>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Load {
    pub counts: Counts,
    pub pending: BTreeMap<CopyId, Name>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Index {
    pub members: HashMap<CollectionId, Members>,
    pub tallies: HashMap<RuleId, Tally>,
    pub loads: BTreeMap<LocationId, Load>,
    /// Locked bytes, by account and location.
    pub usage: BTreeMap<String, BTreeMap<LocationId, u64>>,
    /// How many copies have each failure.
    pub failures: HashMap<FailureId, u64>,
    /// For the start of a digest, how many copies each location has or is getting. It only steers placement, so a
    /// collision is harmless.
    contents: HashMap<u64, Vec<(LocationId, u32)>>,
    /// The rules on each name, but not those being removed.
    pub rules_on: BTreeMap<Name, Vec<RuleId>>,
    pub files: u64,
    pub bytes: u64,
    pub files_behind: u64,
    pub files_lost: u64,
    /// For each set of locations, in order, how many files have their complete copies at just those.
    files_by_places: HashMap<Vec<LocationId>, u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Sign {
    Plus,
    Minus,
}

impl Sign {
    /// Wrapping keeps a sum exact even if it passes 2^64 on the way.
    fn add(self, counter: &mut u64, amount: u64) {
        *counter = if self == Self::Plus { counter.wrapping_add(amount) } else { counter.wrapping_sub(amount) };
    }
}

fn content_key(digest: &Digest) -> u64 {
    digest.hash().first_chunk().map_or(0, |first| u64::from_le_bytes(*first))
}

impl Index {
    /// Computes everything from the base records.
    pub fn build<'a>(
        files: impl Iterator<Item = (&'a Name, &'a File)>,
        collections: &Table<Collection>,
        rules: &Table<Rule>,
    ) -> Self {
        let mut index = Self::default();
        for collection in collections.values() {
            index.members.entry(collection.id).or_default().name = collection.name.clone();
            index.rejoin(&collection.name, &[], &collection.parents);
        }
        for rule in rules.values().filter(|rule| !rule.removed) {
            index.rules_on.entry(rule.name.clone()).or_default().push(rule.id);
        }
        for (name, file) in files {
            index.change(name, None, Some(file), rules);
        }
        index
    }

    /// Moves `name` from the collections `old` to `new`.
    pub fn rejoin(&mut self, name: &Name, old: &[CollectionId], new: &[CollectionId]) {
        for left in old.iter().filter(|id| !new.contains(id)) {
            self.members.get_mut(left).map(|members| members.names.remove(name));
        }
        for joined in new.iter().filter(|id| !old.contains(id)) {
            self.members.entry(*joined).or_default().names.insert(name.clone());
        }
    }

    pub(super) fn change(&mut self, name: &Name, old: Option<&File>, new: Option<&File>, rules: &Table<Rule>) {
        self.rejoin(name, old.map_or(&[], |file| &file.parents), new.map_or(&[], |file| &file.parents));
        for (file, sign) in [(old, Sign::Minus), (new, Sign::Plus)] {
            if let Some(file) = file.filter(|file| !file.is_directory()) {
                self.count_file(file, sign);
                self.count_copies(name, file, sign);
                self.count_locks(name, file, sign, rules);
            }
        }
    }

    fn count_file(&mut self, file: &File, sign: Sign) {
        sign.add(&mut self.files, 1);
        sign.add(&mut self.bytes, file.size);
        sign.add(&mut self.files_behind, file.is_behind().into());
        sign.add(&mut self.files_lost, file.is_lost().into());
        let mut places: Vec<_> =
            file.copies.iter().filter(|copy| copy.is_complete()).map(|copy| copy.location).collect();
        places.sort_unstable();
        match self.files_by_places.entry(places) {
            Entry::Occupied(files) if sign == Sign::Minus && *files.get() == 1 => drop(files.remove()),
            files => sign.add(files.or_default(), 1),
        }
        for parent in &file.parents {
            let members = self.members.entry(*parent).or_default();
            sign.add(&mut members.files, 1);
            sign.add(&mut members.bytes, file.size);
        }
    }

    fn count_copies(&mut self, name: &Name, file: &File, sign: Sign) {
        let key = content_key(&file.digest);
        let holders = self.contents.entry(key).or_insert_with(|| Vec::with_capacity(2));
        for copy in &file.copies {
            let load = self.loads.entry(copy.location).or_default();
            load.counts.count(copy.state(), file.size, sign);
            if copy.state() == CopyState::Pending {
                match sign {
                    Sign::Plus => load.pending.insert(copy.id, name.clone()),
                    Sign::Minus => load.pending.remove(&copy.id),
                };
            }
            if load.counts.total() == 0 {
                self.loads.remove(&copy.location);
            }
            if let Some(failure) = copy.failure {
                let uses = self.failures.entry(failure).or_default();
                sign.add(uses, 1);
                if *uses == 0 {
                    self.failures.remove(&failure);
                }
            }
            match (holders.binary_search_by_key(&copy.location, |(location, _)| *location), sign) {
                (Ok(at), Sign::Plus) => holders[at].1 += 1,
                (Ok(at), Sign::Minus) if holders[at].1 > 1 => holders[at].1 -= 1,
                (Ok(at), Sign::Minus) => drop(holders.remove(at)),
                (Err(at), _) => holders.insert(at, (copy.location, 1)),
            }
        }
        if holders.is_empty() {
            self.contents.remove(&key);
        }
    }

    fn count_locks(&mut self, name: &Name, file: &File, sign: Sign, rules: &Table<Rule>) {
        let locks = file.copies.iter().flat_map(|copy| copy.locks.iter().map(move |rule| (rule, Some(copy))));
        for (rule, copy) in locks.chain(file.unmet.iter().map(|rule| (rule, None))) {
            let tally = self.tallies.entry(*rule).or_default();
            if copy.is_none_or(|copy| copy.state() == CopyState::Failed) {
                match sign {
                    Sign::Plus => tally.stuck.insert(name.clone()),
                    Sign::Minus => tally.stuck.remove(name),
                };
            }
            if let Some(copy) = copy {
                let counts = tally.locks.entry(copy.location).or_default();
                counts.count(copy.state(), file.size, sign);
                if counts.total() == 0 {
                    tally.locks.remove(&copy.location);
                }
            } else {
                sign.add(&mut tally.unmet, 1);
                sign.add(&mut tally.unmet_bytes, file.size);
            }
            if tally.locks.is_empty() && tally.unmet == 0 {
                self.tallies.remove(rule);
            }
            if let (Some(copy), Some(rule)) = (copy, rules.get(rule)) {
                self.count_usage(&rule.account, copy.location, file.size, sign);
            }
        }
    }

    fn count_usage(&mut self, account: &str, location: LocationId, size: u64, sign: Sign) {
        let usage = match self.usage.get_mut(account) {
            Some(usage) => usage,
            None => self.usage.entry(account.into()).or_default(),
        };
        let used = usage.entry(location).or_default();
        sign.add(used, size);
        if *used == 0 {
            usage.remove(&location);
        }
        if usage.is_empty() {
            self.usage.remove(account);
        }
    }

    pub fn files_unreadable(&self, is_online: impl Fn(LocationId) -> bool) -> u64 {
        let out_of_reach = self.files_by_places.iter().filter(|(places, _)| !places.iter().any(|id| is_online(*id)));
        out_of_reach.map(|(_, files)| files).sum()
    }

    pub fn used_by(&self, account: &str, location: LocationId) -> u64 {
        self.usage.get(account).and_then(|usage| usage.get(&location)).copied().unwrap_or(0)
    }

    pub fn load(&self, location: LocationId) -> Counts {
        self.loads.get(&location).map(|load| load.counts).unwrap_or_default()
    }

    /// The locations that hold this content, under any name.
    pub fn holders(&self, digest: &Digest) -> impl Iterator<Item = LocationId> {
        self.contents.get(&content_key(digest)).into_iter().flatten().map(|(location, _)| *location)
    }

    pub fn rules_on(&self, name: &[u8]) -> &[RuleId] {
        self.rules_on.get(name).map_or(&[], |rules| rules)
    }
}
