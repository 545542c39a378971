//! Why something has failed, and when it is tried next.

use drover_proto::{units::Time, v1::Trouble};
use drover_text::{printable, shorten};

use crate::context::Context;

#[derive(Clone, PartialEq, prost::Message)]
pub struct RetryState {
    #[prost(string, tag = "1")]
    pub reason: String,
    #[prost(message, required, tag = "2")]
    pub since: Time,
    #[prost(message, required, tag = "3")]
    pub next_try: Time,
    #[prost(uint32, tag = "4")]
    pub attempts: u32,
}

impl RetryState {
    /// For trouble that begins now.
    pub fn new(cx: &Context) -> Self {
        Self { since: cx.now(), ..Self::default() }
    }

    /// Counts a failure, and puts the next try off by longer than last time.
    pub fn back_off(&mut self, cx: &Context) {
        self.next_try = cx.now() + cx.settings.backoff(self.attempts);
        self.attempts += 1;
    }

    pub fn is_due(&self, cx: &Context) -> bool {
        cx.is_time_to_retry(self.next_try)
    }
}

impl From<&RetryState> for Trouble {
    fn from(retry: &RetryState) -> Self {
        let RetryState { reason, since, next_try, attempts } = retry.clone();
        Self { reason, since_ms: since.0, next_try_ms: next_try.0, attempts }
    }
}

/// Trouble that has no age and no next try.
pub fn trouble(reason: impl Into<String>) -> Trouble {
    Trouble { reason: reason.into(), ..Trouble::default() }
}

/// An agent's words, made fit to store and show.
pub fn sanitize(message: &str) -> String {
    printable(&shorten(message, 600))
}
