//! Drover's coordinator. Its modules are in layers, and each imports only from those before it.
//!
//! | Layer | Modules | Job |
//! |---|---|---|
//! | Context | `settings`, `context`, `retry`, `page`, `keep` | The time, chance and ids that decisions depend on |
//! | Tables | `accounts`, `fleet`, `locations`, `scheduler`, `uploads`, `replicas`, `history`, `lineage`, `backups`, `replies`, `notices` | Each owns its records, and offers methods |
//! | Data | `base`, `rules`, `data`, `files`, `past` | The catalogue with those tables, the rules, puts and gets, and what users ask of history |
//! | Kinds of task | `copying`, `collecting`, `scrubs`, `mirrors`, `dumps` | What agents are sent to do |
//! | State | `state`, `status`, `admin`, `check`, `migration`, `restoring`, `secrets` | All of it together |
//! | Storage | [`metadata`], `recovery`, `home`, `founding`, [`offline`] | The log and checkpoints, in etcd or redb, and their backups |
//! | Process | `leader`, `inventory`, `host_tokens`, `workers`, `candidate`, `web`, `api`, `server` | Terms, background work, and the network |
//!
//! Nothing before the storage layer does I/O or reads a clock.

mod accounts;
mod admin;
mod api;
mod backups;
mod base;
mod candidate;
mod check;
mod collecting;
mod context;
mod copying;
mod data;
mod dumps;
mod files;
mod fleet;
mod founding;
mod history;
mod home;
mod host_tokens;
mod inventory;
mod keep;
mod leader;
mod lineage;
mod locations;
pub mod metadata;
mod migration;
mod mirrors;
mod notices;
pub mod offline;
mod page;
mod past;
mod recovery;
mod replicas;
mod replies;
mod restoring;
mod retry;
mod rules;
mod scheduler;
mod scrubs;
mod secrets;
mod server;
mod settings;
mod state;
mod status;
#[cfg(test)]
mod tests;
mod uploads;
mod web;
mod workers;

pub use founding::found_anew;
pub use home::Home;
pub use host_tokens::leave_token;
pub use recovery::{count_records, import};
pub use server::{Coordinator, Options};
pub use settings::Settings;
