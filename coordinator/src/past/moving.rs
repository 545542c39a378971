//! Renames files and collections.
//!
//! A large move goes a batch at a time. Each file has exactly one of its two names throughout, and a move that was cut
//! short is finished by the same request.

use std::ops::Bound::Included;

use drover_catalog::{Collection, Ending, ids::CollectionId};
use drover_proto::{Fault, Result, v1::RemoveRequest};
use drover_values::Name;

use super::{
    Editor, Edits,
    editor::{apart_from_its_hard_links, lies_in},
    edits::Edit,
    former_names::renamed,
};
use crate::{
    accounts::Caller,
    base::Base,
    data::Data,
    files::{self, Removal},
};

/// The name that `from` gets when it is moved or copied to `to`.
pub fn destination(base: &Base, from: &Name, is_file: bool, to: &[u8]) -> Result<Name> {
    let last_part = from.path().rsplit(|byte| *byte == b'/').next().unwrap_or_default();
    let is_scope = to.iter().position(|byte| *byte == b':').is_some_and(|colon| colon + 1 == to.len());
    let mut name =
        if is_scope || to.ends_with(b"/") { Name::parse(&[to, last_part].concat())? } else { Name::parse(to)? };
    let is_directory = base.catalog().collections().get(name.as_bytes()).is_some() || base.has_files_below(&name);
    if is_file && is_directory && name.as_bytes() == to {
        name = Name::parse(&[&name.prefix(), last_part].concat())?;
    }
    if name == *from || lies_in(&name, from) {
        return Err(Fault::invalid(format!("{from} cannot go to {name}, which is itself or lies below it")));
    }
    Ok(name)
}

/// The collections at and below a name, outermost first.
pub(super) fn collections_at<'a>(base: &'a Base, name: &'a Name) -> impl Iterator<Item = &'a Collection> {
    let collections = base.catalog().collections();
    let below = collections.from(Included(&name.prefix())).take_while(|below| lies_in(below.name(), name));
    collections.get(name.as_bytes()).into_iter().chain(below)
}

fn check_collection_can_move(base: &Base, collection: &Collection, to: &Name) -> Result<()> {
    let to = &Name::parse(to.as_bytes())?;
    let from = collection.name();
    if from.scope() != to.scope() {
        let what = format!("{from} cannot take its snapshots and rules out of it; use `drover cp`");
        base.accounts.check_mutable(&base.cx.clock, from.scope(), &what)?;
    }
    let has_begun = collection.moving_to() == Some(to);
    if base.catalog().collections().get(to.as_bytes()).is_some() || (!has_begun && base.has_files_below(to)) {
        return Err(Fault::exists(format!(
            "{to} exists; remove it first, or end it with a slash to move {from} into it"
        )));
    }
    let snapshots = &base.history.snapshots;
    for removed in base.catalog().collections().removed_named(to.as_bytes()) {
        if let Some(clash) =
            snapshots.of(removed.collection().id()).find(|old| snapshots.get(collection.id(), &old.label).is_some())
        {
            return Err(Fault::exists(format!(
                "{from} and the removed {to} each have a snapshot {}; remove one first",
                clash.label
            )));
        }
    }
    files::check_collection_name(base, to)
}

/// Checks all of a move before any of it. A single file may replace another, and the files of a tree may not.
pub fn plan_move(data: &Data, caller: &Caller, from: &Name, to: &Name, edits: &mut Edits) -> Result<()> {
    let base = &data.base;
    let catalog = base.catalog();
    base.accounts.check_write(caller, to.scope())?;
    Removal::plan(data, caller, &RemoveRequest { names: vec![from.to_wire()], recursive: true, ..Default::default() })?;
    files::check_open(base, caller, &files::datasets_for(base, to, None))?;
    if catalog.has_file(from.as_bytes()) {
        files::check_file_name(base, to)?;
        return edits.push(Edit::Move { from: from.clone(), to: to.clone(), may_replace: true });
    }

    let collections: Vec<_> = collections_at(base, from).collect();
    for collection in &collections {
        check_collection_can_move(base, collection, &renamed(collection.name(), from, to))?;
    }
    let names = || catalog.files_below(&from.prefix(), b"").map(|file| file.name().clone());
    for name in names() {
        let new_name = Name::parse(renamed(&name, from, to).as_bytes())?;
        check_is_free(base, &new_name)?;
        files::check_file_name(base, &new_name)?;
    }

    for name in collections.iter().map(|collection| collection.name()) {
        edits.push(Edit::BeginMove { from: name.clone(), to: renamed(name, from, to) })?;
    }
    for name in names() {
        edits.push(Edit::Move { to: renamed(&name, from, to), from: name, may_replace: false })?;
    }
    for name in collections.iter().rev().map(|collection| collection.name()) {
        edits.push(Edit::Rename { from: name.clone(), to: renamed(name, from, to) })?;
    }
    Ok(())
}

