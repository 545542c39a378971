//! Pauses between attempts.

use std::time::Duration;

/// Pauses that double up to a ceiling.
#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    most: Duration,
    failures: u32,
}

impl Backoff {
    pub const fn new(first: Duration, most: Duration) -> Self {
        Self { first, most, failures: 0 }
    }

    /// The pause that follows so many earlier failures. It is for a caller that stores its own count.
    pub fn after(&self, earlier_failures: u32) -> Duration {
        self.first.saturating_mul(1 << earlier_failures.min(20)).min(self.most)
    }

    /// Counts a failure and returns its pause, shortened by up to a quarter so that a fleet does not retry in step.
    pub fn next_pause(&mut self) -> Duration {
        let pause = self.after(self.failures);
        self.failures = self.failures.saturating_add(1);
        pause.mul_f64(rand::random_range(0.75..=1.0))
    }

    /// Counts a failure and sleeps for its pause.
    pub async fn pause(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Makes the next pause the first again.
    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_millis(20), Duration::from_millis(500))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_ceiling_and_stay_there() {
        let backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(9));
        let seconds = [0, 1, 2, 3, u32::MAX].map(|failures| backoff.after(failures).as_secs());
        assert_eq!(seconds, [2, 4, 8, 9, 9]);
    }
}
