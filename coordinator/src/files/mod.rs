//! The requests that change and read files and collections.
//!
//! A put is a [`landing`], an upload to an agent, and a [`commit`]. A get is [`locate`] and a download.

mod collections;
mod commit;
mod landing;
mod list;
mod locate;
mod remove;
mod spec;

pub use collections::{
    add_collection, attach, check_collection_name, check_open, create_collection, detach, set_closed,
};
pub use commit::{Receipts, check_file_name, commit_upload, datasets_for, name_file};
use drover_proto::{Result, limits};
use drover_values::Name;
pub use landing::{begin_put, is_adopting, only_checks, plan_begin_put, plan_landing, plan_upload};
pub use list::{list_collections, list_files, lists_one_at_most, stat};
pub use locate::{locate, suspect_copies, why_no_replica};
pub use remove::Removal;
pub use spec::{NewFile, collection_kind, collection_kind_to_wire, to_spec};

fn parse_names(what: &str, names: &[bytes::Bytes]) -> Result<Vec<Name>> {
    limits::at_most(what, names.len(), limits::BATCH_ITEMS)?;
    names.iter().map(|name| Ok(Name::parse(name)?)).collect()
}
