//! Counting bytes, and limiting their rate.

use std::{
    io::{self, Read},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use drover_blocks::plain_bytes;
use drover_proto::v1::Piece;
use tokio::{sync::Mutex, time::Instant};

/// How much a task has done. Heartbeats carry it, and a task whose counts stand still is taken for stalled.
#[derive(Clone, Default)]
pub struct Progress(Arc<Counts>);

#[derive(Default)]
struct Counts {
    bytes: AtomicU64,
    other_work: AtomicU64,
}

impl Progress {
    pub fn add(&self, amount: u64) {
        self.0.bytes.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.bytes.load(Relaxed)
    }

    /// For a step that users should not see as bytes that are done.
    pub fn note_other_work(&self) {
        self.0.other_work.fetch_add(1, Relaxed);
    }

    pub fn other_work(&self) -> u64 {
        self.0.other_work.load(Relaxed)
    }

    /// Returns once neither count has moved for `span`.
    pub async fn stands_still(&self, span: Duration) {
        loop {
            let before = self.get() + self.other_work();
            tokio::time::sleep(span).await;
            if self.get() + self.other_work() == before {
                return;
            }
        }
    }

    /// Counts what is read through it.
    pub fn reading<R: Read>(&self, inner: R) -> impl Read + use<R> {
        CountingReader { inner, progress: self.clone() }
    }
}

struct CountingReader<R> {
    inner: R,
    progress: Progress,
}

impl<R: Read> Read for CountingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.progress.add(length as u64);
        Ok(length)
    }
}

/// The agent's limits on the contents that it receives and sends.
#[derive(Clone, Default)]
pub struct Bandwidth {
    pub inbound: Arc<Throttle>,
    pub outbound: Arc<Throttle>,
}

impl Bandwidth {
    /// Each direction may use all of it.
    pub fn set_rate(&self, rate: u64) {
        self.inbound.set_rate(rate);
        self.outbound.set_rate(rate);
    }
}

/// A limit in bytes a second that all its users share, in turn. 0 is no limit.
pub struct Throttle {
    rate: AtomicU64,
    passed: Progress,
    /// The moment up to which the rate has been spent.
    spent_until: Mutex<Instant>,
}

/// How much unused time may be saved up, and how soon a changed rate is noticed.
const SLICE: Duration = Duration::from_millis(100);

impl Default for Throttle {
    /// Without a limit.
    fn default() -> Self {
        Self::new(0)
    }
}

impl Throttle {
    pub fn new(rate: u64) -> Self {
        Self { rate: rate.into(), passed: Progress::default(), spent_until: Mutex::new(Instant::now()) }
    }

    pub fn passed(&self) -> u64 {
        self.passed.get()
    }

    fn set_rate(&self, rate: u64) {
        self.rate.store(rate, Relaxed);
    }

    /// The limit is on the bytes that pieces have, and `progress` gets those that they stand for.
    pub async fn pass_pieces(&self, pieces: &[Piece], progress: &Progress) {
        let bytes = pieces.iter().map(|piece| piece.data.len()).sum();
        self.pass(bytes, progress).await;
        progress.add(pieces.iter().map(plain_bytes).sum::<u64>().saturating_sub(bytes as u64));
    }

    /// Returns when `bytes` more are within the limit. Waiting counts as `progress`, so it is never a stall.
    pub async fn pass(&self, bytes: usize, progress: &Progress) {
        let mut left = bytes as u64;
        self.passed.add(left);
        while left > 0 && self.rate.load(Relaxed) > 0 {
            let mut spent_until = self.spent_until.lock().await;
            let rate = self.rate.load(Relaxed).max(1);
            let part = left.min(rate.div_ceil(10));
            let earliest = Instant::now().checked_sub(SLICE).unwrap_or(*spent_until);
            *spent_until = (*spent_until).max(earliest) + Duration::from_secs_f64(part as f64 / rate as f64);
            tokio::time::sleep_until(*spent_until).await;
            progress.add(part);
            left -= part;
        }
        progress.add(left);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn users_share_the_rate_and_notice_a_change_in_the_middle() {
        let throttle = Throttle::new(1000);
        let progress = Progress::default();
        let start = Instant::now();
        tokio::join!(throttle.pass(3000, &progress), throttle.pass(2000, &progress));
        assert_eq!(start.elapsed().as_secs(), 5);
        assert_eq!(progress.get(), 5000);

        let lift = async {
            tokio::time::sleep(Duration::from_secs(2)).await;
            throttle.set_rate(0);
        };
        tokio::join!(throttle.pass(1_000_000, &progress), lift);
        assert_eq!(start.elapsed().as_secs(), 7);
        assert_eq!(progress.get(), 1_005_000);
    }
}
