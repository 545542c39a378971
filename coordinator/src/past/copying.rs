//! Gives files a second name, with the same content.

use drover_catalog::{CollectionKind, File, ids::CollectionId};
use drover_proto::{Fault, Result};
use drover_values::Name;

use super::{
    Editor, Edits, View,
    editor::{apart_from_its_hard_links, find_version, plan_attach},
    edits::{Edit, VersionRef},
    former_names::renamed,
    moving::collections_at,
    restore::{Root, path_below},
    view::Shape,
};
use crate::{accounts::Caller, data::Data, files, rules::CopiedDataset};

/// Plans a copy of what `view` shows of the name `from`.
pub fn plan_copy(data: &Data, caller: &Caller, from: &Name, view: &View, to: &Name, edits: &mut Edits) -> Result<()> {
    let base = &data.base;
    let catalog = base.catalog();
    base.accounts.check_write(caller, to.scope())?;
    if let Some(why) = view.why_incomplete(base) {
        return Err(Fault::refused(format!(
            "{from} cannot be copied as it was: {why}; `drover get --at` reads what is left"
        )));
    }
    files::check_open(base, caller, &files::datasets_for(base, to, None))?;
    let selection = view.checked_selection(base)?;
    if view.shape() == Shape::File {
        files::check_file_name(base, to)?;
        let version = selection.files(catalog, b"").next().map(|file| VersionRef::of(&file));
        return version.map_or(Ok(()), |version| edits.push(Edit::Copy { version, to: to.clone() }));
    }

    files::check_collection_name(base, to)?;
    let own = view.collection(base);
    if own.into_iter().chain(catalog.collections().get(to.as_bytes())).any(|collection| !collection.is_dataset()) {
        return Err(Fault::refused("a container cannot be copied, or be copied to; name a dataset"));
    }
    let prefixes = view.prefixes(base);
    let root = Root::of(to.clone());
    let new_name = |file: &File| path_below(&prefixes, file.name()).map(|path| root.below(path));
    // A name that has the same content is no obstacle, so that a copy which was cut short can be repeated.
    if base.has_files_below(to) {
        for file in selection.files(catalog, b"") {
            if let Some(taken) = new_name(&file).and_then(|name| catalog.file(name.as_bytes()))
                && taken.digest() != file.digest()
            {
                return Err(Fault::exists(format!("{} exists; remove it first, or choose another name", taken.name())));
            }
        }
    }
    if let Some(dataset) = own {
        edits.push(Edit::CopyDataset { from: dataset.id(), to: to.clone() })?;
    }
    for inner in collections_at(base, from).filter(|inner| inner.name() != from && inner.is_dataset()) {
        if catalog.collections().existed_at(inner, view.point()) {
            edits.push(Edit::CopyDataset { from: inner.id(), to: renamed(inner.name(), from, to) })?;
        }
    }
    for file in selection.files(catalog, b"") {
        match new_name(&file) {
            Some(to) => edits.push(Edit::Copy { version: VersionRef::of(&file), to })?,
            None => plan_attach(base, &file, to, edits)?,
        }
    }
    Ok(())
}

impl Editor {
    pub(super) fn copy_dataset(&mut self, data: &mut Data, from: CollectionId, to: &Name) -> Result<()> {
        let to = &Name::parse(to.as_bytes())?;
        if data.base.catalog().collections().get(to.as_bytes()).is_some() {
            return Ok(());
        }
        files::check_collection_name(&data.base, to)?;
        let id = files::create_collection(data, &self.caller, to, CollectionKind::Dataset);
        let Data { base, rules } = data;
        let originals = rules.of_collection(base.catalog(), from);
        self.report.collections += 1;
        self.report.rules += rules.copy(base, &self.caller, originals, to, Some(CopiedDataset { from, to: id }));
        if base.has_files_below(to) {
            rules.adopt_files(base, id);
        }
        Ok(())
    }

    pub(super) fn copy(&mut self, data: &mut Data, version: &VersionRef, to: &Name) -> Result<()> {
        let Data { base, rules } = data;
        let file = apart_from_its_hard_links(find_version(base, version)?, to);
        let datasets = files::datasets_for(base, to, base.catalog().file(to.as_bytes()).as_ref());
        self.give_readable(base, &file, to, datasets.clone())?;
        if base.catalog().collections().get(file.name().as_bytes()).is_none() {
            let originals = rules.on(file.name()).collect();
            self.report.rules += rules.copy(base, &self.caller, originals, to, None);
        }
        self.note_loss_of_rules(data, &file, to, &datasets);
        Ok(())
    }
}
