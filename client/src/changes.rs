//! What a put, a get or a comparison says of each file that differs.

use std::{path::PathBuf, sync::Arc};

use drover_tree::Difference;

/// What becomes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It was not there before.
    Added,
    /// It was there, and is different now.
    Changed,
    /// It is not there any more.
    Removed,
}

impl ChangeKind {
    /// What the command line calls it, also in JSON.
    pub fn word(self) -> &'static str {
        match self {
            Self::Added => "added",
            Self::Changed => "changed",
            Self::Removed => "removed",
        }
    }
}

/// One file that has changed, or in a dry run would. A directory of which only the time differs does not count.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Change {
    /// Its name in the catalogue, or the name that it would have there. A directory's ends in a slash.
    pub name: Vec<u8>,
    /// For a get, where it is on this host.
    pub path: Option<PathBuf>,
    /// Whether it comes, changes or goes.
    pub kind: ChangeKind,
    /// How a changed file differs, in order.
    pub differences: Vec<Difference>,
}

impl Change {
    pub(crate) fn new(name: &[u8], kind: ChangeKind) -> Self {
        Self { name: name.into(), path: None, kind, differences: Vec::new() }
    }

    /// `None` if there is no difference that counts.
    pub(crate) fn changed(name: &[u8], mut differences: Vec<Difference>) -> Option<Self> {
        differences.sort_unstable();
        differences.dedup();
        if differences.contains(&Difference::Kind) {
            differences.truncate(1);
        }
        if name.ends_with(b"/") {
            differences.retain(|difference| *difference != Difference::Mtime);
        }
        (!differences.is_empty()).then(|| Self { differences, ..Self::new(name, ChangeKind::Changed) })
    }
}

/// Where a put or a get names each file, once it is done with it. The default names none.
///
/// ```
/// use drover_client::{ChangeLog, PutOptions};
///
/// let mut options = PutOptions::default();
/// options.changes = ChangeLog::new(|change| println!("{} {}", change.kind.word(), change.name.escape_ascii()));
/// ```
#[derive(Clone, Default)]
pub struct ChangeLog(Option<Arc<dyn Fn(Change) + Send + Sync>>);

impl ChangeLog {
    /// `note` is called from several threads, and in no set order.
    pub fn new(note: impl Fn(Change) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(note)))
    }

    /// `change` is called only if anybody listens.
    pub(crate) fn note(&self, change: impl FnOnce() -> Option<Change>) {
        if let Some(note) = &self.0
            && let Some(change) = change()
        {
            note(change);
        }
    }
}
