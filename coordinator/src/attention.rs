//! What needs an operator, a sentence each.

use drover_proto::{
    units::{Size, Time},
    v1::*,
};
use drover_text::{count, word};

use crate::state::State;

/// A location with less room than this takes next to nothing.
const LEAST_ROOM: u64 = 1 << 20;

impl State {
    pub fn attention(&self, status: &GetStatusResponse) -> Vec<String> {
        let mut lines = Vec::new();
        if status.files_lost > 0 {
            lines.push(format!(
                "{} with no good copy; `drover check` names them, and `drover location scrub` looks again at what is left",
                count(status.files_lost, "file")
            ));
        }
        if status.files_unreadable > status.files_lost && !self.awaits_reports() {
            let files = count(status.files_unreadable - status.files_lost, "file");
            lines.push(format!("{files} cannot be read now; `drover ls --unreadable` names them"));
        }
        lines.extend(self.clock_question());
        lines.extend(self.notices());
        if self.is_blackout() {
            lines.push(
                "most agents are silent, so none is replaced by itself; `drover location lost` replaces one that is gone"
                    .into(),
            );
        }
        for location in &status.locations {
            self.about_location(location, &mut lines);
        }
        for agent in self.agents.keys().filter(|agent| self.is_silent(agent)) {
            if !self.locations.values().any(|at| at.agent == *agent) {
                lines.push(format!("agent {agent} does not answer"));
            }
        }
        for mirror in self.mirrors.values() {
            self.about_mirror(&self.mirror_info(mirror), &mut lines);
        }
        if let Some(job) = &status.bulk_job {
            self.about_job(job, &mut lines);
        }
        for rule in &status.unfinished_rules {
            if let Some(trouble) = &rule.trouble {
                lines.push(format!("rule {} is {}: {}", rule.id, word(rule.state().as_str_name()), self.aged(trouble)));
            }
        }
        lines
    }

    fn aged(&self, trouble: &Trouble) -> String {
        match trouble.since_ms {
            0 => trouble.reason.clone(),
            since => format!("{} (for {})", trouble.reason, self.now.since(Time(since))),
        }
    }

    fn about_location(&self, location: &LocationInfo, lines: &mut Vec<String>) {
        let Some(spec) = &location.spec else { return };
        let name = &spec.name;
        lines.extend(location.trouble.iter().map(|trouble| format!("location {name}: {}", self.aged(trouble))));
        lines.extend(location.warnings.iter().map(|warning| format!("location {name}: {warning}")));
        if location.full {
            lines.push(format!("location {name} is above its high mark, and refuses puts"));
        }
        if location.online && location.state() != LocationState::Draining {
            if let Some(free) = location.free_bytes.filter(|free| *free < LEAST_ROOM) {
                lines.push(format!("location {name} is full: its disk has {} free", Size(free)));
            } else if (1..=location.used_bytes).contains(&spec.capacity_bytes) {
                lines.push(format!("location {name} is full: it holds its capacity, {}", Size(spec.capacity_bytes)));
            }
        }

        let Some(scrub) = &location.scrub else { return };
        let details = format!("`drover location scrub {name} --wait` looks again, and says more");
        if scrub.uncatalogued > 0 {
            let items = count(scrub.uncatalogued, "item");
            lines.push(format!(
                "location {name}: the last scrub found {items} that the catalogue does not know; {details}"
            ));
        }
        if scrub.unchecked > 0 {
            let copies = count(scrub.unchecked, "copy");
            lines.push(format!("location {name}: the last scrub could not check {copies}; {details}"));
        }
    }

    fn about_mirror(&self, mirror: &MirrorInfo, lines: &mut Vec<String>) {
        let name = mirror.spec.as_ref().map_or("", |spec| &spec.name);
        let left_out = |number: u64, named: &[String]| {
            let first = named.first().map_or("", String::as_str);
            format!("skipped {}, which `drover mirror show {name}` names; the first is {first}", count(number, "path"))
        };
        lines.extend(mirror.trouble.iter().map(|trouble| format!("mirror {name}: {}", self.aged(trouble))));
        if mirror.removing {
            return;
        }
        if mirror.paused {
            lines.push(format!("mirror {name} is paused; `drover mirror resume {name}` lets it run"));
        } else if mirror.run == 0 && mirror.next_run_ms == 0 {
            lines.push(format!("mirror {name} has never run; `drover mirror run {name}` starts it"));
        }
        if mirror.skipped_count > 0 {
            lines.push(format!("mirror {name} {}", left_out(mirror.skipped_count, &mirror.skipped)));
        }
        for target in &mirror.targets {
            let subject = format!("mirror {name} to {}", target.volume.clone().unwrap_or_default());
            if let Some(trouble) = &target.trouble {
                let how = if target.state() == TargetState::Diverged { "has diverged" } else { "is failing" };
                lines.push(format!("{subject} {how}: {}", self.aged(trouble)));
            }
            if target.skipped_count > 0 {
                lines.push(format!("{subject} {}", left_out(target.skipped_count, &target.skipped)));
            }
        }
    }

    fn about_job(&self, job: &BulkJobInfo, lines: &mut Vec<String>) {
        lines.extend(job.trouble.iter().map(|trouble| format!("job {}: {}", job.id, self.aged(trouble))));
        if job.problem_count > 0 {
            let kind = if job.source.is_empty() { "dump" } else { "load" };
            let problems = count(job.problem_count, "problem");
            lines.push(format!("{kind} {} had {problems}; `drover {kind} status` lists them", job.id));
        }
    }
}
