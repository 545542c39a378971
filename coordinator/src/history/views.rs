//! The readers that see the catalogue as of one point, and whose versions must stay meanwhile.
//!
//! Open views are not stored, so reading needs no write. A new leader learns of one when its reader next keeps it open,
//! and the horizons tell whether it has lost anything in between.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use drover_catalog::{
    Catalog, File, Filter, Point, Version,
    ids::{CollectionId, CommitNumber},
};
use drover_proto::{Result, limits, v1::KeyRange};
use drover_values::Name;
use imbl::OrdMap;

use crate::context::Context;

#[derive(Clone)]
pub enum Subject {
    File(Name),
    /// The names that begin with this.
    Below(Name),
    Datasets(Arc<BTreeSet<CollectionId>>),
}

/// Some versions: those of a subject that were live at a point.
#[derive(Clone)]
pub struct Selection {
    pub point: Point,
    pub subject: Subject,
}

impl Selection {
    pub fn has(&self, name: &Name, version: &Version) -> bool {
        version.was_live_at(self.point)
            && match &self.subject {
                Subject::File(file) => file == name,
                Subject::Below(prefix) => name.as_bytes().starts_with(prefix.as_bytes()),
                Subject::Datasets(datasets) => version.datasets().iter().any(|id| datasets.contains(id)),
            }
    }

    /// Its version of one name.
    pub fn file(&self, catalog: &Catalog, name: &[u8]) -> Option<File> {
        let entry = catalog.entry(name)?;
        let version = entry.version_at(self.point).filter(|version| self.has(entry.name(), version))?;
        Some(catalog.version_of(&entry, version))
    }

    /// Its files and directories after the name `after`, in order. It can take long, so it is for snapshots.
    pub fn files<'a>(&self, catalog: &'a Catalog, after: &[u8]) -> Box<dyn Iterator<Item = File> + 'a> {
        let entries: Box<dyn Iterator<Item = _>> = match &self.subject {
            Subject::File(name) => Box::new(catalog.entry(name.as_bytes()).into_iter()),
            Subject::Below(prefix) => Box::new(catalog.entries_below(Filter::All, prefix.as_bytes(), after)),
            Subject::Datasets(datasets) => Box::new(catalog.entries_in_any(BTreeSet::clone(datasets), after)),
        };
        let selection = self.clone();
        Box::new(entries.filter_map(move |entry| {
            let version = entry.version_at(selection.point)?;
            selection.has(entry.name(), version).then(|| catalog.version_of(&entry, version))
        }))
    }
}

#[derive(Clone)]
struct OpenView {
    selection: Selection,
    account: String,
    /// The leader's uptime at which it lapses.
    until: Duration,
}

/// What a running dump reads.
#[derive(Clone)]
struct Dumped {
    range: KeyRange,
    commit: CommitNumber,
}

#[derive(Clone, Default)]
pub struct Views {
    open: OrdMap<u64, OpenView>,
    dumped: Option<Dumped>,
}

impl Views {
    pub fn get(&self, id: u64) -> Option<&Selection> {
        self.open.get(&id).map(|view| &view.selection)
    }

    /// Opens a view, or keeps it open.
    pub fn keep(&mut self, cx: &Context, id: u64, account: &str, selection: Selection) -> Result<()> {
        if !self.open.contains_key(&id) {
            let own = self.open.values().filter(|view| view.account == account).count();
            limits::at_most("open views of one account", own + 1, limits::OPEN_VIEWS)?;
        }
        let until = cx.uptime() + limits::VIEW_LIFETIME;
        self.open.insert(id, OpenView { selection, account: account.into(), until });
        Ok(())
    }

    pub fn close(&mut self, id: u64) {
        self.open.remove(&id);
    }

    pub fn close_lapsed(&mut self, cx: &Context) {
        let lapsed: Vec<_> = self.open.iter().filter(|(_, view)| view.until < cx.uptime()).map(|(id, _)| *id).collect();
        for id in lapsed {
            self.close(id);
        }
    }

    pub fn keep_for_dump(&mut self, range: KeyRange, commit: CommitNumber) {
        self.dumped = Some(Dumped { range, commit });
    }

    pub fn end_dump(&mut self) {
        self.dumped = None;
    }

    /// Whether a reader may yet ask for this version.
    pub fn have(&self, name: &Name, version: &Version) -> bool {
        let is_dumped = |dumped: &Dumped| {
            version.was_live_at(Point::Commit(dumped.commit)) && dumped.range.contains(name.as_bytes())
        };
        self.dumped.as_ref().is_some_and(is_dumped) || self.open.values().any(|view| view.selection.has(name, version))
    }
}
