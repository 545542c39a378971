//! Remembers the latest failure after which a call was repeated, so that a caller who times out can say why.

use std::{sync::Arc, time::Duration};

use drover_proto::Fault;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Longer than any one try takes to fail. A failure that has not recurred by then is over.
const FORGET_AFTER: Duration = Duration::from_secs(25);

/// The latest failure. Clones share it.
#[derive(Clone, Default)]
pub struct Outage(Arc<Mutex<Option<Failure>>>);

struct Failure {
    at: Instant,
    fault: Fault,
}

impl Outage {
    pub fn note(&self, fault: Fault) {
        *self.0.lock() = Some(Failure { at: Instant::now(), fault });
    }

    /// The latest failure, if it is recent.
    pub fn cause(&self) -> Option<Fault> {
        match &*self.0.lock() {
            Some(failure) if failure.at.elapsed() < FORGET_AFTER => Some(failure.fault.clone()),
            _ => None,
        }
    }
}
