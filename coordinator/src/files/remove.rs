//! Removes names. A removal is checked whole, and then goes in steps so that other work is not held up.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Included, Unbounded},
};

use drover_catalog::{
    Budget, Catalog, Collection, Ending, File, Filter,
    ids::{CollectionId, CommitNumber, ContentId, RuleId},
};
use drover_proto::{
    Context, Fault, Result,
    limits::BATCH_ITEMS,
    v1::{RemoveRequest, RemoveResponse},
};
use drover_values::Name;

use super::{
    check_open,
    collections::{Membership, set_membership},
    parse_names,
};
use crate::{accounts::Caller, base::no_such_name, data::Data};

/// The names from `start` on and before `end`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct NameRange {
    start: Vec<u8>,
    end: Vec<u8>,
}

/// What is left to do of one request.
#[derive(Clone)]
pub struct Removal {
    /// The catalogue as it was checked. A file that has been put since is left alone.
    checked: Catalog,
    /// They do not overlap, and the last is next.
    ranges: Vec<NameRange>,
    /// The last is next, so a collection goes before those whose names it lies below.
    collections: BTreeMap<Name, CollectionId>,
    /// The ids of all its collections, which may go although they are closed.
    going: BTreeSet<CollectionId>,
    /// The name from which the files of the next collection are being detached.
    members_from: Name,
    /// The commit of its first step.
    began: Option<CommitNumber>,
    pub summary: RemoveResponse,
}

/// What stands above some names, and may forbid their removal.
#[derive(Default)]
pub struct Guards {
    parents: BTreeSet<CollectionId>,
    locked_rules: BTreeSet<RuleId>,
}

impl Guards {
    pub fn add(&mut self, data: &Data, name: &Name, parents: &[CollectionId]) {
        self.parents.extend(parents);
        self.locked_rules.extend(data.rules.on(name).filter(|id| data.rules.get(*id).is_some_and(|rule| rule.locked)));
    }

    pub fn check(self, Data { base, rules }: &Data, caller: &Caller, going: &BTreeSet<CollectionId>) -> Result<()> {
        check_open(base, caller, self.parents.difference(going))?;
        let above = rules.above(base.catalog(), &Vec::from_iter(self.parents));
        rules.check_unlocked(base, caller, self.locked_rules.into_iter().chain(above))
    }
}

impl Removal {
    /// Finds and checks everything that a request would remove, and changes nothing. That can take long, so it is for a
    /// snapshot.
    pub fn plan(data: &Data, caller: &Caller, request: &RemoveRequest) -> Result<Self> {
        let mut removal = Self::find(data, caller, request, usize::MAX)?;
        removal.check_and_count(data, caller)?;
        Ok(removal)
    }

    /// The same for a transaction. It returns `None` if the removal takes more than one step.
    pub fn plan_if_small(data: &Data, caller: &Caller, request: &RemoveRequest) -> Result<Option<Self>> {
        let mut removal = Self::find(data, caller, request, BATCH_ITEMS)?;
        if removal.collections.len() >= BATCH_ITEMS || removal.files().nth(BATCH_ITEMS).is_some() {
            return Ok(None);
        }
        removal.check_and_count(data, caller)?;
        Ok(Some(removal))
    }

    /// It stops looking for collections once it has `most_collections`.
    fn find(data: &Data, caller: &Caller, request: &RemoveRequest, most_collections: usize) -> Result<Self> {
        let base = &data.base;
        let catalog = base.catalog();
        let mut ranges = Vec::new();
        let mut collections = BTreeMap::new();
        let names = parse_names("names", &request.names)?;
        let kept_for = names.iter().map(|name| base.retention(name.scope())).min().unwrap_or_default();
        for name in names {
            base.accounts.check_write(caller, name.scope())?;
            let is_file = catalog.has_file(name.as_bytes());
            if is_file {
                ranges.push(NameRange { start: name.as_bytes().into(), end: [name.as_bytes(), b"\0"].concat() });
            }
            let without_slash = Name::parse_trimmed(name.as_bytes())?;
            let own = catalog.collections().get(if request.recursive { &without_slash } else { &name }.as_bytes());
            let mut found = Vec::from_iter(own);
            let has_files_below = base.has_files_below(&name);
            if request.recursive {
                let prefix = name.prefix();
                let from_prefix = catalog.collections().from(Included(&prefix));
                let below = from_prefix.take_while(|below| below.name().as_bytes().starts_with(&prefix));
                found.extend(below.take(most_collections.saturating_sub(collections.len()).max(1)));
                ranges.push(NameRange { start: prefix, end: name.after_all_below() });
            } else if own.is_some_and(|own| catalog.members(own) > 0)
                || (!is_file && has_files_below && !request.missing_ok)
            {
                return Err(Fault::refused(format!("{name} is not empty; `drover rm -r` removes it with its files")));
            }
            if !is_file && !has_files_below && found.is_empty() && !request.missing_ok && !request.purge {
                return Err(no_such_name(&name));
            }
            collections.extend(found.into_iter().map(|collection| (collection.name().clone(), collection.id())));
        }

        ranges.sort();
        ranges.dedup_by(|later, kept| {
            let overlaps = later.start < kept.end;
            if overlaps && later.end > kept.end {
                kept.end = later.end.clone();
            }
            overlaps
        });
        ranges.reverse();
        let going = collections.values().copied().collect();
        Ok(Self {
            checked: catalog.clone(),
            ranges,
            collections,
            going,
            members_from: Name::default(),
            began: None,
            summary: RemoveResponse { kept_for_millis: kept_for.millis(), ..RemoveResponse::default() },
        })
    }