fn check_is_free(base: &Base, name: &Name) -> Result<()> {
    if !name.is_directory() && base.catalog().has_file(name.as_bytes()) {
        return Err(Fault::exists(format!("{name} exists; remove it first, or choose another name")));
    }
    Ok(())
}

impl Editor {
    pub(super) fn begin_move(&mut self, base: &mut Base, from: &Name, to: Name) -> Result<()> {
        let collection = base.collection(from)?;
        check_collection_can_move(base, collection, &to)?;
        self.own.insert(collection.id());
        base.collections_mut().begin_move(from, to);
        Ok(())
    }

    pub(super) fn move_file(&mut self, data: &mut Data, from: &Name, to: &Name, may_replace: bool) -> Result<()> {
        let base = &data.base;
        let Some(file) = base.catalog().file(from.as_bytes()) else { return Ok(()) };
        self.check_may_end(data, &file)?;
        if !may_replace {
            check_is_free(base, to)?;
        }
        // It leaves the datasets that it was in only by its name, and stays in those that it was attached to.
        let stays_in = |id: &CollectionId| {
            base.catalog().collections().by_id(*id).is_some_and(|dataset| {
                let follows = dataset.moving_to().is_some_and(|root| lies_in(to, root));
                follows || lies_in(to, dataset.name()) || !lies_in(from, dataset.name())
            })
        };
        let mut datasets: Vec<_> = file.version().datasets().iter().copied().filter(stays_in).collect();
        let replaced = base.catalog().file(to.as_bytes());
        for id in files::datasets_for(base, to, replaced.as_ref()) {
            if !datasets.contains(&id) {
                datasets.push(id);
            }
        }
        if !(to.is_directory() && replaced.is_some_and(|there| there.version().datasets() == datasets)) {
            let moves_with_its_dataset = file.version().datasets().iter().any(|id| self.own.contains(id));
            let moved = if moves_with_its_dataset { apart_from_its_hard_links(file.clone(), to) } else { file.clone() };
            self.give_version(&mut data.base, &moved, to, datasets.clone())?;
        }
        if data.rules.on(from).next().is_none() && datasets != file.version().datasets() {
            self.note_loss_of_rules(data, &file, to, &datasets);
        }
        let Data { base, rules } = data;
        base.end_version(from, Ending::Moved);
        self.report.rules += rules.rename(base, from, to);
        self.note_change(from, "removed");
        Ok(())
    }

    pub(super) fn rename(&mut self, Data { base, rules }: &mut Data, from: &Name, to: &Name) -> Result<()> {
        let collection = base.collection(from)?;
        check_collection_can_move(base, collection, to)?;
        let id = collection.id();
        let moment = base.moment();
        base.accounts.claim_scope(&self.caller, to.scope());
        base.collections_mut().rename(from, to.clone(), moment);
        self.report.collections += 1;
        self.report.rules += rules.rename(base, from, to);
        // Rules hold the history of their name, and a review that is under way goes by the old one.
        let catalog = base.catalog();
        let has_history = |name: &Name| {
            catalog.entry(name.as_bytes()).is_some()
                || catalog.collections().removed_named(name.as_bytes()).next().is_some()
        };
        if rules.has_reviews() || has_history(from) || has_history(to) {
            let mut above = rules.ever_above(catalog, id);
            above.extend(rules.shelved_on(from));
            rules.review_name(base, from, above.clone());
            rules.review_name(base, to, above);
        }
        Ok(())
    }
}
