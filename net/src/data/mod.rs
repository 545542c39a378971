//! The calls that move file bytes. They are those of the `Data` service, and go over a block stream.
//!
//! `wire` has the stream's frames. `calls` is the calling side, which falls back to gRPC for an agent of release 1, and
//! `service` is the agent's side. On top of them, `push` is the one way to upload and `pull` the one way to download.

mod calls;
mod pull;
mod push;
mod service;
mod wire;

pub use calls::DataCall;
pub(crate) use calls::IdleStreams;
pub use pull::{Downloading, Pulled, Sink, is_about_the_copy, pull};
pub use push::Push;
pub use service::DataService;
pub(crate) use service::serve;
pub use wire::Messages;
pub(crate) use wire::PROTOCOL;
