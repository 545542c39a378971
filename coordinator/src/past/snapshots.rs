//! Adding, listing and removing the snapshots of a dataset.

use drover_catalog::Collection;
use drover_proto::{Fault, Result, limits, v1::*};
use drover_text::{count, quoted};
use drover_values::Name;

use crate::{accounts::Caller, base::Base, data::Data, history::Snapshot, keep, page};

/// It takes a date and a time as programs print them.
fn check_label(label: &str) -> Result<()> {
    limits::at_most("bytes in a snapshot's label", label.len(), limits::LABEL_BYTES)?;
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:+".contains(&byte);
    if !label.starts_with(|first: char| first.is_ascii_alphanumeric()) || !label.bytes().all(is_allowed) {
        return Err(Fault::invalid(format!(
            "{} is not a snapshot's label: begin with a letter or a digit, and use only those and - _ . : +",
            quoted(label)
        )));
    }
    Ok(())
}

/// Those of the dataset of this name and of the removed ones, oldest first.
fn snapshots_of(base: &Base, name: &Name) -> Result<Vec<Snapshot>> {
    let collections = base.catalog().collections();
    if collections.ever_named(name.as_bytes()).next().is_none() {
        base.collection(name)?;
    }
    let datasets = collections.ever_named(name.as_bytes()).map(Collection::id);
    let mut snapshots: Vec<_> = datasets.flat_map(|id| base.history.snapshots.of(id)).cloned().collect();
    snapshots.sort_by_key(|snapshot| snapshot.moment.commit);
    Ok(snapshots)
}

pub fn add_snapshot(
    data: &mut Data,
    caller: &Caller,
    request: AddDatasetSnapshotRequest,
) -> Result<AddDatasetSnapshotResponse> {
    let Data { base, rules } = data;
    let AddDatasetSnapshotRequest { name, label, dry_run } = request;
    let name = Name::parse_trimmed(&name)?;
    base.accounts.check_write(caller, name.scope())?;
    check_label(&label)?;
    let snapshots = &base.history.snapshots;
    if base.catalog().collections().ever_named(name.as_bytes()).any(|old| snapshots.get(old.id(), &label).is_some()) {
        return Err(Fault::exists(format!("{name} has a snapshot {label} already; choose another label")));
    }
    if base.catalog().collections().get(name.as_bytes()).is_none() && base.has_files_below(&name) {
        return Err(Fault::not_found(format!("{name} is a directory, and only a dataset has snapshots")));
    }
    let dataset = base.collection(&name)?;
    if !dataset.is_dataset() {
        return Err(Fault::refused(format!("{name} is a container, and only a dataset has snapshots")));
    }
    if rules.is_adopting(dataset.id()) {
        return Err(Fault::unavailable(format!("the files below {name} are still joining it")));
    }
    if snapshots.count(dataset.id()) >= limits::SNAPSHOTS as u64 {
        return Err(Fault::refused(format!(
            "{name} has {} snapshots, which is the limit; `drover snapshot prune` thins them",
            limits::SNAPSHOTS
        )));
    }
    let files = base.catalog().totals().files_in(dataset.id());
    let snapshot = Snapshot {
        dataset: dataset.id(),
        label,
        moment: base.moment(),
        account: caller.account.clone(),
        files: files.count,
        bytes: files.bytes,
    };
    let info = snapshot.info();
    if !dry_run {
        base.cx.audit(format_args!("{} of {name}", snapshot.label));
        base.history.snapshots.add(snapshot);
    }
    Ok(AddDatasetSnapshotResponse { snapshot: Some(info) })
}

pub fn list_snapshots(base: &Base, request: ListDatasetSnapshotsRequest) -> Result<ListDatasetSnapshotsResponse> {
    let after = page::key_after::<u64>(&request.page_token)?.unwrap_or(0);
    let snapshots = snapshots_of(base, &Name::parse_trimmed(&request.name)?)?;
    let rest = snapshots.iter().filter(|snapshot| snapshot.moment.commit.0 > after);
    let page =
        page::take(request.page_size, rest.map(|snapshot| (snapshot.moment.commit.0.to_string(), snapshot.info())))?;
    Ok(ListDatasetSnapshotsResponse { snapshots: page.items, next_page_token: page.next_token })
}

/// An immutable scope keeps a snapshot for its retention.
fn check_may_go(base: &Base, name: &Name, snapshot: &Snapshot) -> Result<()> {
    let end = base.end_of_retention(name.scope(), snapshot.moment);
    if end <= base.cx.now() {
        return Ok(());
    }
    base.accounts.check_mutable(&base.cx.clock, name.scope(), &format!("the snapshot stays until {end}"))
}

/// The snapshots that no rule keeps.
fn unkept(base: &Base, snapshots: Vec<Snapshot>, rules: Vec<String>) -> Result<Vec<Snapshot>> {
    let rules = keep::parse(&Retention { rules })?;
    let as_version = |(position, snapshot): (u64, &Snapshot)| Version {
        name: snapshot.label.clone(),
        guid: position,
        order: position,
        created_ms: snapshot.moment.time.0,
        ..Version::default()
    };
    let versions: Vec<_> = (0..).zip(&snapshots).map(as_version).collect();
    let unkept = keep::unkept(&rules, versions.iter(), base.cx.now());
    Ok(unkept.into_iter().map(|version| snapshots[version.guid as usize].clone()).collect())
}

pub fn remove_snapshots(
    base: &mut Base,
    caller: &Caller,
    request: RemoveDatasetSnapshotsRequest,
) -> Result<RemoveDatasetSnapshotsResponse> {
    let RemoveDatasetSnapshotsRequest { name, label, keep, dry_run } = request;
    let name = Name::parse_trimmed(&name)?;
    base.accounts.check_write(caller, name.scope())?;
    if label.is_empty() == keep.is_empty() {
        return Err(Fault::invalid("give either a snapshot's label or rules for which to keep"));
    }
    let mut going = snapshots_of(base, &name)?;
    if keep.is_empty() {
        going.retain(|snapshot| snapshot.label == label);
        let missing = || {
            Fault::not_found(format!(
                "{name} has no snapshot {}; `drover snapshot ls {name}` lists them",
                quoted(&label)
            ))
        };
        check_may_go(base, &name, going.first().ok_or_else(missing)?)?;
    } else {
        going = unkept(base, going, keep)?;
        going.retain(|snapshot| check_may_go(base, &name, snapshot).is_ok());
    }
    if !dry_run && !going.is_empty() {
        base.remove_snapshots(&going);
        base.cx.audit(format_args!("{} of {name}, from {}", count(going.len() as u64, "snapshot"), going[0].label));
    }
    Ok(RemoveDatasetSnapshotsResponse { removed: going.iter().map(Snapshot::info).collect() })
}
