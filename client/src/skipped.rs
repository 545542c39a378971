//! What a put or a get reports of a file that failed.

use drover_proto::Fault;

/// A file that was left out of a put or a get, while the rest went on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Skipped {
    /// The file's name in the catalogue. It is bytes, because the file may have been skipped for an invalid name.
    pub name: Vec<u8>,
    /// Why the file was left out.
    pub why: Fault,
}
