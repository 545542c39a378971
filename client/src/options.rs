//! What a get is given, and what it reports.

use drover_proto::{Fault, Name, v1::When};

use crate::{progress::Progress, skipped::Skipped};

/// Options of [`Client::get`](crate::Client::get).
///
/// ```
/// let mut options = drover_client::GetOptions::default();
/// options.from = Some("h1-ssd".into());
/// ```
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct GetOptions {
    /// Read from this location, and from no other once it has the file.
    pub from: Option<String>,
    /// Read the name as it was then. `"3d".parse()` gives one, and so does a time or a snapshot's label.
    pub at: Option<When>,
    /// The get counts its bytes here.
    pub progress: Progress,
}

/// What a get did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct GetReport {
    /// The number of files and symlinks that are now in place.
    pub files: u64,
    /// The size of those files.
    pub bytes: u64,
    /// The bytes that crossed the network. They are counted after compression, and without what was in place already.
    pub bytes_received: u64,
    /// What could not be read or written, in the order of the names.
    pub skipped: Vec<Skipped>,
}

impl GetReport {
    pub(crate) fn add(&mut self, batch: Self) {
        self.files += batch.files;
        self.bytes += batch.bytes;
        self.bytes_received += batch.bytes_received;
        self.skipped.extend(batch.skipped);
    }

    pub(crate) fn skip(&mut self, name: &Name, why: Fault) {
        self.skipped.push(Skipped { name: name.as_bytes().into(), why });
    }
}
