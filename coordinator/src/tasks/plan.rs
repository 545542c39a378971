//! Turns pending copies, garbage and scrubs into tasks.
//!
//! Only as many copy tasks are stored as an agent can take, so a rule on a million files adds a handful at a time.

use drover_proto::v1::LocationState;

use super::{CollectWork, DedupWork, Work};
use crate::state::{State, ids::*};

pub(super) const BATCH_FILES: usize = 2048;
const BATCH_BYTES: u64 = 64 << 20;

/// The first items, up to a task's worth. A large file gets a task of its own.
pub fn take_batch<T>(items: impl Iterator<Item = T>, size: impl Fn(&T) -> u64) -> Vec<T> {
    let mut bytes = 0;
    let fits = |(nth, item): &(usize, T)| {
        bytes += size(item);
        *nth == 0 || bytes <= BATCH_BYTES
    };
    items.take(BATCH_FILES).enumerate().take_while(fits).map(|(_, item)| item).collect()
}

impl State {
    /// Stores the collection of what the current access has unlinked, so that both are in one commit.
    pub fn queue_garbage(&mut self) {
        for (location, copies) in std::mem::take(&mut self.live.garbage) {
            if self.locations.get(&location).is_none_or(|at| at.state() == LocationState::Lost) {
                continue;
            }
            for chunk in copies.chunks(BATCH_FILES) {
                let last = self.live.queue.backlogs.entry(location).or_default().last_collect;
                let has_room = |id: &TaskId| {
                    self.tasks.get(id).is_some_and(|task| !task.running && task.size().0 + chunk.len() <= 256)
                };
                if let Some(mut task) = last.filter(has_room).and_then(|id| self.remove_task(id)) {
                    if let Some(Work::Collect(work)) = &mut task.work {
                        work.copies.extend_from_slice(chunk);
                        work.moment = self.cluster.next_id;
                    }
                    self.insert_task(task);
                } else {
                    let id = self.add_task(Work::Collect(CollectWork {
                        location,
                        copies: chunk.into(),
                        moment: self.cluster.next_id,
                    }));
                    self.live.queue.backlogs.entry(location).or_default().last_collect = Some(id);
                }
            }
        }
    }

    pub(super) fn plan_tasks(&mut self) {
        for id in self.locations.keys_where(|at| self.is_online(at.id)) {
            let location = &self.locations[&id];
            let slots =
                if location.state() == LocationState::Paused { 0 } else { self.slots(&location.agent, "dedup") };
            let backlog = self.live.queue.backlogs.entry(id).or_default();
            let (dedups, verifications, scrub_steps) = (backlog.dedups, backlog.verifications, backlog.scrub_steps);
            for _ in dedups..slots {
                let Some(work) = self.next_dedup(id) else { break };
                self.add_task(work);
            }
            let verification = (verifications == 0).then(|| self.next_verification(id)).flatten();
            let step = (scrub_steps == 0).then(|| self.next_scrub_step(id)).flatten();
            for work in verification.into_iter().chain(step) {
                self.add_task(work);
            }
        }
    }

    fn next_dedup(&self, location: LocationId) -> Option<Work> {
        let pending =
            self.index.loads.get(&location)?.pending.iter().filter(|(id, _)| !self.live.queue.making.contains(&id.0));
        let sized = pending.filter_map(|(id, name)| Some((id.0, self.catalogue.get(name.as_bytes())?.size)));
        let (copies, sizes): (Vec<_>, Vec<_>) = take_batch(sized, |(_, size)| *size).into_iter().unzip();
        (!copies.is_empty()).then(|| Work::Dedup(DedupWork { location, copies, bytes: sizes.iter().sum() }))
    }
}
