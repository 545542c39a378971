//! Applies edits, and counts what they have done. One that cannot be applied changes nothing, and stops no other.

use std::collections::BTreeSet;

use drover_catalog::{
    Collection, File,
    ids::{CollectionId, ContentId},
};
use drover_proto::{
    Context, Fault, Result,
    v1::{ChangeReport, change_report::Change},
};
use drover_text::{count, printable};
use drover_values::{Name, short_hash};

use super::edits::{Edit, Edits, VersionRef};
use crate::{
    accounts::Caller,
    base::{Base, check_can_have_more},
    data::Data,
    files::{self, Guards, Membership},
};

const CHANGES_SHOWN: usize = 1000;
const PROBLEMS_SHOWN: usize = 100;

pub struct Editor {
    pub(super) caller: Caller,
    is_dry_run: bool,
    pub(super) report: ChangeReport,
    /// The collections that it has brought back or is moving. They may change although they are closed.
    pub(super) own: BTreeSet<CollectionId>,
    /// The files that a rule applied to under their old name, and that have none under the new.
    without_rule: u64,
    pub purged_versions: u64,
    pub purged_snapshots: u64,
}

/// Whether a name lies below that of a collection.
pub(super) fn lies_in(name: &Name, collection: &Name) -> bool {
    name.as_bytes().strip_prefix(collection.as_bytes()).is_some_and(|rest| rest.starts_with(b"/"))
}

pub(super) fn find_version(base: &Base, wanted: &VersionRef) -> Result<File> {
    let entry = base.catalog().entry_or_new(&wanted.name);
    let version = entry.versions().iter().rfind(|version| version.began().commit == wanted.began);
    let version = version.ok_or_else(|| Fault::not_found("that version is no longer kept"))?;
    Ok(base.catalog().version_of(&entry, version))
}

/// Whether a reader would get the same from both.
pub(super) fn reads_the_same(current: &File, wanted: &File) -> bool {
    current.digest() == wanted.digest()
        && current.version().attributes() == wanted.version().attributes()
        && current.content().is_none_or(|content| content.has_good_replica())
}

/// The hard links in a copy or a moved dataset are links of each other, and not of what is or will be at their old
/// names. So the group is changed by that part of the new name which all those files have in common.
pub(super) fn apart_from_its_hard_links(file: File, to: &Name) -> File {
    let group = file.version().attributes().link_group;
    let pairs = file.name().as_bytes().iter().rev().zip(to.as_bytes().iter().rev());
    let common_end = pairs.take_while(|(old, new)| old == new).count();
    if group == 0 || file.name() == to {
        return file;
    }
    let new_start = &to.as_bytes()[..to.as_bytes().len() - common_end];
    file.in_link_group(short_hash(&[&group.to_le_bytes(), new_start]))
}

/// Plans the return of a member whose name lies elsewhere. Its content is not the dataset's to change.
pub(super) fn plan_attach(base: &Base, member: &File, dataset: &Name, edits: &mut Edits) -> Result<()> {
    let name = member.name();
    if base.catalog().file(name.as_bytes()).is_some_and(|now| now.digest() != member.digest()) {
        let why =
            format!("{name}: it is attached from elsewhere and has changed since; restore or copy it by its own name");
        edits.push(Edit::Skip(Fault::refused(why)))?;
    }
    edits.push(Edit::Attach { file: name.clone(), dataset: dataset.clone() })
}

impl Editor {
    pub fn new(caller: &Caller, is_dry_run: bool) -> Self {
        Self {
            caller: caller.clone(),
            is_dry_run,
            report: ChangeReport::default(),
            own: BTreeSet::new(),
            without_rule: 0,
            purged_versions: 0,
            purged_snapshots: 0,
        }
    }

    pub fn apply(&mut self, data: &mut Data, edits: Vec<Edit>) {
        for edit in edits {
            if let Err(fault) = self.apply_one(data, edit) {
                self.note_problem(&fault);
            }
        }
    }

    fn apply_one(&mut self, data: &mut Data, edit: Edit) -> Result<()> {
        match edit {
            Edit::Skip(why) => Err(why),
            Edit::Revive(id) => self.revive(data, id),
            Edit::Restore { version, to } => self.restore(data, &version, &to).about(&to),
            Edit::Remove { name, content } => self.remove(data, &name, content).about(&name),
            Edit::Attach { file, dataset } => self.set_member(data, &file, &dataset, Membership::Join).about(&file),
            Edit::Detach { file, dataset } => self.set_member(data, &file, &dataset, Membership::Leave).about(&file),
            Edit::Copy { version, to } => self.copy(data, &version, &to).about(&to),
            Edit::CopyDataset { from, to } => self.copy_dataset(data, from, &to),
            Edit::BeginMove { from, to } => self.begin_move(&mut data.base, &from, to),
            Edit::Move { from, to, may_replace } => self.move_file(data, &from, &to, may_replace).about(&from),
            Edit::Rename { from, to } => self.rename(data, &from, &to).about(&from),
            Edit::Purge { name, ended_by, within } => self.purge(&mut data.base, &name, ended_by, within),
            Edit::PurgeLost(name) => self.purge_lost(&mut data.base, &name),
            Edit::PurgeCollection(id) => self.purge_collection(data, id),
        }
    }

