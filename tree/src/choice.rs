//! Which files of a tree are taken, and which may be deleted. Put, get and mirrors share it.

use std::collections::HashSet;

use drover_proto::{Fault, Result, v1::FileChoice};
use drover_text::count;

use crate::excludes::Excludes;

#[derive(Clone, Default)]
pub struct Choice {
    pub excludes: Excludes,
    pub one_file_system: bool,
    /// Otherwise a scan counts pipes, sockets and devices as skipped.
    pub special_files: bool,
    pub delete_excluded: bool,
    /// If set, a scan looks only at these names of its root, which have no final slash.
    pub only_at_top: Option<HashSet<Vec<u8>>>,
    max_delete: Option<u64>,
}

impl Choice {
    pub fn new(choice: &FileChoice) -> Result<Self> {
        Self::after(&[], choice)
    }

    /// What the patterns `fixed` exclude, no rule of `choice` can include.
    pub fn after(fixed: &[&str], choice: &FileChoice) -> Result<Self> {
        Ok(Self {
            excludes: Excludes::after(fixed, &choice.rules)?,
            one_file_system: choice.one_file_system,
            special_files: false,
            delete_excluded: choice.delete_excluded,
            only_at_top: None,
            max_delete: choice.max_delete,
        })
    }

    pub fn with_special_files(self, special_files: bool) -> Self {
        Self { special_files, ..self }
    }

    pub fn limits_deletions(&self) -> bool {
        self.max_delete.is_some()
    }

    /// Refuses to delete so many files, if that is more than is allowed. Directories do not count.
    pub fn check_may_delete(&self, files: u64) -> Result<()> {
        match self.max_delete {
            Some(most) if files > most => Err(Fault::refused(format!(
                "{} would be deleted, which is more than --max-delete {most}, so none is",
                count(files, "file")
            ))),
            _ => Ok(()),
        }
    }
}
