//! The gRPC services. The [`gate`] has let each request in before a handler sees it.
//!
//! [`services`] has a line for each method. Most are one read or one transaction. Those that wait, ask agents or take
//! several steps are written out in the module of their subject.

mod backups;
mod check;
mod cluster;
mod dumps;
mod files;
mod fleet;
mod gate;
mod history;
mod locations;
mod mirrors;
mod rules;
mod services;
mod session;

pub use gate::Gate;
pub use services::add_services;
