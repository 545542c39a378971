//! The commands that run or set up a cluster's processes: `init`, `coordinator`, `agent` and `up`. `process` has what
//! the long-running ones share.

mod agent;
mod coordinator;
mod init;
mod process;
mod up;

pub use agent::AgentOptions;
pub use coordinator::{CoordinatorCommand, CoordinatorOptions};
pub use init::Init;
pub use process::layers;
pub use up::Up;
