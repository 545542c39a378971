//! Pauses between attempts.

use std::time::Duration;

/// Pauses that double up to a ceiling, with jitter so that a fleet does not retry in step.
pub struct Backoff {
    next: Duration,
    most: Duration,
}

impl Backoff {
    pub fn new(first: Duration, most: Duration) -> Self {
        Self { next: first, most }
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next.mul_f64(rand::random_range(0.75..=1.0))).await;
        self.next = (self.next * 2).min(self.most);
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_millis(20), Duration::from_millis(500))
    }
}
