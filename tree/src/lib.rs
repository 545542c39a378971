//! Directory trees on a local filesystem: [`scan`] lists one, [`Source`] reads a file without tearing it, and
//! [`Destination`] writes one without ever leaving its root. `absence` tells an unmounted disk from a deletion. All
//! of it blocks.

mod absence;
mod destination;
mod excludes;
mod hashing;
mod metadata;
mod scan;
mod source;
mod threads;
mod writers;

pub use absence::{Substance, disk_is_away, is_at_or_below, is_mount_point, looks_absent};
pub use destination::{Destination, Draft};
pub use excludes::Excludes;
pub use metadata::{Attributes, kind_of, stamp_of};
pub use scan::{Entry, Scan, scan};
pub use source::{Body, Source, steady};
pub use threads::side_by_side;
