//! Progress bars, and when to stop waiting.

use std::time::Duration;

use drover_client::Progress;
use drover_proto::units::Span;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::time::Instant;

/// Without `--timeout`, what has been stuck this long is given up on. Most trouble is over sooner.
pub const STUCK_PATIENCE: Duration = Duration::from_secs(15);
pub const POLL: Duration = Duration::from_millis(200);

/// A bar of bytes on stderr, which is drawn only on a terminal and cleared when it is dropped.
pub fn bar(label: &'static str) -> ProgressBar {
    let template =
        "{prefix:11} [{bar:28}] {decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}, {eta} left {wide_msg}";
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    ProgressBar::new(0).with_style(style).with_prefix(label).with_finish(ProgressFinish::AndClear)
}

/// Shows `progress` while `work` runs.
pub async fn showing<T>(label: &'static str, progress: &Progress, work: impl Future<Output = T>) -> T {
    let (bar, mut work) = (bar(label), std::pin::pin!(work));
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
    deadline: Option<(Instant, Span)>,
    stuck_since: Option<Instant>,
}

impl Wait {
    pub fn new(label: &'static str, deadline: Option<(Instant, Span)>) -> Self {
        Self { bar: bar(label), deadline, stuck_since: None }
    }

    /// Shows how things stand, and says why to give up if it is time to. `stuck` says for how long it has been stuck
    /// already, if it is.
    pub fn step(&mut self, done: u64, total: u64, reason: Option<&str>, stuck: Option<Span>) -> Option<String> {
        if self.bar.length() == Some(0) {
            // What was done before the wait began is no part of its rate.
            self.bar.set_position(done);
            self.bar.reset_eta();
        }
        self.bar.set_length(total);
        self.bar.set_position(done);
        self.bar.set_message(drover_text::printable(reason.unwrap_or_default()));
        let since =
            |age: Span| Instant::now().checked_sub(age.0.min(STUCK_PATIENCE - POLL * 10)).unwrap_or_else(Instant::now);
        self.stuck_since = stuck.map(|age| self.stuck_since.unwrap_or_else(|| since(age)));
        let why = match self.deadline {
            Some((deadline, timeout)) if Instant::now() >= deadline => format!("not done after {timeout}"),
            None if self.stuck_since.is_some_and(|since| since.elapsed() > STUCK_PATIENCE) => "stuck".into(),
            _ => return None,
        };
        self.bar.finish_and_clear();
        Some(reason.map_or(why.clone(), |reason| format!("{why}: {}", drover_text::printable(reason))))
    }
}
