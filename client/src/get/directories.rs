//! The directories of a get. They are made before their files, and get their attributes last.

use std::os::unix::fs::MetadataExt;

use drover_net::blocking;
use drover_proto::{Name, v1::FileKind};
use drover_tree::{Attributes, Present};

use super::output::Context;
use crate::{
    changes::{Change, ChangeKind},
    options::GetReport,
};

#[derive(Clone)]
pub struct Directory {
    pub name: Name,
    pub path: Vec<u8>,
    pub attributes: Attributes,
    /// True for a destination that the caller had already, such as /tmp. Its mode is not ours to change.
    pub keeps_its_mode: bool,
}

impl Directory {
    /// How what is at its path differs from it, apart from the time. It blocks.
    pub fn change_from(&self, present: Option<&Present>) -> Option<Change> {
        let name = self.name.as_bytes();
        match present.filter(|present| present.kind == FileKind::Directory) {
            Some(present) => Change::changed(name, present.attributes().differences(&self.attributes)),
            None => Some(Change::new(name, ChangeKind::Added)),
        }
    }

    /// It blocks. `finish` reports a directory that could not be made.
    fn make(&self, context: &mut Context) {
        let present = context.present(&self.path);
        context.note(&self.path, || self.change_from(present.as_ref()));
        let is_archive = context.options.archive;
        if context.options.dry_run {
            return;
        }
        let Some(destination) = context.destination() else { return };
        if present.as_ref().is_some_and(|present| present.meta.mode() & 0o700 != 0o700) {
            let _ = destination.open_to_owner(&self.path);
        }
        if !is_archive {
            let _ = destination.make_directory(&self.path, self.attributes.mode);
        } else if present.is_none() {
            // Until it has its group and its ACL, its mode would let in the wrong people.
            let _ = destination.make_directory(&self.path, 0);
        }
    }
}

/// The directories that have been listed so far.
#[derive(Default)]
pub struct Directories {
    listed: Vec<Directory>,
    /// How many of `listed` have been made.
    made: usize,
}

impl Directories {
    pub fn add(&mut self, directory: Directory) {
        self.listed.push(directory);
    }

    /// Call it before each batch, so that a private directory is private before its files are there.
    pub async fn make_new(&mut self, context: &Context) {
        let new = self.listed[self.made..].to_vec();
        self.made = self.listed.len();
        let mut context = context.clone();
        blocking(move || {
            for directory in new.iter().filter(|directory| !directory.keeps_its_mode) {
                directory.make(&mut context);
            }
        })
        .await;
    }

    /// Gives each directory its attributes, inner ones first. It blocks.
    pub fn finish(self, context: &mut Context, report: &mut GetReport) {
        if context.options.dry_run {
            return;
        }
        let Some(destination) = context.destination() else { return };
        for Directory { name, path, attributes, keeps_its_mode } in self.listed.iter().rev() {
            let result = if *keeps_its_mode {
                destination.set_directory_time(path, attributes)
            } else {
                destination.finish_directory(path, attributes)
            };
            if let Err(why) = result {
                report.skip(name, why);
            }
        }
    }
}
