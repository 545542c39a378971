//! Brings removed collections back, with their rules and their places among the containers.

use drover_catalog::{Removed, ids::CollectionId};
use drover_proto::{Fault, Result};

use super::Editor;
use crate::{
    data::Data,
    files::{self, Membership},
};

impl Editor {
    /// The containers that were removed along with it come back too, since their rules may be all that it had.
    pub(super) fn revive(&mut self, data: &mut Data, id: CollectionId) -> Result<()> {
        let mut to_revive = vec![id];
        while let Some(id) = to_revive.pop() {
            let collections = data.base.catalog().collections();
            let Some(removed) = collections.removed().get(&id).filter(|removed| !removed.is_purged()).cloned() else {
                continue;
            };
            if self.own.contains(&id)
                || !data.base.accounts.may_write(&self.caller, removed.collection().name().scope())
            {
                continue;
            }
            let parents = removed.collection().parents_ever().filter_map(|parent| collections.removed().get(&parent));
            let went_with_it = parents.filter(|parent| parent.removal_began() == removed.removal_began());
            to_revive.extend(went_with_it.map(|parent| parent.collection().id()));
            self.own.insert(id);
            self.revive_one(data, &removed)?;
        }
        Ok(())
    }

    /// If its name has been used again, the new collection gets its rules and its places.
    fn revive_one(&mut self, data: &mut Data, removed: &Removed) -> Result<()> {
        let Data { base, rules } = data;
        let old = removed.collection();
        let name = old.name();
        let id = match base.catalog().collections().get(name.as_bytes()) {
            Some(new) if new.kind() == old.kind() => new.id(),
            Some(new) => return Err(Fault::exists(format!("{name} is a {} now", new.kind().noun()))),
            None => {
                files::check_collection_name(base, name)?;
                let holding = rules.ever_above(base.catalog(), old.id());
                base.collections_mut().revive(old.id());
                // It may not get back into all its containers, whose rules have held its history.
                if old.parents_ever().next().is_some() {
                    rules.review_name(base, name, holding);
                }
                if old.is_dataset() && base.has_files_below(name) {
                    rules.adopt_files(base, old.id());
                }
                self.report.collections += 1;
                old.id()
            }
        };
        self.report.rules += rules.unshelve(base, &self.caller, name, removed.moment().commit);
        for parent in old.parents_ever() {
            self.rejoin(data, id, parent);
        }
        for child in data.base.catalog().collections().former_children(old.id()).collect::<Vec<_>>() {
            self.rejoin(data, child, id);
        }
        Ok(())
    }

    /// Puts a collection back in a container, if both are there.
    fn rejoin(&mut self, data: &mut Data, child: CollectionId, container: CollectionId) {
        let collections = data.base.catalog().collections();
        let Some((child, container)) = collections.by_id(child).zip(collections.by_id(container)) else { return };
        if child.parents().contains(&container.id()) {
            return;
        }
        let name = child.name().clone();
        let makes_a_cycle = collections.with_ancestors(&[container.id()]).iter().any(|above| above.id() == child.id());
        if makes_a_cycle || !self.may_change(&data.base, container) {
            let why =
                if makes_a_cycle { "that would make a cycle" } else { "that is closed, or is not yours to change" };
            return self
                .note_problem(&Fault::refused(format!("{name} is not put back in {}: {why}", container.name())));
        }
        let container = container.id();
        data.base.collections_mut().forget_former_parent(&name, container);
        files::set_membership(data, &[name], container, Membership::Join);
    }
}
