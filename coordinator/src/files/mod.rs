//! The requests that change and read files and collections.
//!
//! A put is a [`landing`], an upload to an agent, and a [`commit`]. Each location that it lands at gets a [`share`], after
//! [`admission`]. [`streaming`] is for a file that is hashed while it is sent. A get is [`locate`] and a download.

mod admission;
mod collections;
mod commit;
mod landing;
mod levels;
mod list;
mod locate;
mod remove;
mod share;
mod spec;
mod streaming;

pub use collections::{
    Membership, add_collection, attach, check_can_join, check_collection_name, check_open, create_collection, detach,
    set_closed, set_membership,
};
pub use commit::{Receipts, check_file_name, commit_upload, datasets_for, name_file};
use drover_proto::{Result, limits};
use drover_values::Name;
pub use landing::{begin_put, is_adopting, only_checks, plan_begin_put, plan_landing, plan_upload};
pub use list::{list_collections, list_files, list_page, lists_one_at_most, parse_scope, prefix_of, stat};
pub use locate::{locate, locate_with, suspect_copies, why_no_replica};
pub use remove::{Guards, Removal, remove_file};
pub use spec::{NewFile, collection_kind, collection_kind_to_wire, to_spec};

/// Files in the order of their names.
pub type Files<'a> = Box<dyn Iterator<Item = drover_catalog::File> + 'a>;

pub fn parse_names(what: &str, names: &[bytes::Bytes]) -> Result<Vec<Name>> {
    limits::at_most(what, names.len(), limits::BATCH_ITEMS)?;
    names.iter().map(|name| Ok(Name::parse(name)?)).collect()
}
