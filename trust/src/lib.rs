//! The credentials of Drover's processes and users: the cluster's certificates, accounts' tokens, tickets for bytes,
//! the key that signs backups, and the files that keep them private.

mod authority;
mod backup_key;
mod certificate;
pub mod files;
mod ticket;
mod token;

pub use authority::{Authority, KeyPair};
pub use backup_key::BackupKey;
pub use certificate::{COORDINATOR_NAME, Certificate, Holder, agent_tls_name};
pub use ticket::TicketKey;
pub use token::{JoinToken, Token};
