//! Mirrors.
//!
//! A run is a snapshot, then for each target by itself the [`steps`] that bring it up to date, then pruning by the
//! [`keep`](crate::keep) rules. [`runs`] starts and ends a job's tasks, [`surveys`] acts on what the agents say that its volumes hold,
//! [`jobs`] has the requests that change a job, and [`listings`] those that need the agents' word first.

mod jobs;

pub mod listings;
mod mirror;
mod runs;
mod status;
mod steps;
mod surveys;

use drover_catalog::{StoredTable, Table};
use drover_proto::{Fault, Result, v1::StepPlan};
use drover_text::{quoted, suggestion};
use mirror::Operation;
pub use mirror::{Mirror, MirrorWork, Restored};
pub use surveys::Survey;

use crate::{
    base::Base,
    scheduler::{Kind, Task},
};

#[derive(Clone, Default)]
pub struct Mirrors {
    mirrors: Table<Mirror>,
    restored: Table<Restored>,
}

impl Mirrors {
    pub fn tables(&mut self) -> [&mut dyn StoredTable; 2] {
        [&mut self.mirrors, &mut self.restored]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Mirror> {
        self.mirrors.iter()
    }

    pub fn named(&self, name: &str) -> Result<&Mirror> {
        self.mirrors.get(name).ok_or_else(|| {
            let nearest = suggestion(name, self.mirrors.keys().map(String::as_str));
            Fault::not_found(format!("there is no mirror {}{nearest}", quoted(name)))
        })
    }

    /// A job that can be changed and run.
    pub fn live(&self, name: &str) -> Result<&Mirror> {
        let mirror = self.named(name)?;
        if mirror.removing {
            return Err(Fault::refused(format!("the mirror {name} is being removed")));
        }
        if mirror.restores {
            return Err(Fault::refused(format!("{name} is a restore, which can only be watched or removed")));
        }
        Ok(mirror)
    }

    pub fn rename_agent(&mut self, base: &mut Base, name: &str, new_name: &str) {
        let rename = |agent: &mut String| {
            if agent == name {
                *agent = new_name.into();
            }
        };
        for job in self.mirrors.keys_where(|mirror| mirror.volumes().any(|volume| volume.agent == name)) {
            self.mirrors.update(&job, |mirror| {
                rename(&mut mirror.source.agent);
                for target in &mut mirror.targets {
                    rename(&mut target.volume.agent);
                }
            });
            let tasks = base.tasks.in_group(&job).filter_map(|task| Some((task.id, task.work::<MirrorWork>()?)));
            for (id, mut work) in tasks.collect::<Vec<_>>() {
                rename(&mut work.agent);
                for volume in work.operation.iter_mut().flat_map(Operation::volumes_mut) {
                    rename(&mut volume.agent);
                }
                base.tasks.set_work(id, &work);
            }
        }
    }

    pub fn does_any_prune_by_age(&self) -> bool {
        self.iter().any(Mirror::prunes_by_age)
    }
}

fn operation_of(task: &Task) -> Option<Operation> {
    task.work::<MirrorWork>()?.operation
}

fn has_task(base: &Base, mirror: &str, kind: Kind) -> bool {
    base.tasks.in_group(mirror).any(|task| task.kind() == kind)
}

/// A job's steps that are planned or running.
fn steps_of<'a>(base: &'a Base, mirror: &str) -> impl Iterator<Item = (&'a Task, StepPlan)> + use<'a> {
    base.tasks.in_group(mirror).filter_map(|task| match operation_of(task)? {
        Operation::Step(plan) => Some((task, plan)),
        _ => None,
    })
}

fn step_task<'a>(base: &'a Base, mirror: &str, job_id: &str) -> Option<&'a Task> {
    steps_of(base, mirror).find(|(_, plan)| plan.job_id == job_id).map(|(task, _)| task)
}
