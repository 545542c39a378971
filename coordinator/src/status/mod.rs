//! The cluster on one screen: is the data safe, what is behind, and what needs an operator.
//!
//! It goes through every rule and task, so it is made from a snapshot.

mod attention;
mod backups;
mod locations;

use drover_catalog::Standing;
use drover_proto::v1::*;
use drover_text::count;
pub use locations::{changed_location_info, list_locations, location_info};

use crate::{data::Data, state::State};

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

fn verdict(state: &State, status: &GetStatusResponse) -> String {
    let base = state.base();
    let unverifiable = state.kinds.scrubs.unverifiable_locations(base).len() as u64;
    let kept_but_lost = base.catalog().totals().lost(Standing::Kept);
    let has_wanted_copies = |at: &LocationInfo| at.copies > 0 || at.history_bytes > at.reclaimable_bytes;
    let away = status.locations.iter().filter(|at| !at.online && has_wanted_copies(at)).count() as u64;
    let unconfirmed = status.locations.iter().filter(|at| at.unconfirmed && has_wanted_copies(at)).count() as u64;
    let left_out: u64 = status.mirrors.iter().map(paths_left_out).sum();
    if status.files_lost > 0 {
        format!("DATA LOST: {} with no good copy", count(status.files_lost, "file"))
    } else if kept_but_lost > 0 {
        format!("DATA LOST: {} with no good copy", count(kept_but_lost, "old version"))
    } else if away > 0 {
        format!("DEGRADED: the copies at {} cannot be reached", count(away, "location"))
    } else if status.files_unreadable > 0 {
        format!("DEGRADED: {} cannot be read", count(status.files_unreadable, "file"))
    } else if unverifiable > 0 {
        format!("DEGRADED: copies at {} cannot be checked", count(unverifiable, "location"))
    } else if base.backups.diverged().next().is_some() {
        "DEGRADED: a backup may have changes that the catalogue lacks".into()
    } else if unconfirmed > 0 {
        format!("DEGRADED: the copies at {} are not confirmed yet", count(unconfirmed, "location"))
    } else if base.lineage.is_restored() && base.backups.unexamined(&base.locations).next().is_some() {
        "DEGRADED: the catalogue has been restored, and a newer backup may exist".into()
    } else if status.files_behind > 0 {
        format!("BEHIND: {} below the wanted copies", count(status.files_behind, "file"))
    } else if !status.unfinished_rules.is_empty() {
        "BEHIND: not every rule is met".into()
    } else if !status.mirrors.iter().all(is_up_to_date) {
        "BEHIND: not every mirror is up to date".into()
    } else if left_out > 0 {
        format!("BEHIND: mirrors have skipped {}", count(left_out, "path"))
    } else if let Some(shortfall) = backups::shortfall(base, status) {
        format!("BEHIND: {shortfall}")
    } else {
        "SAFE: every file has its copies".into()
    }
}

/// `leader` is this coordinator's address.
pub fn status(state: &State, leader: &str) -> GetStatusResponse {
    let Data { base, rules } = &state.data;
    let mut by_state: Vec<_> = rules.iter().map(|rule| (rules.state(base, rule), rule)).collect();
    by_state.sort_by_key(|(state, _)| (*state != RuleState::Stuck, *state == RuleState::Ok));
    let states = [RuleState::Ok, RuleState::Replicating, RuleState::Stuck, RuleState::Suspended];
    let count_in = |wanted| by_state.iter().filter(|(state, _)| *state == wanted).count() as u64;
    let unfinished = by_state.iter().take(RULES_SHOWN).filter(|(state, _)| *state != RuleState::Ok);

    let totals = base.catalog().totals();
    let history = totals.history(Standing::Kept).plus(totals.history(Standing::Grace));
    let mut status = GetStatusResponse {
        cluster_id: base.cx.cluster().map(|cluster| cluster.id.clone()).unwrap_or_default(),
        leader: leader.into(),
        term: base.cx.term(),
        files: totals.files().count,
        bytes: totals.files().bytes,
        files_behind: totals.behind(),
        files_lost: totals.lost(Standing::Live),
        history_files: history.count,
        history_bytes: history.bytes,
        history_lost: totals.lost(Standing::Kept) + totals.lost(Standing::Grace),
        files_unreadable: totals.unreadable(|id| base.locations.is_online(id)),
        rules: states.into_iter().map(|state| (state_name(state).into(), count_in(state))).collect(),
        unfinished_rules: unfinished.map(|(_, rule)| rules.info(base, rule)).collect(),
        locations: base.locations.by_name().map(|location| location_info(state, location)).collect(),
        agents: base.fleet.agents().len() as u64,
        agents_online: base.fleet.answering(&base.cx).len() as u64,
        tasks_queued: (base.tasks.all().len() - base.tasks.running_count()) as u64,
        tasks_running: base.tasks.running_count() as u64,
        attention: Vec::new(),
        verdict: String::new(),
        mirrors: state.kinds.mirrors.iter().map(|mirror| without_paths(mirror.info(base))).collect(),
        bulk_job: state.kinds.dumps.job_info(base).map(|job| BulkJobInfo { problems: Vec::new(), ..job }),
        backup: Some(base.backup_info()),
        throughput: base.throughput.samples(base.cx.now()),
    };
    status.attention = attention::lines(state, &status);
    status.verdict = verdict(state, &status);
    status
}
