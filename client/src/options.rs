//! What a get is given, and what it reports.

use drover_proto::{
    Fault, Name, Result,
    v1::{FileChoice, When},
};
use drover_text::Escaped;
use drover_tree::{Distrust, LeftOut};

use crate::{changes::ChangeLog, progress::Progress, skipped::Skipped};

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
    /// Also restore owners, hard links, extended attributes, ACLs, set-ID bits, pipes, sockets and devices.
    ///
    /// Set-ID bits, devices and attributes such as capabilities can give rights away. They are restored only if the
    /// file, and the directories that come with it, were put by an admin, by the caller's account, or by one in
    /// `trust`.
    pub archive: bool,
    /// With `archive`, owners go by their numbers, and not by their names.
    pub numeric_ids: bool,
    /// More accounts that `archive` trusts.
    pub trust: Vec<String>,
    /// Which files are taken, and which `delete` may remove. Patterns are matched against paths in the destination.
    pub choice: FileChoice,
    /// Remove the files of the destination that the name does not have.
    pub delete: bool,
    /// With `delete`, go on although the name has next to no files, and the destination has.
    pub force: bool,
    /// Return only when all that was written is on the disk.
    pub sync: bool,
    /// Count and name what would be done, and do none of it.
    pub dry_run: bool,
    /// The get counts its bytes here.
    pub progress: Progress,
    /// The get names each file here that it adds, changes or removes.
    pub changes: ChangeLog,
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
    /// The number of files that were not there, or not as they should be.
    pub changed: u64,
    /// The number of files that [`GetOptions::delete`] removed.
    pub deleted: u64,
    /// What could not be read or written, in the order of the names.
    pub skipped: Vec<Skipped>,
    /// What the files had and do not have now, because it was not asked for, is not trusted, or could not be set.
    pub left_out: LeftOut,
    /// The reasons for which [`GetOptions::archive`] has not trusted files with their rights.
    pub distrust: Vec<Distrust>,
    /// Sentences to show to the user, such as that a pattern can match nothing.
    pub warnings: Vec<String>,
}

impl GetReport {
    pub(crate) fn add(&mut self, batch: Self) {
        self.files += batch.files;
        self.bytes += batch.bytes;
        self.bytes_received += batch.bytes_received;
        self.changed += batch.changed;
        self.deleted += batch.deleted;
        self.left_out += batch.left_out;
        self.skipped.extend(batch.skipped);
    }

    /// If the only file of a get fails, so does the get.
    pub(crate) fn of_single_file(mut self) -> Result<Self> {
        match self.skipped.pop() {
            Some(skipped) => Err(skipped.why.about(Escaped(&skipped.name))),
            None => Ok(self),
        }
    }

    pub(crate) fn skip(&mut self, name: &Name, why: Fault) {
        self.skipped.push(Skipped { name: name.as_bytes().into(), why });
    }
}
