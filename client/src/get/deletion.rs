//! Finds the files of a destination that the names of a get do not have, and removes them.

use std::collections::HashMap;

use drover_net::blocking;
use drover_proto::{Code, Fault, Result};
use drover_text::Escaped;
use drover_tree::{Choice, Destination, Excludes, Scan, Substance};

use super::{
    output::{Context, Found},
    part::{Part, Placing},
    paths::{PathSet, directories_above},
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
    /// The directories in which files are deleted, each with its name in the catalogue.
    tops: HashMap<Vec<u8>, Vec<u8>>,
    /// The directories whose members are left out, and so are not known.
    unentered: PathSet,
    substance: Substance,
}

impl Wanted {
    async fn add(&mut self, client: &Client, part: &Part, choice: &Choice) -> Result<()> {
        if let Placing::At(directory) = &part.placing
            && part.subject.description.file.is_none()
        {
            self.paths.insert(directory);
            self.tops.insert(directory.clone(), part.subject.name.prefix());
        }
        let mut members = part.members(client, choice);
        while let Some(member) = members.next().await? {
            self.substance = self.substance.max(Substance::of(&member.path, member.spec.kind(), member.spec.size));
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
                let name = member.spec.name.strip_suffix(&member.path[top.len()..]).unwrap_or_default();
                self.tops.insert(top.into(), name.into());
            }
        }
        Ok(())
    }

    /// The name that a path would have, if it lies where files are deleted.
    fn name_of(&self, path: &[u8]) -> Option<Vec<u8>> {
        if directories_above(path).any(|directory| self.unentered.contains(directory)) {
            return None;
        }
        let (top, name) = directories_above(path).find_map(|directory| self.tops.get_key_value(directory))?;
        Some([name, &path[top.len()..]].concat())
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
        let Some(first_name) = wanted.tops.values().min().cloned() else { return Ok(Self::default()) };
        let mut scanning = choice.clone().with_special_files(true);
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

    /// Also returns the directories that could not be looked into.
    fn find(context: &Context, scan: &Scan, wanted: &Wanted) -> Result<(Self, Vec<Skipped>)> {
        let mut deletion = Self::default();
        let mut lost = Substance::default();
        let extras = scan.entries.iter().filter(|entry| !wanted.paths.contains(&entry.path));
        for entry in extras.filter(|entry| !scan.spares(&entry.path)) {
            let Some(name) = wanted.name_of(&entry.path) else { continue };
            lost = lost.max(Substance::of(&entry.path, entry.kind, entry.size));
            let list = if wanted.is_blocked_by(&entry.path) { &mut deletion.in_the_way } else { &mut deletion.others };
            list.push(Extra { path: entry.path.to_vec(), name });
        }
        if lost > wanted.substance && !context.options.force {
            return Err(Fault::refused(format!(
                "there is next to nothing to get, so --delete would empty {}. Nothing is changed. If this is intended, \
                 use --force",
                Escaped::path(&context.root)
            )));
        }
        let unreadable = scan.skipped.iter().filter_map(|(path, why)| {
            Some(Skipped { name: wanted.name_of(path)?, why: why.clone().about("nothing is deleted in it") })
        });
        Ok((deletion, unreadable.collect()))
    }
}

impl Extra {
    /// Directories do not count, and neither does what an earlier get has left of a file.
    fn counts(&self) -> bool {
        !self.path.ends_with(b"/") && !Destination::is_temporary(&self.path)
    }

    /// Returns false for a directory that stays, because it has files that are spared.
    fn remove(&self, destination: &mut Destination) -> Result<bool> {
        let mut removed = destination.remove(&self.path);
        if removed.as_ref().is_err_and(|fault| fault.code == Code::PermissionDenied)
            && let Some(parent) = directories_above(&self.path).next()
            && destination.open_to_owner(parent).is_ok()
        {
            removed = destination.remove(&self.path);
        }
        match removed {
            Err(fault) if fault.code == Code::AlreadyExists && self.path.ends_with(b"/") => Ok(false),
            other => other.map(|()| true),
        }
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
                _ => Ok(true),
            };
            match removed {
                Ok(true) if !Destination::is_temporary(&extra.path) => {
                    report.deleted += u64::from(extra.counts());
                    context.note(&extra.path, || Some(Change::new(&extra.name, ChangeKind::Removed)));
                }
                Ok(_) => {}
                Err(why) => report.skipped.push(Skipped { name: extra.name, why: why.about("it was not deleted") }),
            }
        }
        report
    })
    .await
}
