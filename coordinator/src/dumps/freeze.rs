//! Fixes the one moment that a dump shows, before its first batch.
//!
//! Files keep their versions of that moment while the dump runs. Collections and rules are copied from a snapshot, a
//! step at a time. A new leader that finds this unfinished takes a new moment, since nothing is written yet.

use std::{collections::BTreeSet, ops::Bound::Included, sync::Arc};

use drover_catalog::{Catalog, Point, ids::CollectionId};
use drover_proto::v1::{dump_entry::Record, *};
use drover_values::Name;

use super::{Dumps, job::Frozen};
use crate::{base::Base, data::Data, files::collection_kind_to_wire};

const NAMES_AT_ONCE: usize = 1024;

#[derive(Clone)]
pub struct Freezing {
    snapshot: Arc<Data>,
    /// The first name that is still to be copied.
    from: Vec<u8>,
}

/// The names that some collections had at `point`, in order.
pub(super) fn names_at(catalog: &Catalog, ids: &[CollectionId], point: Point) -> Vec<bytes::Bytes> {
    let collections = ids.iter().filter_map(|id| catalog.collections().ever(*id));
    let mut names: Vec<_> = collections.map(|collection| collection.name_at(point).to_wire()).collect();
    names.sort();
    names
}

fn frozen(Data { base, rules }: &Data, name: &Name) -> Frozen {
    let rules = rules.on(name).filter_map(|id| rules.get(id)).map(|rule| dump_entry::Rule {
        spec: Some(RuleSpec { name: Default::default(), lifetime_millis: 0, ..rule.spec(base.cx.now()) }),
        account: rule.account.clone(),
        expires_ms: rule.expires.unwrap_or_default().0,
        suspended: rule.suspended,
    });
    let mut entry = DumpEntry { name: name.to_wire(), rules: rules.collect(), ..DumpEntry::default() };
    let catalog = base.catalog();
    if let Some(collection) = catalog.collections().get(name.as_bytes()) {
        let kind = collection_kind_to_wire(collection.kind());
        entry.record = Some(Record::Collection(dump_entry::Collection { kind, closed: collection.is_closed() }));
        entry.parents = names_at(catalog, collection.parents(), Point::Commit(catalog.last_commit()));
    }
    Frozen(entry)
}

impl Dumps {
    /// Keeps the versions that a running dump has yet to read.
    pub fn begin_term(&self, base: &mut Base) {
        if let Some(job) = self.running()
            && let Some(commit) = job.as_of
        {
            base.history.views.keep_for_dump(job.range.clone(), commit);
        }
    }

    /// Does a step of it, if a dump is running. Returns true once nothing is left to do.
    pub(super) fn freeze_some(&mut self, data: &mut Data) -> bool {
        let Some(job) = self.running().filter(|job| !job.is_load() && job.as_of.is_none()) else { return true };
        let range = job.range.clone();
        if self.freezing.is_none() && !self.frozen.is_empty() {
            self.frozen.remove_first(NAMES_AT_ONCE);
            return false;
        }
        let Freezing { snapshot, from } = self.freezing.take().unwrap_or_else(|| {
            let commit = data.base.catalog().last_commit();
            data.base.history.views.keep_for_dump(range.clone(), commit);
            Freezing { snapshot: Arc::new(data.clone()), from: range.begin.to_vec() }
        });
        let collections = snapshot.base.catalog().collections().from(Included(&from)).map(|found| found.name());
        let mut with_rules: Vec<_> = snapshot.rules.names_from(&from).take(NAMES_AT_ONCE).collect();
        let mut first_names: Vec<_> = collections.take(NAMES_AT_ONCE).collect();
        // Past the end of a list that was cut short, the other may have names that it lacks.
        let cut_lists = [&with_rules, &first_names].into_iter().filter(|names| names.len() == NAMES_AT_ONCE);
        let last =
            cut_lists.filter_map(|names| names.last().copied()).min().filter(|last| range.contains(last.as_bytes()));
        first_names.append(&mut with_rules);
        for name in BTreeSet::from_iter(first_names) {
            if range.contains(name.as_bytes()) && last.is_none_or(|last| name <= last) {
                self.frozen.insert(frozen(&snapshot, name));
            }
        }
        let Some(last) = last else {
            self.update_job(|job| job.as_of = Some(snapshot.base.catalog().last_commit()));
            return true;
        };
        self.freezing = Some(Freezing { from: [last.as_bytes(), b"\0"].concat(), snapshot: snapshot.clone() });
        data.base.cx.notify();
        false
    }
}
