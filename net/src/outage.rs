//! The latest failure that is being waited out, for whoever gives up first.

use std::{sync::Arc, time::Duration};

use drover_proto::Fault;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Longer than any one try takes to fail. A failure that has not recurred by then is over.
const LASTS: Duration = Duration::from_secs(25);

/// Clones share it.
#[derive(Clone, Default)]
pub struct Outage(Arc<Mutex<Option<(Instant, Fault)>>>);

impl Outage {
    pub fn note(&self, fault: Fault) {
        *self.0.lock() = Some((Instant::now(), fault));
    }

    pub fn cause(&self) -> Option<Fault> {
        self.0.lock().as_ref().filter(|(at, _)| at.elapsed() < LASTS).map(|(_, fault)| fault.clone())
    }
}
