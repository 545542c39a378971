//! What needs an operator, a sentence each.

use std::time::Duration;

use drover_proto::{
    units::{Size, Span, Time},
    v1::*,
};
use drover_text::{count, word};

use crate::{
    base::{Base, LEAST_ROOM},
    fleet::Contact,
    rules::Rules,
    state::State,
};

/// Far more than a heartbeat's way takes, and far less than what makes certificates fail.
const CLOCK_TOLERANCE: Span = Span(Duration::from_secs(300));

const SHELVED_SHOWN: usize = 20;

struct Attention<'a> {
    base: &'a Base,
    lines: Vec<String>,
}

pub fn lines(state: &State, status: &GetStatusResponse) -> Vec<String> {
    let base = state.base();
    let mut attention = Attention { base, lines: Vec::new() };
    attention.about_files(status);
    attention.about_history(&state.data.rules, status);
    if state.is_jump_in_the_way() {
        attention.about_own_clock();
    }
    attention.lines.extend(state.notices.lines(&base.cx, &base.fleet));
    attention.lines.extend(super::backups::attention(base, status));
    attention.about_agents();
    for location in &status.locations {
        attention.about_location(location);
    }
    for mirror in state.kinds.mirrors.iter() {
        attention.about_mirror(&mirror.info(base));
    }
    if let Some(job) = &status.bulk_job {
        attention.about_job(job);
    }
    for rule in &status.unfinished_rules {
        let subject = format!("rule {} is {}", rule.id, word(rule.state().as_str_name()));
        attention.about_trouble(&subject, &rule.trouble);
    }
    attention.lines
}

/// How far an agent's clock is from the leader's, in words, if that is too far.
fn clock_error(contact: &Contact) -> Option<String> {
    // An agent of release 1 does not send its time.
    if contact.heartbeat.time_ms == 0 {
        return None;
    }
    let theirs = Time(contact.heartbeat.time_ms);
    let difference = theirs.since(contact.received).max(contact.received.since(theirs));
    let direction = if theirs > contact.received { "ahead of" } else { "behind" };
    // To the nearest minute, so that the heartbeat's way does not make 2d into 1d23h.
    let rounded = Span::from_millis((difference.millis() + 30_000) / 60_000 * 60_000);
    (difference > CLOCK_TOLERANCE).then(|| format!("{rounded} {direction}"))
}

