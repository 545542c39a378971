//! Finds the files of a destination that the names of a get do not have, and removes them.

use std::{collections::HashMap, ffi::OsStr, os::unix::ffi::OsStrExt, sync::Arc};

use drover_net::blocking;
use drover_proto::{Code, Fault, Result};
use drover_text::{Escaped, quoted};
use drover_tree::{Choice, Destination, Excludes, Scan, Substance, directories_above, is_at_or_below};

use super::{
    output::{Context, Found},
    part::{Part, Placing},
    paths::PathSet,
};
use crate::{
    changes::{Change, ChangeKind},
    client::Client,
    options::GetReport,
    skipped::Skipped,
};

/// A path of the destination that is to go.
pub struct Extra {
    path: Vec<u8>,
    /// The name that it would have in the catalogue.
    name: Vec<u8>,
}

#[derive(Default)]
pub struct Deletion {
    /// These must go first, because a file has become a directory or the reverse.
    pub in_the_way: Vec<Extra>,
    pub others: Vec<Extra>,
}

/// What the destination is to have.
#[derive(Default)]
struct Wanted {
    /// With the directories that they lie in.
    paths: PathSet,
    /// The directories in which files are deleted.
    tops: HashMap<Vec<u8>, Top>,
    /// The directories whose members are left out, and so are not known.
    unentered: PathSet,
    /// For each part, the greatest substance of its members.
    substances: Vec<Substance>,
}

struct Top {
    /// What the names of its files begin with in the catalogue.
    name: Vec<u8>,
    /// The position of its part.
    part: usize,
}

impl Wanted {
    async fn add(&mut self, client: &Client, part: &Part, choice: &Choice) -> Result<()> {
        let position = self.substances.len();
        let mut substance = Substance::default();
        if let Placing::At(directory) = &part.placing
            && part.subject.description.file.is_none()
        {
            self.paths.insert(directory);
            self.tops.entry(directory.clone()).or_insert(Top { name: part.subject.name.prefix(), part: position });
        }
        let mut members = part.members(client, choice);
        while let Some(member) = members.next().await? {
            substance = substance.max(Substance::of(&member.path, member.spec.kind(), member.spec.size));
            self.paths.insert(&member.path);
            for directory in directories_above(&member.path) {
                if !self.paths.insert(directory) {
                    break;
                }
            }
            if member.is_unentered {
                self.unentered.insert(&member.path);
            }
            if let Some(top) = part.top_of(&member).filter(|top| !self.tops.contains_key(*top)) {
                self.tops.insert(top.into(), Top { name: member.top_name.to_vec(), part: position });
            }
        }
        self.substances.push(substance);
        Ok(())
    }

    /// The name that a path would have, if it lies where files are deleted, and the position of its part.
    fn name_of(&self, path: &[u8]) -> Option<(Vec<u8>, usize)> {
        if directories_above(path).any(|directory| self.unentered.contains(directory)) {
            return None;
        }
        let (directory, top) = directories_above(path).find_map(|directory| self.tops.get_key_value(directory))?;
        Some(([&top.name, &path[directory.len()..]].concat(), top.part))
    }

    /// With several names, a pattern that was written for one of them alone spares nothing.
    fn warning_about(&self, rule: &[u8]) -> Option<String> {
        let pattern = rule.strip_prefix(b"- ").unwrap_or(rule);
        let first_part = pattern.strip_prefix(b"/")?.split(|byte| *byte == b'/').next()?;
        let may_match = first_part.iter().any(|byte| b"*?[".contains(byte))
            || self.tops.keys().any(|top| top.is_empty() || is_at_or_below(top, first_part));
        let shown = quoted(&String::from_utf8_lossy(pattern));
        (!may_match).then(|| format!("{shown} spares nothing; with several names, a pattern's top is the destination"))
    }

    fn is_blocked_by(&self, path: &[u8]) -> bool {
        let is_wanted_as_file =
            |directory: &[u8]| directory.strip_suffix(b"/").is_some_and(|bare| self.paths.contains(bare));
        self.paths.contains(&[path, b"/"].concat()) || directories_above(path).chain([path]).any(is_wanted_as_file)
    }
}

