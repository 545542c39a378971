//! Settings. `layers` takes each from a flag, a `DROVER_*` variable or a TOML file, `client` reads and writes
//! `client.toml`, and `dirs` finds the user's own folders.

pub mod client;
mod dirs;
mod layers;

pub use dirs::{path_in_variable, user_dir};
pub use layers::{Layers, describe};
