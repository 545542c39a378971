//! What a put is given, and what it reports.

use std::time::Duration;

use drover_proto::{
    Fault, Name,
    v1::{FileChoice, RuleSpec},
};

use crate::{changes::ChangeLog, progress::Progress, skipped::Skipped};

/// Options of [`Client::put`](crate::Client::put).
///
/// ```
/// use drover_client::{PutOptions, v1::RuleSpec};
///
/// // Keep two copies in different racks, and make the dataset match the directory, apart from temporary files.
/// let mut options = PutOptions::default();
/// options.rule = Some(RuleSpec { copies: 2, spread: "rack".into(), ..Default::default() });
/// options.delete = true;
/// options.exclude = vec!["*.tmp".into()];
/// ```
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct PutOptions {
    /// The location to upload to. Without it, the coordinator chooses.
    pub to: Option<String>,
    /// A rule to add for the name, unless the name has an equal one. The spec's own `name` is ignored.
    pub rule: Option<RuleSpec>,
    /// Remove the dataset's files that the directory no longer has.
    pub delete: bool,
    /// Read every file, also those that look unchanged.
    pub rehash: bool,
    /// Patterns of paths to leave out, as in rsync. What they match is not deleted either.
    pub exclude: Vec<String>,
    /// More rules, which come after `exclude`, and the other ways to choose files.
    pub choice: FileChoice,
    /// Also store pipes, sockets and devices. Otherwise they are skipped.
    pub archive: bool,
    /// Take the directory as it is, although it has lost all its files or a disk that was mounted in it.
    pub force: bool,
    /// When a transient location is full, wait for it to drain, unless nothing has moved for this long.
    pub wait_for_landing: Option<Duration>,
    /// Count what would be done, and do none of it.
    pub dry_run: bool,
    /// The put counts its bytes here.
    pub progress: Progress,
    /// The put names each file here that it adds, changes or removes.
    pub changes: ChangeLog,
}

/// What a put did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct PutReport {
    /// The name that was stored. A file `cat.jpg` that is put to `scope:dir/` gets the name `scope:dir/cat.jpg`.
    pub name: Name,
    /// The number of files and symlinks that the source has.
    pub files: u64,
    /// The size of those files.
    pub bytes: u64,
    /// The number of files that are new, or got a new content.
    pub changed: u64,
    /// The number of files of which only attributes changed. No content was sent for them.
    pub attributes_changed: u64,
    /// The bytes that crossed the network. They are counted after compression, and without what the location had already.
    pub bytes_sent: u64,
    /// The number of files that [`PutOptions::delete`] removed.
    pub deleted: u64,
    /// What was not stored, in the order of the names.
    pub skipped: Vec<Skipped>,
    /// The id of the name's rule, for [`Client::wait_rule`](crate::Client::wait_rule).
    pub rule_id: Option<String>,
    /// Sentences to show to the user, such as that a pattern can match nothing.
    pub warnings: Vec<String>,
    /// The files that were stored without some attribute. They join `skipped` at the end.
    pub(super) incomplete: Vec<Skipped>,
}

impl PutReport {
    pub(super) fn add(&mut self, batch: Self) {
        // A batch has only the bytes that a pipe has turned out to have beyond its start.
        self.bytes += batch.bytes;
        self.changed += batch.changed;
        self.attributes_changed += batch.attributes_changed;
        self.incomplete.extend(batch.incomplete);
        self.bytes_sent += batch.bytes_sent;
        self.skipped.extend(batch.skipped);
        if self.rule_id.is_none() {
            self.rule_id = batch.rule_id;
        }
    }

    pub(super) fn finish(mut self) -> Self {
        self.skipped.append(&mut self.incomplete);
        self.skipped.sort_by(|a, b| a.name.cmp(&b.name));
        self
    }

    pub(super) fn skip(&mut self, name: impl Into<Vec<u8>>, why: Fault) {
        self.skipped.push(Skipped { name: name.into(), why });
    }
}