    /// Those that are left, in order.
    fn files(&self) -> impl Iterator<Item = File> {
        self.ranges.iter().rev().flat_map(|range| {
            let files = self.checked.files(Filter::Live, Included(&range.start));
            files.take_while(|file| file.name().as_bytes() < range.end.as_slice())
        })
    }

    fn check_and_count(&mut self, data: &Data, caller: &Caller) -> Result<()> {
        let mut summary = RemoveResponse { collections: self.going.len() as u64, ..self.summary };
        let mut guards = Guards::default();
        let mut memberships_ending = 0;
        let mut note = |name: &Name, parents: &[CollectionId], summary: &mut RemoveResponse| {
            guards.add(data, name, parents);
            summary.rules += data.rules.on(name).count() as u64;
            memberships_ending += parents.iter().filter(|id| self.going.contains(id)).count() as u64;
        };
        for file in self.files() {
            note(file.name(), file.version().datasets(), &mut summary);
            summary.files += u64::from(!file.is_directory());
            summary.bytes += file.size();
        }
        let mut members = 0;
        for collection in self.going.iter().filter_map(|id| self.checked.collections().by_id(*id)) {
            note(collection.name(), collection.parents(), &mut summary);
            members += self.checked.members(collection);
        }
        summary.kept = members - memberships_ending;
        self.summary = summary;
        guards.check(data, caller, &self.going)
    }

    pub fn is_done(&self) -> bool {
        self.ranges.is_empty() && self.collections.is_empty()
    }

    /// Does a bounded part. Collections go last, so a removal that is cut short can be repeated by the same name. After
    /// an error it must not be used again.
    pub fn step(&mut self, data: &mut Data, caller: &Caller) -> Result<()> {
        let files = self.take_files();
        self.check_again(data, caller, &files).about("the removal has stopped, and what is left of it stays")?;
        let mut budget = Budget::of(BATCH_ITEMS - files.len());
        let began = *self.began.get_or_insert(data.base.catalog().next_commit());
        for file in files {
            remove_file(data, file.name(), file.version().content());
        }
        while self.ranges.is_empty()
            && !budget.is_spent()
            && let Some((name, id)) = self.collections.pop_last()
        {
            if !remove_collection(data, id, began, &mut self.members_from, &mut budget) {
                self.collections.insert(name, id);
            }
        }
        Ok(())
    }

    fn take_files(&mut self) -> Vec<File> {
        let mut files: Vec<_> = self.files().take(BATCH_ITEMS + 1).collect();
        if files.len() <= BATCH_ITEMS {
            self.ranges.clear();
        } else if let Some(next) = files.pop() {
            let next = next.name().as_bytes();
            self.ranges.retain(|range| range.end.as_slice() > next);
            if let Some(current) = self.ranges.last_mut() {
                current.start = next.into();
            }
        }
        files
    }

    /// A rule may have been locked, or a collection closed, since the last step.
    fn check_again(&self, data: &Data, caller: &Caller, files: &[File]) -> Result<()> {
        let mut guards = Guards::default();
        for name in files.iter().map(File::name) {
            guards.add(data, name, &data.base.parents_of(name).unwrap_or_default());
        }
        for name in self.collections.keys().rev().take(BATCH_ITEMS) {
            let collection = data.base.catalog().collections().get(name.as_bytes());
            guards.add(data, name, collection.map_or(&[], Collection::parents));
        }
        guards.check(data, caller, &self.going)
    }
}

/// Removes a name that has been checked, unless it has got another content since. Returns whether it has.
pub fn remove_file(Data { base, rules }: &mut Data, name: &Name, content: ContentId) -> bool {
    let mut entry = base.catalog().entry_or_new(name);
    if entry.live().is_none_or(|version| version.content() != content) {
        return false;
    }
    entry.end_version(base.moment(), Ending::Removed);
    base.store_versions(entry);
    base.have_judged(name.clone());
    rules.shelve_on(base, name);
    true
}

/// Detaches a collection's members within the budget. Returns true once it has none and is gone.
fn remove_collection(
    data: &mut Data,
    id: CollectionId,
    began: CommitNumber,
    from: &mut Name,
    budget: &mut Budget,
) -> bool {
    let catalog = data.base.catalog();
    let Some(collection) = catalog.collections().by_id(id).cloned() else { return true };
    let step = catalog.step(Filter::In(id), from.as_bytes(), None, budget);
    *from = step.next.unwrap_or_default();
    let files = step.entries.iter().map(|entry| entry.name().clone());
    let children = catalog.collections().children(id, Unbounded).map(|child| child.name().clone());
    let members: Vec<_> = files.chain(children.take(budget.left())).collect();
    budget.spend((members.len() - step.entries.len()).max(1));
    for member in &members {
        data.base.collections_mut().add_former_parent(member, id);
    }
    set_membership(data, &members, id, Membership::Leave);
    if data.base.catalog().members(&collection) > 0 {
        return false;
    }
    *from = Name::default();
    let Data { base, rules } = data;
    let moment = base.moment();
    base.collections_mut().remove(collection.name(), began, moment);
    rules.shelve_on(base, collection.name());
    rules.forget_removed_if_over(base, id);
    true
}
