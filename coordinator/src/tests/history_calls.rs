//! The methods about history as single transactions.

use std::collections::BTreeMap;

use drover_proto::{Digest, Fault, Result, units::Span, v1::*};
use drover_trust::TicketKey;
use drover_values::Name;

use super::{disks::Disks, wire};
use crate::{
    accounts::Caller,
    admin,
    data::Data,
    files::Removal,
    past::{self, Batch, Editor, Edits, View},
    state::State,
};

/// Fails with the first problem.
fn edit(
    state: &mut State,
    caller: &Caller,
    plan: impl FnOnce(&Data, &mut Edits) -> Result<()>,
) -> Result<ChangeReport> {
    let before = state.data.clone();
    let mut editor = Editor::new(caller, false);
    let mut apply = |batch: Batch| {
        editor.apply(&mut state.data, batch.edits);
        Ok(())
    };
    Edits::planned_by(|edits| plan(&before, edits), &mut apply)?;
    let report = editor.report();
    report.problems.first().map_or(Ok(report.clone()), |problem| Err(Fault::refused(problem)))
}

fn name(text: &str) -> Name {
    Name::parse(&wire(text)).unwrap()
}

pub fn view_at(state: &State, name: &str, when: &When) -> Result<View> {
    View::at(state.base(), &wire(name), when, 0)
}

pub fn label(snapshot: &str) -> When {
    When { snapshot: snapshot.into(), ..When::default() }
}

pub fn undelete(state: &mut State, caller: &Caller, name: &str) -> Result<ChangeReport> {
    edit(state, caller, |data, edits| past::plan_undelete(data, caller, &wire(name), edits))
}

pub fn roll_back(state: &mut State, caller: &Caller, name: &str, when: &When) -> Result<ChangeReport> {
    let view = view_at(state, name, when)?;
    view.keep(&mut state.data.base, &caller.account)?;
    let report = edit(state, caller, |data, edits| past::plan_rollback(data, caller, &wire(name), &view, edits));
    state.data.base.history.views.close(view.id());
    report
}

pub fn move_name(state: &mut State, caller: &Caller, from: &str, to: &str) -> Result<ChangeReport> {
    let to = past::destination(state.base(), &name(from), state.base().catalog().has_file(&wire(from)), &wire(to))?;
    edit(state, caller, |data, edits| past::plan_move(data, caller, &name(from), &to, edits))
}

pub fn copy_name(state: &mut State, caller: &Caller, from: &str, to: &str) -> Result<ChangeReport> {
    let view = View::of_now(state.base(), &wire(from), 0)?;
    let to = past::destination(state.base(), &name(from), state.base().catalog().has_file(&wire(from)), &wire(to))?;
    edit(state, caller, |data, edits| past::plan_copy(data, caller, &name(from), &view, &to, edits))
}

/// With all that is below it.
pub fn purge(state: &mut State, caller: &Caller, name: &str, only_old: bool) -> Result<()> {
    let request =
        RemoveRequest { names: vec![wire(name)], recursive: true, purge: true, only_old, ..Default::default() };
    past::check_purge(state.base(), caller, &request)?;
    if !only_old {
        let mut removal = Removal::plan(&state.data, caller, &request)?;
        while !removal.is_done() {
            removal.step(&mut state.data, caller)?;
        }
    }
    edit(state, caller, |data, edits| past::plan_purge(&data.base, &request, edits)).map(drop)
}

pub fn add_snapshot(state: &mut State, caller: &Caller, name: &str, label: &str) -> Result<()> {
    let request = AddDatasetSnapshotRequest { name: wire(name), label: label.into(), dry_run: false };
    past::add_snapshot(&mut state.data, caller, request).map(drop)
}

pub fn remove_snapshot(state: &mut State, caller: &Caller, name: &str, label: &str) -> Result<()> {
    let request = RemoveDatasetSnapshotsRequest { name: wire(name), label: label.into(), ..Default::default() };
    past::remove_snapshots(&mut state.data.base, caller, request).map(drop)
}

/// `None` is the default.
pub fn set_keep(state: &mut State, caller: &Caller, keep: Option<&str>) -> Result<()> {
    let keep_millis = keep.map(|text| text.parse::<Span>().unwrap().millis());
    let request = SetScopeRequest { name: "s".into(), keep_millis, default_keep: keep.is_none(), ..Default::default() };
    admin::set_scope(&mut state.data.base, caller, request).map(drop)
}

/// Reads a view as a get would, and gives each file's digest by its name. Every file must have a replica with good bytes.
pub fn read_view(state: &State, disks: &Disks, view: &View) -> Result<BTreeMap<String, Digest>> {
    let token = view.describe(state.base()).view;
    let request = ListFilesRequest { view: token.clone(), page_size: 10_000, ..Default::default() };
    let mut files = BTreeMap::new();
    for spec in past::list_files(&state.data, request)?.files.into_iter().map(|file| file.spec.unwrap()) {
        let request = LocateRequest { names: vec![spec.name.clone()], view: token.clone(), ..Default::default() };
        let located = past::locate(state.base(), request, 0)?;
        let name = String::from_utf8(spec.name[2..].to_vec()).unwrap();
        let mut copies = located.sources.iter().flat_map(|source| TicketKey::peek(&source.ticket).unwrap().copies);
        assert!(copies.any(|copy| disks.is_good(copy.id) && copy.digest == spec.digest), "{name} cannot be read");
        files.insert(name, Digest::parse(&spec.digest).unwrap());
    }
    Ok(files)
}

/// What is left of history, in words.
pub fn remains(state: &State) -> Vec<String> {
    let catalog = state.base().catalog();
    let entries = catalog.entries(drover_catalog::Filter::History, std::ops::Bound::Unbounded);
    let versions = entries.map(|entry| format!("an old version of {}", entry.name()));
    let removed = catalog.collections().removed().iter().map(|old| format!("the removed {}", old.collection().name()));
    versions
        .chain(removed)
        .chain(state.data.rules.shelved().map(|rule| format!("the shelved rule {}", rule.id)))
        .collect()
}
