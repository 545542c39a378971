//! What users ask of history, and the changes that only give stored bytes another name.
//!
//! A [`view`] reads names as of one moment, [`listing`] lists versions, and [`snapshots`] label moments. A [`restore`], a
//! [`moving`] or [`copying`] and a [`purge`] are each planned on a snapshot as a list of [`edits`], which an [`editor`]
//! applies a batch at a time.

mod copying;
mod editor;
mod edits;
mod former_names;
mod listing;
mod moving;
mod purge;
mod restore;
mod reviving;
mod snapshots;
mod view;

pub use copying::plan_copy;
pub use editor::Editor;
pub use edits::{Batch, Edits};
pub use listing::{list_files, list_versions, locate};
pub use moving::{destination, plan_move};
pub use purge::{check_purge, plan_purge};
pub use restore::{plan_rollback, plan_undelete};
pub use snapshots::{add_snapshot, list_snapshots, remove_snapshots};
pub use view::View;
