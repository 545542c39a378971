//! The steps of a restore, move, copy or purge, and the batches that they go in.

use drover_catalog::{
    File,
    ids::{CollectionId, CommitNumber, ContentId},
};
use drover_proto::{Fault, Result};
use drover_values::Name;

/// So many take a transaction some tens of milliseconds.
const EDITS_AT_ONCE: usize = 1024;

/// One version of one name.
#[derive(Clone, Debug)]
pub struct VersionRef {
    pub name: Name,
    pub began: CommitNumber,
}

impl VersionRef {
    pub fn of(file: &File) -> Self {
        Self { name: file.name().clone(), began: file.version().began().commit }
    }
}

/// Each is checked again when it is applied, because the catalogue may have changed since it was planned.
#[derive(Clone, Debug)]
pub enum Edit {
    /// Something that is left out, and why.
    Skip(Fault),
    /// Brings a removed collection back.
    Revive(CollectionId),
    Restore {
        version: VersionRef,
        to: Name,
    },
    /// Removes a name, unless it has got another content.
    Remove {
        name: Name,
        content: ContentId,
    },
    /// These are for a dataset's members whose names lie elsewhere.
    Attach {
        file: Name,
        dataset: Name,
    },
    Detach {
        file: Name,
        dataset: Name,
    },
    Copy {
        version: VersionRef,
        to: Name,
    },
    CopyDataset {
        from: CollectionId,
        to: Name,
    },
    /// A collection is told of its move before its files go, and renamed after them.
    BeginMove {
        from: Name,
        to: Name,
    },
    Move {
        from: Name,
        to: Name,
        may_replace: bool,
    },
    Rename {
        from: Name,
        to: Name,
    },
    /// Forgets the versions of a name that had ended by a commit.
    Purge {
        name: Name,
        ended_by: CommitNumber,
        /// Only those that were in this dataset.
        within: Option<CollectionId>,
    },
    /// Forgets those with no good copy, which even an immutable scope allows.
    PurgeLost(Name),
    /// Removes a collection's snapshots, and if it has been removed keeps it from coming back.
    PurgeCollection(CollectionId),
}

pub struct Batch {
    pub edits: Vec<Edit>,
    pub is_last: bool,
}

/// Takes a plan's edits, and passes them on in batches.
pub struct Edits<'a> {
    waiting: Vec<Edit>,
    count: usize,
    send: &'a mut dyn FnMut(Batch) -> Result<()>,
}

impl<'a> Edits<'a> {
    /// Runs `plan`. The last batch is empty only if all are.
    pub fn planned_by(
        plan: impl FnOnce(&mut Self) -> Result<()>,
        send: &'a mut dyn FnMut(Batch) -> Result<()>,
    ) -> Result<()> {
        let mut edits = Self { waiting: Vec::new(), count: 0, send };
        plan(&mut edits)?;
        (edits.send)(Batch { edits: edits.waiting, is_last: true })
    }

    pub fn push(&mut self, edit: Edit) -> Result<()> {
        if self.waiting.len() == EDITS_AT_ONCE {
            (self.send)(Batch { edits: std::mem::take(&mut self.waiting), is_last: false })?;
        }
        self.waiting.push(edit);
        self.count += 1;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}
