//! Work that a process does unasked. Every background loop is a [`Worker`], so pausing, retrying and logging a failure
//! are written once, in [`run`]. Every retry in Drover takes its pauses from [`Backoff`].

mod backoff;

use std::time::Duration;

pub use backoff::Backoff;
use drover_proto::{Fault, Result};

/// What a worker wants after a round of work.
#[derive(Debug)]
pub enum Next {
    /// More is waiting. Other tasks get a turn first.
    Again,
    /// Another round after this long, or as soon as [`Worker::woken`] returns.
    After(Duration),
    /// Its work is done for good.
    Done,
    /// It cannot go on, and whoever runs it must act on that.
    Stop(Fault),
}

/// A loop of background work, written as one round of it.
pub trait Worker: Send {
    /// What it does, for the log: `renewing the certificate`.
    fn activity(&self) -> String;

    /// Does one round. An error is logged, and the round is tried again after a pause.
    fn work(&mut self) -> impl Future<Output = Result<Next>> + Send;

    /// Returns when there is new work, to cut a pause short. It may be dropped at any point.
    fn woken(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// The pauses after rounds that fail.
    fn backoff(&self) -> Backoff {
        Backoff::new(Duration::from_secs(1), Duration::from_secs(60))
    }
}

/// Runs a worker until it is done or stops. To end it sooner, drop the future.
pub async fn run(mut worker: impl Worker) -> Result<()> {
    let mut backoff = worker.backoff();
    let mut last_failure = None;
    loop {
        let next = match worker.work().await {
            Ok(next) => next,
            Err(fault) => {
                // A failure that lasts is logged once.
                if last_failure.as_ref() != Some(&fault) {
                    tracing::warn!("{} failed, and will be tried again: {fault}", worker.activity());
                }
                last_failure = Some(fault);
                backoff.pause().await;
                continue;
            }
        };
        backoff.reset();
        last_failure = None;
        match next {
            Next::Again => tokio::task::yield_now().await,
            Next::After(pause) => {
                let _timed_out = tokio::time::timeout(pause, worker.woken()).await;
            }
            Next::Done => return Ok(()),
            Next::Stop(fault) => return Err(fault),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::{sync::Notify, time::Instant};

    use super::*;

    struct Scripted<'a> {
        rounds: std::vec::IntoIter<Result<Next>>,
        wake: &'a Notify,
    }

    impl Worker for Scripted<'_> {
        fn activity(&self) -> String {
            "following a script".into()
        }

        async fn work(&mut self) -> Result<Next> {
            self.rounds.next().unwrap()
        }

        async fn woken(&mut self) {
            self.wake.notified().await;
        }
    }

    async fn seconds_to_run(rounds: Vec<Result<Next>>, wake: &Notify) -> (f64, Result<()>) {
        let start = Instant::now();
        let result = run(Scripted { rounds: rounds.into_iter(), wake }).await;
        (start.elapsed().as_secs_f64(), result)
    }

    #[tokio::test(start_paused = true)]
    async fn failures_back_off_and_a_success_starts_the_pauses_anew() {
        let failure = || Err(Fault::unavailable("away"));
        let rounds = vec![failure(), failure(), failure(), Ok(Next::Again), failure(), Ok(Next::Done)];
        let (seconds, result) = seconds_to_run(rounds, &Notify::new()).await;
        assert_eq!(result, Ok(()));
        assert!((6.0..8.1).contains(&seconds), "{seconds}");
    }

    #[tokio::test(start_paused = true)]
    async fn new_work_cuts_one_pause_short_and_a_stop_gives_its_fault() {
        let wake = Notify::new();
        wake.notify_one();
        let pause = || Ok(Next::After(Duration::from_secs(100)));
        let rounds = vec![pause(), pause(), Ok(Next::Stop(Fault::refused("no")))];
        assert_eq!(seconds_to_run(rounds, &wake).await, (100.0, Err(Fault::refused("no"))));
    }
}
