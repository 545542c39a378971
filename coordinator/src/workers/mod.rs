//! What the leader does unasked. Each job is a [`Worker`](drover_background::Worker) that runs until the term ends.
//!
//! [`steps`] move the state along, [`visits`] ask the agents what they hold, [`storage`] looks after the metadata,
//! [`backups`] after its copies at the locations, and
//! [`lookout`] watches the leader's surroundings for status.

mod backups;
mod lookout;
mod steps;
mod storage;
mod visits;

use std::{sync::Arc, time::Duration};

use drover_proto::Result;
use drover_trust::Certificate;
pub use lookout::look_at_coordinators;

use crate::{
    founding::Founding,
    home::Home,
    host_tokens::TokenTaker,
    leader::Leader,
    metadata::{checkpoint::CheckpointWriter, fence::Authority},
};

/// How often the clock is looked at, and how long a worker waits for news before it looks anyway.
const TICK: Duration = Duration::from_millis(250);

pub async fn start(
    leader: &Arc<Leader>,
    authority: &Authority,
    home: &Arc<Home>,
    founding: &Arc<Founding>,
) -> Result<()> {
    let checkpoints = CheckpointWriter::open(authority.clone()).await?;
    leader.spawn_worker(storage::Checkpointer::new(leader, checkpoints));
    leader.spawn_worker(storage::Compactor::new(leader, authority));

    leader.spawn_worker(steps::Ticker::new(leader));
    leader.spawn_worker(steps::EntryWorker::new(leader));
    leader.spawn_worker(steps::Dispatcher::new(leader));
    leader.spawn_worker(backups::BackupWarden::new(leader, Certificate::from_pem(&home.ca)?.fingerprint));
    leader.spawn_worker(TokenTaker { leader: leader.clone(), store: authority.store.clone() });
    leader.spawn_worker(visits::Surveyor::new(leader));
    leader.spawn_worker(visits::InventoryTaker::new(leader));

    leader.spawn_worker(lookout::OriginWatch { leader: leader.clone(), founding: founding.clone() });
    leader.spawn_worker(lookout::MetadataWatch::new(leader, &authority.store));
    leader.spawn_worker(lookout::LeaderKeyWatch { leader: leader.clone(), store: authority.store.clone() });
    leader.spawn_worker(lookout::RosterWatch { leader: leader.clone() });
    leader.spawn_worker(lookout::CertificateWatch::new(leader, home));
    Ok(())
}
