//! How Drover's processes reach each other: TLS, the server with its access gate, finding the leader, and pulling
//! bytes from whichever source has them.

mod backoff;
mod coordinators;
mod dialer;
mod gate;
mod metrics;
mod pull;
mod server;
mod tls;

pub use backoff::Backoff;
pub use coordinators::{Call, Coordinators};
pub use dialer::{Dialer, check_address};
pub use gate::{Peer, Policy, bearer};
pub use metrics::Metrics;
pub use pull::{Pulled, Sink, pull};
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

/// HTTP/2 flow control. One stream's window fills a link of 50 ms at 400 MB/s.
const STREAM_WINDOW: u32 = 20 << 20;
const CONNECTION_WINDOW: u32 = 48 << 20;
const HTTP2_FRAME: u32 = 256 << 10;
/// rustls reads a record at a time. This buffer below it saves most of those system calls.
const SOCKET_BUFFER: usize = 128 << 10;
