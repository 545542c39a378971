//! The commands that run or set up a cluster's processes: `init`, `coordinator`, `agent` and `up`. `process` has what
//! the long-running ones share. `dirs` and `target` find a coordinator's files and metadata, and `rebuild` restores them.

mod agent;
mod coordinator;
pub mod dirs;
mod init;
mod process;
pub mod rebuild;
mod target;
mod up;

pub use agent::AgentOptions;
pub use coordinator::{CoordinatorCommand, CoordinatorOptions};
pub use init::Init;
pub use target::{Resolved, Target};
pub use up::Up;
