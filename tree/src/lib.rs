//! Directory trees on a local filesystem: [`scan`] lists the chosen files of one, [`Source`] reads a file without
//! tearing it, and [`Destination`] writes one without ever leaving its root. [`Restoration`] decides which of a stored
//! file's attributes it gets back. `absence` tells an unmounted disk from a deletion. All of it blocks.

mod absence;
mod acl;
mod choice;
mod destination;
mod differences;
mod draft;
mod excludes;
mod glob;
mod handle;
mod hashing;
mod identities;
mod left_out;
mod metadata;
mod paths;
mod restoration;
mod rule_files;
mod scan;
mod setting;
mod source;
mod threads;
mod wildcards;
mod writers;
mod xattrs;

pub use absence::{Substance, disk_is_away, is_mount_point, looks_absent};
pub use choice::Choice;
pub use destination::{Destination, Present};
pub use differences::Difference;
pub use draft::Draft;
pub use excludes::Excludes;
pub use glob::Glob;
pub use left_out::LeftOut;
pub use metadata::{Attributes, kind_of, stamp_of};
pub use paths::{directories_above, is_at_or_below};
pub use restoration::{Distrust, Fidelity, Place, Restoration};
pub use rule_files::{RuleKind, read_rules};
pub use scan::{Entry, Scan, scan};
pub use source::{Body, Source, Steady, steady};
pub use threads::side_by_side;
