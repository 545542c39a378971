//! The workers that ask agents what they hold. Each question has its own pace, so a slow host holds up no other.

use std::{collections::HashSet, hash::Hash, sync::Arc, time::Duration};

use drover_background::{Next, Worker};
use drover_catalog::ids::LocationId;
use drover_proto::{Result, limits::BATCH_ITEMS};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::TICK;
use crate::{inventory, leader::Leader, mirrors::Survey, retry::sanitize, state::State};

const PAUSE_AFTER_FAILED_INVENTORY: Duration = Duration::from_secs(5);

/// The subjects that are being visited. Clones share them.
#[derive(Clone)]
pub struct Visits<K>(Arc<Mutex<HashSet<K>>>);

impl<K: Clone + Eq + Hash + Send + 'static> Visits<K> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    /// Starts a visit to each subject that is due and has none.
    pub fn start<T, F>(
        &self,
        leader: &Arc<Leader>,
        due: impl FnOnce(&State) -> Vec<(K, T)>,
        visit: fn(Arc<Leader>, T) -> F,
    ) -> Result<()>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        // The snapshot is taken under this lock, so it has the result of every visit that has ended.
        let mut busy = self.0.lock();
        for (key, subject) in due(&leader.snapshot()?) {
            if busy.insert(key.clone()) {
                let visits = self.clone();
                let visiting = visit(leader.clone(), subject);
                leader.spawn(async move {
                    visiting.await;
                    visits.0.lock().remove(&key);
                });
            }
        }
        Ok(())
    }
}

/// Plans each mirror target's next step as soon as it is due.
pub struct Surveyor {
    leader: Arc<Leader>,
    events: watch::Receiver<()>,
    /// By job id.
    visits: Visits<String>,
}

impl Surveyor {
    pub fn new(leader: &Arc<Leader>) -> Self {
        Self { leader: leader.clone(), events: leader.events(), visits: Visits::new() }
    }
}

async fn survey(leader: Arc<Leader>, survey: Survey) {
    let (sender, receiver) =
        tokio::join!(leader.list_volume(&survey.source, Vec::new()), leader.list_volume(&survey.target, Vec::new()));
    let take = |state: &mut State| state.kinds.mirrors.take_survey(&mut state.data.base, &survey, sender, receiver);
    let _deposed = leader.change(take).await;
}

impl Worker for Surveyor {
    fn activity(&self) -> String {
        "surveying mirrors".into()
    }

    async fn work(&mut self) -> Result<Next> {
        self.events.mark_unchanged();
        let due = |state: &State| {
            let surveys = state.kinds.mirrors.surveys_due(state.base());
            surveys.into_iter().map(|survey| (survey.job_id.clone(), survey)).collect()
        };
        self.visits.start(&self.leader, due, survey)?;
        Ok(Next::After(TICK))
    }

    async fn woken(&mut self) {
        let _ = self.events.changed().await;
    }
}

/// Ends each scrub that has verified every replica, with a look at what else its location holds.
pub struct InventoryTaker {
    leader: Arc<Leader>,
    visits: Visits<LocationId>,
}

impl InventoryTaker {
    pub fn new(leader: &Arc<Leader>) -> Self {
        Self { leader: leader.clone(), visits: Visits::new() }
    }
}

async fn finish_scrub(leader: &Leader, location: LocationId) -> Result<()> {
    let unknown = inventory::uncatalogued(leader, location).await?;
    for copies in unknown.copies.chunks(BATCH_ITEMS) {
        leader.change(|state| state.kinds.scrubs.collect_unknown(&mut state.data.base, location, copies)).await?;
    }
    let finish = |state: &mut State| {
        state.data.base.locations.note_success(location);
        state.kinds.scrubs.finish_inventory(state.data.base.cx.now(), location, &unknown);
    };
    leader.change(finish).await
}

async fn take_inventory(leader: Arc<Leader>, location: LocationId) {
    let Err(fault) = finish_scrub(&leader, location).await else { return };
    tracing::warn!(%location, "a scrub's inventory failed and will be taken again: {fault}");
    let reason = sanitize(&format!("its inventory failed: {fault}"));
    let note = |state: &mut State| {
        let base = &mut state.data.base;
        base.locations.note_failure(location, &reason, base.cx.now());
    };
    let _deposed = leader.change(note).await;
    tokio::time::sleep(PAUSE_AFTER_FAILED_INVENTORY).await;
}

impl Worker for InventoryTaker {
    fn activity(&self) -> String {
        "taking inventories".into()
    }

    async fn work(&mut self) -> Result<Next> {
        let due = |state: &State| {
            state.kinds.scrubs.awaiting_inventory(state.base()).into_iter().map(|id| (id, id)).collect()
        };
        self.visits.start(&self.leader, due, take_inventory)?;
        Ok(Next::After(TICK))
    }
}