    pub fn report(&self) -> ChangeReport {
        let mut report = self.report.clone();
        if self.without_rule > 0 {
            report.warnings.push(format!(
                "no rule applies to {} under the new name, so only one copy is sure to stay; `drover rule add` keeps more",
                count(self.without_rule, "file")
            ));
        }
        report
    }

    pub(super) fn note_problem(&mut self, fault: &Fault) {
        self.report.problem_count += 1;
        if self.report.problems.len() < PROBLEMS_SHOWN {
            self.report.problems.push(printable(&fault.message));
        }
    }

    pub(super) fn note_change(&mut self, name: &Name, change: &str) {
        if self.is_dry_run && !name.is_directory() && self.report.changes.len() < CHANGES_SHOWN {
            self.report.changes.push(Change { name: name.to_wire(), change: change.into() });
        }
    }

    /// Counts `file` if it has rules, and its new name has none.
    pub(super) fn note_loss_of_rules(
        &mut self,
        Data { base, rules }: &Data,
        file: &File,
        to: &Name,
        datasets: &[CollectionId],
    ) {
        let has_rules = |name: &Name, datasets: &[CollectionId]| {
            rules.on(name).next().is_some() || !rules.above(base.catalog(), datasets).is_empty()
        };
        if !file.is_directory() && !has_rules(to, datasets) && has_rules(file.name(), file.version().datasets()) {
            self.without_rule += 1;
        }
    }

    /// Whether the caller may add to a collection.
    pub(super) fn may_change(&self, base: &Base, collection: &Collection) -> bool {
        let is_open = !collection.is_closed() || self.own.contains(&collection.id());
        is_open && base.accounts.may_write(&self.caller, collection.name().scope())
    }

    /// Refuses to take a name from under a locked rule, or out of a closed dataset.
    pub(super) fn check_may_end(&self, data: &Data, file: &File) -> Result<()> {
        let mut guards = Guards::default();
        guards.add(data, file.name(), file.version().datasets());
        guards.check(data, &self.caller, &self.own)
    }

    /// Makes a version like `source` the live one of the name `to`. They share the content.
    pub(super) fn give_version(
        &mut self,
        base: &mut Base,
        source: &File,
        to: &Name,
        datasets: Vec<CollectionId>,
    ) -> Result<()> {
        let to = &Name::parse(to.as_bytes())?;
        base.accounts.check_write(&self.caller, to.scope())?;
        files::check_file_name(base, to)?;
        files::check_open(base, &self.caller, datasets.iter().filter(|id| !self.own.contains(id)))?;
        let mut entry = base.catalog().entry_or_new(to);
        check_can_have_more(&entry)?;

        let attributes = source.version().attributes().clone();
        let mut version = base.version_sharing(source, to, &self.caller.account, attributes)?;
        // An admin does not vouch for a file by moving it. Anyone else becomes its author, since whoever chooses the
        // place of a set-user-ID file chooses who may run it.
        let own = self.caller.as_author();
        version.set_author(if own.is_admin { source.version().author() } else { own });
        version.set_datasets(datasets);
        version.set_writer_notes(source.version().stamp(), source.version().mounted_in());
        base.accounts.claim_scope(&self.caller, to.scope());
        self.note_change(to, if entry.live().is_some() { "changed" } else { "added" });
        entry.begin_version(version);
        base.store_versions(entry);
        base.have_judged(to.clone());
        self.report.files += u64::from(!source.is_directory());
        self.report.bytes += source.size();
        Ok(())
    }

    /// Gives `to` an old version or another name's, unless it has the same already.
    pub(super) fn give_readable(
        &mut self,
        base: &mut Base,
        source: &File,
        to: &Name,
        datasets: Vec<CollectionId>,
    ) -> Result<()> {
        let current = base.catalog().file(to.as_bytes());
        if current.is_some_and(|current| reads_the_same(&current, source) && current.version().datasets() == datasets) {
            return Ok(());
        }
        match source.content() {
            Some(content) if content.is_lost() => Err(Fault::corrupt("that version has no good copy")),
            _ => self.give_version(base, source, to, datasets),
        }
    }

    fn remove(&mut self, data: &mut Data, name: &Name, content: ContentId) -> Result<()> {
        let Some(file) = data.base.catalog().file(name.as_bytes()) else { return Ok(()) };
        self.check_may_end(data, &file)?;
        if files::remove_file(data, name, content) {
            self.note_change(name, "removed");
            self.report.removed += u64::from(!name.is_directory());
        }
        Ok(())
    }

    fn set_member(&mut self, data: &mut Data, file: &Name, dataset: &Name, membership: Membership) -> Result<()> {
        let Data { base, rules } = data;
        let dataset = base.collection(dataset)?.id();
        let entry = base.catalog().entry_or_new(file);
        let live =
            entry.live().ok_or_else(|| Fault::not_found("it was a member, and has been removed or moved since"))?;
        if live.datasets().contains(&dataset) == (membership == Membership::Join) {
            return Ok(());
        }
        if !self.own.contains(&dataset) {
            files::check_open(base, &self.caller, [&dataset])?;
        }
        match membership {
            Membership::Join => files::check_can_join(&entry)?,
            Membership::Leave => rules.check_unlocked(base, &self.caller, rules.above(base.catalog(), &[dataset]))?,
        }
        files::set_membership(data, std::slice::from_ref(file), dataset, membership);
        self.note_change(file, if membership == Membership::Join { "attached" } else { "detached" });
        self.report.memberships += 1;
        Ok(())
    }
}
