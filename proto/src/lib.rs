//! The `drover.v1` API and its value types: names, digests, errors, limits, units, and the addresses of buckets,
//! volumes and dumps.

mod algorithm;
mod backup;
pub mod bucket;
pub mod dump;
mod fault;
mod file;
pub mod limits;
pub mod methods;
mod name;
mod tls;
pub mod volume;
mod when;

pub use drover_values::{Algorithm, Digest, Hasher, short_hash, units};
pub use fault::{Context, Fault, Result};
pub use file::is_privileged_xattr;
pub use name::{Name, check_label};
pub use tls::TlsFailure;
pub use tonic::Code;

/// Code generated from `drover/v1/*.proto`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("drover.v1");
}

// The macros `for_each_call` and `for_each_paged_list`, from which `drover-client` makes its methods.
include!(concat!(env!("OUT_DIR"), "/client_macros.rs"));

/// The API as an encoded `FileDescriptorSet`.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// Counts Drover's releases. Agents send it, so that status can name those that are yet to be upgraded.
pub const RELEASE: u32 = 2;

/// The metadata key under which a caller names a request that it may repeat.
pub const REQUEST_ID: &str = "drover-request-id";
