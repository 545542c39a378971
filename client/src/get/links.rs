//! The hard links of a get. The first name of each file is downloaded, and the others wait for it.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
};

use drover_net::blocking;
use drover_proto::{Fault, Name, Result, v1::FileSpec};
use drover_tree::Difference;

use super::{job::Job, output::Context, target::Target};
use crate::{
    changes::{Change, ChangeKind},
    options::GetReport,
};

/// How many names of one file are tried before its content, and not their paths, is taken to be the cause.
const NAMES_TRIED: usize = 3;

/// The name that the others are linked to.
struct Original {
    name: Name,
    path: Vec<u8>,
}

#[derive(Default)]
pub struct Links {
    originals: HashMap<u64, Original>,
    waiting: Vec<(u64, Target)>,
}

impl Original {
    fn of(target: &Target) -> Self {
        Self { name: target.name.clone(), path: target.path.clone() }
    }
}

impl Links {
    /// Gives the target back, unless it must wait for another name of its file.
    pub fn add(&mut self, target: Target, spec: &FileSpec) -> Option<Target> {
        let Some(identity) = target.attributes.link_identity(spec) else { return Some(target) };
        match self.originals.entry(identity) {
            Entry::Vacant(first) => {
                first.insert(Original::of(&target));
                Some(target)
            }
            Entry::Occupied(known) => {
                self.waiting.push((*known.key(), target));
                None
            }
        }
    }

    /// Puts the names that wait in place, once every batch has ended. One takes over from an original that has failed.
    pub async fn finish(&mut self, job: &Arc<Job>, context: &Context, report: &mut GetReport) -> Result<()> {
        for tried in 1..=NAMES_TRIED {
            if self.waiting.is_empty() {
                break;
            }
            let failures: HashMap<Vec<u8>, Fault> =
                report.skipped.iter().map(|skipped| (skipped.name.clone(), skipped.why.clone())).collect();
            let mut ready = Vec::new();
            let mut successors = HashMap::new();
            for (file, target) in std::mem::take(&mut self.waiting) {
                let Some(original) = self.originals.get(&file) else { continue };
                match (failures.get(original.name.as_bytes()), successors.entry(file)) {
                    (None, _) => ready.push(Target { copy_of: Some(original.path.clone()), ..target }),
                    (Some(why), _) if tried == NAMES_TRIED => report.skip(&target.name, why.clone()),
                    (Some(_), Entry::Vacant(successor)) => drop(successor.insert(target)),
                    (Some(_), Entry::Occupied(_)) => self.waiting.push((file, target)),
                }
            }
            let mut context = context.clone();
            let (mut to_get, linked) = blocking(move || link_all(&mut context, ready)).await;
            report.add(linked);
            self.originals.extend(successors.iter().map(|(file, target)| (*file, Original::of(target))));
            to_get.extend(successors.into_values());
            job.get_all(to_get, report).await?;
        }
        Ok(())
    }
}

/// Returns the names that are to be got as files of their own. It blocks.
fn link_all(context: &mut Context, targets: Vec<Target>) -> (Vec<Target>, GetReport) {
    let mut report = GetReport::default();
    let mut unlinked = Vec::new();
    let is_dry_run = context.options.dry_run;
    for mut target in targets {
        if !context.options.archive {
            report.left_out.hard_links += 1;
            unlinked.push(target);
            continue;
        }
        let original = target.copy_of.clone().unwrap_or_default();
        let was_linked =
            context.destination().is_some_and(|destination| destination.are_linked(&original, &target.path));
        if was_linked && is_dry_run {
            // It would change if its original does.
            unlinked.push(target);
            continue;
        }
        if !was_linked {
            target.change = match context.present(&target.path) {
                Some(_) => Change::changed(target.name.as_bytes(), vec![Difference::Links]),
                None => Some(Change::new(target.name.as_bytes(), ChangeKind::Added)),
            };
            if !is_dry_run
                && let Some(destination) = context.destination()
                && destination.hard_link(&original, &target.path).is_err()
            {
                report.left_out.hard_links += 1;
                unlinked.push(target);
                continue;
            }
        }
        let size = target.size;
        context.options.progress.add_done(size);
        context.note_in_place(target, size, &mut report);
    }
    (unlinked, report)
}
