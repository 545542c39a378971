//! The cluster on one screen: is the data safe, what is behind, and what needs an operator.

use drover_proto::{Result, v1::*};
use drover_text::count;

use crate::{accounts::Caller, state::State};

const RULES_SHOWN: usize = 20;

fn state_name(state: RuleState) -> &'static str {
    drover_text::word(state.as_str_name())
}

/// Status stays small whatever has been skipped.
fn without_paths(mut mirror: MirrorInfo) -> MirrorInfo {
    mirror.skipped.clear();
    for target in &mut mirror.targets {
        target.skipped.clear();
    }
    mirror
}

fn is_up_to_date(mirror: &MirrorInfo) -> bool {
    let has_a_snapshot = |target: &TargetInfo| mirror.removing || !target.snapshot.is_empty();
    mirror.trouble.is_none() && mirror.targets.iter().all(|target| target.trouble.is_none() && has_a_snapshot(target))
}

fn paths_left_out(mirror: &MirrorInfo) -> u64 {
    let at_targets: u64 = mirror.targets.iter().map(|target| target.skipped_count).sum();
    if mirror.removing { 0 } else { mirror.skipped_count + at_targets }
}

/// `unverifiable` is the number of locations at which copies could not be checked.
fn verdict(status: &GetStatusResponse, unverifiable: u64) -> String {
    let away = status.locations.iter().filter(|at| !at.online && at.copies > 0).count() as u64;
    let left_out: u64 = status.mirrors.iter().map(paths_left_out).sum();
    if status.files_lost > 0 {
        format!("DATA LOST: {} with no good copy", count(status.files_lost, "file"))
    } else if away > 0 {
        format!("DEGRADED: the copies at {} cannot be reached", count(away, "location"))
    } else if status.files_unreadable > 0 {
        format!("DEGRADED: {} cannot be read", count(status.files_unreadable, "file"))
    } else if unverifiable > 0 {
        format!("DEGRADED: copies at {} cannot be checked", count(unverifiable, "location"))
    } else if status.files_behind > 0 {
        format!("BEHIND: {} below the wanted copies", count(status.files_behind, "file"))
    } else if !status.unfinished_rules.is_empty() {
        "BEHIND: not every rule is met".into()
    } else if !status.mirrors.iter().all(is_up_to_date) {
        "BEHIND: not every mirror is up to date".into()
    } else if left_out > 0 {
        format!("BEHIND: mirrors have skipped {}", count(left_out, "path"))
    } else {
        "SAFE: every file has its copies".into()
    }
}

impl State {
    pub fn get_status(&mut self, _: &Caller, _: GetStatusRequest) -> Result<GetStatusResponse> {
        Ok(self.status())
    }

    pub fn status(&self) -> GetStatusResponse {
        let mut rules: Vec<_> =
            self.rules.values().filter(|rule| !rule.removed).map(|rule| (self.rule_state(rule), rule)).collect();
        rules.sort_by_key(|(state, _)| (*state != RuleState::Stuck, *state == RuleState::Ok));
        let states = [RuleState::Ok, RuleState::Replicating, RuleState::Stuck, RuleState::Suspended];
        let in_state =
            |wanted| (state_name(wanted).to_owned(), rules.iter().filter(|(state, _)| *state == wanted).count() as u64);
        let unfinished = rules.iter().take(RULES_SHOWN).filter(|(state, _)| *state != RuleState::Ok);
        let mut locations: Vec<_> = self.locations.values().collect();
        locations.sort_by_key(|location| &location.name);
        let running = self.tasks.values().filter(|task| task.running).count() as u64;
        let mut status = GetStatusResponse {
            cluster_id: self.cluster.id.clone(),
            leader: self.live.address.clone(),
            term: self.term,
            files: self.index.files,
            bytes: self.index.bytes,
            files_behind: self.index.files_behind,
            files_lost: self.index.files_lost,
            files_unreadable: self.index.files_unreadable(|id| self.is_online(id)),
            rules: states.into_iter().map(in_state).collect(),
            unfinished_rules: unfinished.map(|(_, rule)| self.rule_info(rule)).collect(),
            locations: locations.into_iter().map(|location| self.location_info(location)).collect(),
            agents: self.agents.len() as u64,
            agents_online: self.agents.keys().filter(|agent| self.is_answering(agent)).count() as u64,
            tasks_queued: self.tasks.len() as u64 - running,
            tasks_running: running,
            attention: Vec::new(),
            verdict: String::new(),
            mirrors: self.mirrors.values().map(|mirror| without_paths(self.mirror_info(mirror))).collect(),
            bulk_job: self.bulk_job_info().map(|job| BulkJobInfo { problems: Vec::new(), ..job }),
            throughput: self.live.fleet.throughput(self.now),
        };
        status.attention = self.attention(&status);
        status.verdict = verdict(&status, self.unverifiable_locations().len() as u64);
        status
    }
}