impl Attention<'_> {
    fn about_files(&mut self, status: &GetStatusResponse) {
        if status.files_lost > 0 {
            self.lines.push(format!(
                "{} with no good copy; `drover check` names them, and `drover location scrub` looks again at what is left",
                count(status.files_lost, "file")
            ));
        }
        if status.files_unreadable > status.files_lost && !self.base.locations.awaits_reports(&self.base.cx) {
            let files = count(status.files_unreadable - status.files_lost, "file");
            self.lines.push(format!("{files} cannot be read now; `drover ls --unreadable` names them"));
        }
    }

    fn about_history(&mut self, rules: &Rules, status: &GetStatusResponse) {
        if status.history_lost > 0 {
            self.lines.push(format!(
                "{} with no good copy; `drover check` names them, and `drover rm NAME --purge --only-old` gives them up",
                count(status.history_lost, "old version")
            ));
        }
        for rule in rules.shelved().filter(|rule| rules.state(self.base, rule) == RuleState::Stuck).take(SHELVED_SHOWN)
        {
            let subject = format!("{} is removed, and its history lacks copies", rule.name);
            self.about_trouble(&subject, &rules.info(self.base, rule).trouble);
        }
    }

    fn about_own_clock(&mut self) {
        let clock = &self.base.cx.clock;
        self.lines.push(format!(
            "the leader's clock has jumped {} ahead, to {}, so the expiry of rules and history and the pruning of \
             snapshots by age wait; set the clock right or, if it is right, run `drover clock accept`",
            clock.jump(),
            clock.now()
        ));
    }

    fn about_agents(&mut self) {
        let Base { cx, fleet, locations, .. } = self.base;
        let mut outdated = Vec::new();
        for agent in fleet.agents().keys() {
            if let Some(error) = fleet.contact(agent).and_then(clock_error) {
                self.lines
                    .push(format!("agent {agent}: its clock is {error} the leader's; correct the one that is wrong"));
            }
            if fleet.is_silent(cx, agent) && locations.of_agent(agent).next().is_none() {
                self.lines.push(format!("agent {agent} does not answer"));
            }
            if fleet.contact(agent).is_some_and(Contact::is_outdated) {
                outdated.push(agent.as_str());
            }
        }
        if !outdated.is_empty() {
            self.lines.push(format!(
                "an earlier release of Drover runs on {}: {}; their copies are served as before, and `drover` should be \
                 upgraded there",
                count(outdated.len() as u64, "agent"),
                outdated.join(", ")
            ));
        }
        if locations.is_blackout(cx, fleet) {
            self.lines.push(
                "most agents are silent, so none is replaced by itself; `drover location lost` replaces one that is gone".into(),
            );
        }
    }

    fn about_trouble(&mut self, subject: &str, trouble: &Option<Trouble>) {
        let Some(Trouble { reason, since_ms, .. }) = trouble else { return };
        self.lines.push(match since_ms {
            0 => format!("{subject}: {reason}"),
            _ => format!("{subject}: {reason} (for {})", self.base.cx.now().since(Time(*since_ms))),
        });
    }

    fn about_location(&mut self, location: &LocationInfo) {
        let Some(spec) = &location.spec else { return };
        let name = &spec.name;
        self.about_trouble(&format!("location {name}"), &location.trouble);
        self.lines.extend(location.warnings.iter().map(|warning| format!("location {name}: {warning}")));
        if location.full {
            self.lines.push(format!("location {name} is above its high mark, and refuses puts"));
        }
        if location.online && location.state() != LocationState::Draining {
            if let Some(free) = location.free_bytes.filter(|free| free + location.reclaimable_bytes < LEAST_ROOM) {
                self.lines.push(format!("location {name} is full: its disk has {} free", Size(free)));
            } else if (1..=location.used_bytes + location.history_bytes - location.reclaimable_bytes)
                .contains(&spec.capacity_bytes)
            {
                self.lines
                    .push(format!("location {name} is full: it holds its capacity, {}", Size(spec.capacity_bytes)));
            }
        }

        let Some(scrub) = &location.scrub else { return };
        let details = format!("`drover location scrub {name} --wait` looks again, and says more");
        if scrub.uncatalogued > 0 {
            let items = count(scrub.uncatalogued, "item");
            self.lines.push(format!(
                "location {name}: the last scrub found {items} that the catalogue does not know; {details}"
            ));
        }
        if scrub.unchecked > 0 {
            let copies = count(scrub.unchecked, "copy");
            self.lines.push(format!("location {name}: the last scrub could not check {copies}; {details}"));
        }
    }

    fn about_mirror(&mut self, mirror: &MirrorInfo) {
        let name = mirror.spec.as_ref().map_or("", |spec| &spec.name);
        let left_out = |number: u64, named: &[String]| {
            let first = named.first().map_or("", String::as_str);
            format!("skipped {}, which `drover mirror show {name}` names; the first is {first}", count(number, "path"))
        };
        self.about_trouble(&format!("mirror {name}"), &mirror.trouble);
        if mirror.removing {
            return;
        }
        if mirror.paused {
            self.lines.push(format!("mirror {name} is paused; `drover mirror resume {name}` lets it run"));
        } else if mirror.run == 0 && mirror.next_run_ms == 0 {
            self.lines.push(format!("mirror {name} has never run; `drover mirror run {name}` starts it"));
        }
        if mirror.skipped_count > 0 {
            self.lines.push(format!("mirror {name} {}", left_out(mirror.skipped_count, &mirror.skipped)));
        }
        for target in &mirror.targets {
            let subject = format!("mirror {name} to {}", target.volume.clone().unwrap_or_default());
            let how = if target.state() == TargetState::Diverged { "has diverged" } else { "is failing" };
            self.about_trouble(&format!("{subject} {how}"), &target.trouble);
            if target.skipped_count > 0 {
                self.lines.push(format!("{subject} {}", left_out(target.skipped_count, &target.skipped)));
            }
        }
    }

    fn about_job(&mut self, job: &BulkJobInfo) {
        self.about_trouble(&format!("job {}", job.id), &job.trouble);
        if job.problem_count > 0 {
            let kind = if job.source.is_empty() { "dump" } else { "load" };
            let problems = count(job.problem_count, "problem");
            self.lines.push(format!("{kind} {} had {problems}; `drover {kind} status` lists them", job.id));
        }
    }
}