impl Deletion {
    /// It lists the names once more, so that it is known how much would go before anything does.
    pub async fn plan(
        client: &Client,
        context: &Context,
        parts: &[Part],
        choice: &Choice,
        report: &mut GetReport,
    ) -> Result<Self> {
        if context.found != Found::WithEntries {
            return Ok(Self::default());
        }
        let mut wanted = Wanted::default();
        for part in parts.iter().filter(|part| part.subject.why_incomplete().is_none()) {
            wanted.add(client, part, choice).await?;
        }
        let Some(first_name) = wanted.tops.values().map(|top| top.name.clone()).min() else {
            return Ok(Self::default());
        };
        report.warnings.extend(context.options.choice.rules.iter().filter_map(|rule| wanted.warning_about(rule)));
        let mut scanning = choice.clone().with_special_files(true);
        // The one top of a single name is the root, which gives `None`.
        scanning.only_at_top = wanted.tops.keys().map(|top| top.strip_suffix(b"/").map(Vec::from)).collect();
        if choice.delete_excluded {
            scanning.excludes = Excludes::default();
        }
        let context = context.clone();
        let find = move || Self::find(&context, &drover_tree::scan(&context.root, &scanning)?, &wanted);
        let (deletion, unreadable) = blocking(find).await?;
        report.skipped.extend(unreadable);
        let files = deletion.in_the_way.iter().chain(&deletion.others).filter(|extra| extra.counts());
        if let Err(why) = choice.check_may_delete(files.count() as u64) {
            report.skipped.push(Skipped { name: first_name, why });
            return Ok(Self::default());
        }
        Ok(deletion)
    }

    pub fn cleared_paths(&self) -> Arc<PathSet> {
        let mut paths = PathSet::default();
        for extra in &self.in_the_way {
            paths.insert(&extra.path);
        }
        Arc::new(paths)
    }

    /// Also returns the directories that could not be looked into.
    fn find(context: &Context, scan: &Scan, wanted: &Wanted) -> Result<(Self, Vec<Skipped>)> {
        let mut deletion = Self::default();
        let staying = scan.directories_with_unseen();
        // A directory in the place of a file is left whole unless all of it can go.
        let is_in_the_way_for_good = |directory: &[u8]| staying.contains(directory) && wanted.is_blocked_by(directory);
        let extras = scan.entries.iter().filter(|entry| !wanted.paths.contains(&entry.path));
        for entry in extras.filter(|entry| !scan.spares(&entry.path) && !staying.contains(&*entry.path)) {
            let Some((name, part)) = wanted.name_of(&entry.path) else { continue };
            if Substance::of(&entry.path, entry.kind, entry.size) > wanted.substances[part] && !context.options.force {
                return Err(Fault::refused(format!(
                    "there is next to nothing to get in its place, and --delete would remove {}. Nothing is changed. \
                     If this is intended, use --force",
                    Escaped::path(&context.root.join(OsStr::from_bytes(&entry.path)))
                )));
            }
            let extra = Extra { path: entry.path.to_vec(), name };
            if !wanted.is_blocked_by(&entry.path) {
                deletion.others.push(extra);
            } else if !directories_above(&entry.path).any(is_in_the_way_for_good) {
                deletion.in_the_way.push(extra);
            }
        }
        let unreadable = scan.skipped.iter().filter_map(|(path, why)| {
            Some(Skipped { name: wanted.name_of(path)?.0, why: why.clone().about("nothing is deleted in it") })
        });
        Ok((deletion, unreadable.collect()))
    }
}

impl Extra {
    /// Directories do not count, and neither does what an earlier get has left of a file.
    fn counts(&self) -> bool {
        !self.path.ends_with(b"/") && !Destination::is_temporary(&self.path)
    }

    fn remove(&self, destination: &mut Destination) -> Result<()> {
        let mut removed = destination.remove(&self.path);
        if removed.as_ref().is_err_and(|fault| fault.code == Code::PermissionDenied)
            && let Some(parent) = directories_above(&self.path).next()
            && destination.open_to_owner(parent).is_ok()
        {
            removed = destination.remove(&self.path);
        }
        removed
    }
}

/// Inner paths go first.
pub async fn remove_all(context: &Context, extras: Vec<Extra>) -> GetReport {
    let mut context = context.clone();
    let is_dry_run = context.options.dry_run;
    blocking(move || {
        let mut report = GetReport::default();
        for extra in extras.into_iter().rev() {
            let removed = match context.destination() {
                Some(destination) if !is_dry_run => extra.remove(destination),
                _ => Ok(()),
            };
            match removed {
                Ok(()) if !Destination::is_temporary(&extra.path) => {
                    report.deleted += u64::from(extra.counts());
                    context.note(&extra.path, || Some(Change::new(&extra.name, ChangeKind::Removed)));
                }
                Ok(()) => {}
                Err(why) => report.skipped.push(Skipped { name: extra.name, why: why.about("it was not deleted") }),
            }
        }
        report
    })
    .await
}
