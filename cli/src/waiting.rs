//! Progress bars, and when to stop waiting.

use std::time::Duration;

use drover_client::Progress;
use drover_proto::units::Span;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::Instant;

use crate::output;

/// Without `--timeout`, a wait is given up once the work has been stuck this long. Most failures are over sooner.
pub const STUCK_PATIENCE: Duration = Duration::from_secs(15);
/// Work that was stuck before the wait began still gets this long to recover.
const MINIMUM_PATIENCE: Duration = Duration::from_secs(2);
pub const POLL: Duration = Duration::from_millis(200);

/// When `--timeout` is over.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    pub timeout: Span,
}

impl Deadline {
    pub fn after(timeout: Span) -> Self {
        Self { at: Instant::now() + timeout.0, timeout }
    }
}

/// A bar of bytes on stderr, which is drawn only on a terminal and cleared when it is dropped.
fn bar(label: &'static str) -> ProgressBar {
    // At its widest this takes 76 columns. The message is cut to what is left of the line.
    let template =
        "{prefix:11} [{bar:14}] {decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}, {eta} left {wide_msg}";
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let bar = if output::is_quiet() { ProgressBar::hidden() } else { ProgressBar::new(0) };
    bar.with_style(style).with_prefix(label).with_finish(ProgressFinish::AndClear)
}

/// Shows `progress` while `work` runs.
pub async fn with_progress<T>(label: &'static str, progress: &Progress, work: impl Future<Output = T>) -> T {
    let bar = bar(label);
    let mut work = std::pin::pin!(work);
    loop {
        if let Ok(value) = tokio::time::timeout(POLL, &mut work).await {
            return value;
        }
        bar.set_length(progress.total());
        bar.set_position(progress.done());
    }
}

/// One wait, with its bar.
pub struct Wait {
    bar: ProgressBar,
    deadline: Option<Deadline>,
    stuck_since: Option<Instant>,
}

impl Wait {
    pub fn new(label: &'static str, deadline: Option<Deadline>) -> Self {
        Self { bar: bar(label), deadline, stuck_since: None }
    }

    /// Updates the bar. If it is time to give up, it returns why. `reason` is what holds the work up, and `stuck_for`
    /// is set if the work is stuck.
    pub fn update(&mut self, done: u64, total: u64, reason: Option<&str>, stuck_for: Option<Span>) -> Option<String> {
        if self.bar.length() == Some(0) {
            // What was done before the wait began is no part of its rate.
            self.bar.set_position(done);
            self.bar.reset_eta();
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar.set_message(drover_text::printable(reason.unwrap_or_default()));
        match stuck_for {
            None => self.stuck_since = None,
            Some(age) if self.stuck_since.is_none() => {
                let counted_age = age.0.min(STUCK_PATIENCE - MINIMUM_PATIENCE);
                self.stuck_since = Some(Instant::now().checked_sub(counted_age).unwrap_or_else(Instant::now));
            }
            Some(_) => {}
        }
        let why = match self.deadline {
            Some(deadline) if Instant::now() >= deadline.at => format!("not done after {}", deadline.timeout),
            None if self.stuck_since.is_some_and(|since| since.elapsed() > STUCK_PATIENCE) => "stuck".into(),
            _ => return None,
        };
        self.bar.finish_and_clear();
        match reason {
            Some(reason) => Some(format!("{why}: {}", drover_text::printable(reason))),
            None => Some(why),
        }
    }
}
