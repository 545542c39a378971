//! Removes names. A large removal is checked whole, and then goes in steps so that other work is not held up.

use std::{
    collections::{BTreeSet, HashSet},
    ops::Bound::{Included, Unbounded},
};

use drover_proto::{Context, Fault, Name, Result, limits::BATCH_ITEMS, v1::*};

use super::{no_such_name, parse_names};
use crate::{
    accounts::Caller,
    state::{
        State,
        ids::{CollectionId, RuleId},
    },
};

/// What is left to do of one request.
#[derive(Default)]
pub struct Removal {
    /// Each with the version that was checked. One that has been put again since is left alone.
    files: Vec<(Name, u64)>,
    collections: Vec<(Name, CollectionId)>,
    /// The ids of all its collections, which may go although they are closed.
    going: HashSet<CollectionId>,
    pub summary: RemoveResponse,
}

impl State {
    /// Finds and checks everything that a request would remove, and changes nothing.
    pub fn plan_removal(&self, caller: &Caller, request: &RemoveRequest) -> Result<Removal> {
        let (mut files, mut collections) = (Vec::new(), BTreeSet::new());
        for name in parse_names("names", &request.names)? {
            self.check_write(caller, name.scope())?;
            let before = (files.len(), collections.len());
            let plain = Name::parse_trimmed(name.as_bytes())?;
            files.extend(self.catalogue.entry(name.as_bytes()));
            let collection = self.collections.get(if request.recursive { &plain } else { &name });
            collections.extend(collection.map(|found| (found.name.clone(), found.id)));
            let prefix = name.prefix();
            if request.recursive {
                files.extend(self.catalogue.below(&prefix, b""));
                let below = self.collections.range::<[u8], _>((Included(&*prefix), Unbounded));
                let below = below.take_while(|(name, _)| name.as_bytes().starts_with(&prefix));
                collections.extend(below.map(|(name, found)| (name.clone(), found.id)));
            } else if collection.is_some_and(|found| !self.members(found.id).is_empty())
                || (files.len() == before.0 && self.has_files_below(&name) && !request.missing_ok)
            {
                return Err(Fault::refused(format!("{name} is not empty; `drover rm -r` removes it with its files")));
            }
            if before == (files.len(), collections.len()) && collection.is_none() && !request.missing_ok {
                return Err(no_such_name(&name));
            }
        }
        files.sort_by_key(|(name, _)| *name);
        files.dedup_by_key(|(name, _)| *name);

        let going: HashSet<_> = collections.iter().map(|(_, id)| *id).collect();
        let mut summary = RemoveResponse { collections: going.len() as u64, ..RemoveResponse::default() };
        let (mut rules, mut parents) = (HashSet::<RuleId>::new(), HashSet::<CollectionId>::new());
        let mut note = |name: &Name, of: &[CollectionId], summary: &mut RemoveResponse| {
            parents.extend(of);
            rules.extend(self.index.rules_on(name.as_bytes()));
            summary.rules += self.index.rules_on(name.as_bytes()).len() as u64;
            of.iter().filter(|id| going.contains(id)).count() as u64
        };
        let mut leaving = 0;
        for (name, file) in &files {
            leaving += note(name, &file.parents, &mut summary);
            summary.files += u64::from(!file.is_directory());
            summary.bytes += file.size;
        }
        for (name, _) in &collections {
            leaving += note(name, &self.collections[name].parents, &mut summary);
        }
        summary.kept = going.iter().map(|id| self.members(*id).len() as u64).sum::<u64>() - leaving;
        let parents: Vec<_> = parents.into_iter().collect();
        self.check_open(caller, &parents, &going)?;
        rules.extend(self.rules_above(&parents));
        self.check_unlocked(caller, rules)?;
        let files = files.into_iter().rev().map(|(name, file)| (name.clone(), file.version)).collect();
        Ok(Removal { files, collections: collections.into_iter().collect(), going, summary })
    }

    /// Does a bounded part of a removal, and says whether any is left. Collections go last, so a removal that is
    /// cut short can be repeated by the same name.
    pub fn remove_some(&mut self, caller: &Caller, removal: &mut Removal) -> Result<bool> {
        self.check_next_step(caller, removal).about("the removal has stopped, and what is left of it stays")?;
        let mut budget = BATCH_ITEMS;
        for (name, version) in removal.files.split_off(removal.files.len().saturating_sub(budget)) {
            budget -= 1;
            if self.catalogue.get(name.as_bytes()).is_some_and(|file| file.version == version) {
                self.delete_file(&name);
                self.retire_rules_on(&name);
            }
        }
        while let Some((name, id)) = removal.collections.last().filter(|_| budget > 0) {
            let members: Vec<_> = self.members(*id).iter().take(budget).cloned().collect();
            budget -= members.len().max(1);
            self.relink(&members, *id, false);
            if self.members(*id).is_empty() {
                if self.collections.get(name).is_some_and(|found| found.id == *id) {
                    self.delete_collection(name);
                }
                removal.collections.pop();
            }
        }
        if removal.files.is_empty() && removal.summary.collections > 0 {
            self.forget_orphaned_groups();
        }
        Ok(!(removal.files.is_empty() && removal.collections.is_empty()))
    }

    /// A rule may have been locked, or a collection closed, since the last step.
    fn check_next_step(&self, caller: &Caller, removal: &Removal) -> Result<()> {
        let files = removal.files.iter().rev().take(BATCH_ITEMS).map(|(name, _)| name);
        let collections = removal.collections.iter().rev().take(BATCH_ITEMS).map(|(name, _)| name);
        let mut rules = HashSet::<RuleId>::new();
        let mut parents = HashSet::<CollectionId>::new();
        for name in files.chain(collections) {
            rules.extend(self.index.rules_on(name.as_bytes()));
            parents.extend(self.parents_of(name).unwrap_or_default());
        }
        let parents: Vec<_> = parents.into_iter().collect();
        self.check_open(caller, &parents, &removal.going)?;
        rules.extend(self.rules_above(&parents));
        self.check_unlocked(caller, rules)
    }

    fn delete_collection(&mut self, name: &Name) {
        self.retire_rules_on(name);
        if let Some(collection) = self.collections.remove(name) {
            self.index.rejoin(name, &collection.parents, &[]);
            self.index.members.remove(&collection.id);
        }
    }
}
