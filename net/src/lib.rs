//! How Drover's processes reach each other: TLS, the server with its access gate, finding the leader, and the calls
//! that move file bytes.

mod coordinators;
mod data;
mod dialer;
mod gate;
mod metrics;
mod outage;
mod server;
mod tls;
mod windows;

pub use coordinators::{Call, Coordinators};
pub use data::{DataCall, DataService, Downloading, Messages, Pulled, Push, Sink, is_about_the_copy, pull};
pub use dialer::{Dialer, check_address};
pub use gate::{Peer, Policy, bearer};
pub use metrics::Metrics;
pub use outage::Outage;
pub use server::{Listener, set_serving, standard_routes};
pub use tls::{Identity, Roots, install_default_provider};

/// Builds a generated gRPC client or server with the API's message limit, in place of tonic's 4 MiB.
#[macro_export]
macro_rules! sized {
    ($stub:expr) => {
        $stub.max_decoding_message_size(::drover_proto::limits::MESSAGE_BYTES)
    };
}

/// Runs blocking work off the async threads. A panic in it goes on in the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // Blocking work is only ever cancelled by a runtime that is shutting down.
        Err(_) => std::future::pending().await,
    }
}

/// Not a whole number of pages. Otherwise each TLS record is copied to an address a few bytes further into its page
/// than it came from, and on AMD processors glibc 2.36 does that at a tenth of its speed.
const HTTP2_FRAME: u32 = 260_000;
/// rustls reads a record at a time. This buffer below it saves most of those system calls.
const SOCKET_BUFFER: usize = 128 << 10;
/// What rustls encrypts before it writes: a frame, in place of 64 KiB.
const TLS_BUFFER: usize = 272 << 10;
