//! The commands for a disaster, which need no running cluster: `recover` and `salvage`.

mod recover;
mod salvage;

pub use recover::Recover;
pub use salvage::Salvage;
