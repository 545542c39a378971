//! HTTP/2 flow control, sized to each connection's round trip.
//!
//! A receiver that is slower than its sender has its whole window in memory. So a short link gets a small one.

use std::time::Duration;

/// The window for each millisecond of round trip. With it a stream carries some 450 MB a second,
/// since h2 hands a window back a third at a time.
const BYTES_PER_MILLISECOND: u128 = 1_200_000;
const MIN_WINDOW: u32 = 4 << 20;
const MAX_WINDOW: u32 = 64 << 20;
/// What is left for a connection's other streams when two stand still.
const SPARE: u32 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Windows {
    pub stream: u32,
    pub connection: u32,
}

impl Windows {
    /// For Drover's own calls, whose file bytes go over block streams.
    pub const SMALL: Self = Self { stream: MIN_WINDOW, connection: 2 * MIN_WINDOW + SPARE };

    /// A TLS 1.3 handshake takes one round trip at either end, also through a proxy.
    pub fn after_handshake_of(time: Duration) -> Self {
        let stream = (time.as_millis() * BYTES_PER_MILLISECOND).clamp(MIN_WINDOW.into(), MAX_WINDOW.into()) as u32;
        Self { stream, connection: 2 * stream + SPARE }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_grows_with_the_round_trip_within_its_bounds() {
        let streams = [0, 20, 10_000].map(|millis| Windows::after_handshake_of(Duration::from_millis(millis)).stream);
        assert_eq!(streams, [MIN_WINDOW, 24_000_000, MAX_WINDOW]);
    }
}
