//! The cluster's metrics.

use drover_net::Metrics;
use drover_proto::{units::Time, v1::*};

use crate::{scheduler::Tasks, state::State, status::status};

pub fn metrics(state: &State, leader: &str) -> Metrics {
    let status = status(state, leader);
    let mut metrics = Metrics::default();
    add_cluster(&mut metrics, &status, &state.base().tasks);
    add_locations(&mut metrics, &status, state.base().cx.now());
    add_mirrors(&mut metrics, &status);
    metrics
}

fn add_cluster(metrics: &mut Metrics, status: &GetStatusResponse, tasks: &Tasks) {
    let job = status.bulk_job.clone().filter(|job| job.finished_ms == 0).unwrap_or_default();
    for (name, help, value) in [
        ("leader_term", "Rises with each new leader.", status.term),
        ("files", "Files in the catalogue.", status.files),
        ("file_bytes", "Their size.", status.bytes),
        ("files_behind", "Files below their wanted copies.", status.files_behind),
        ("files_lost", "Files with no good copy.", status.files_lost),
        ("files_unreadable", "Files that cannot be read now.", status.files_unreadable),
        ("agents", "Agents that have joined.", status.agents),
        ("agents_online", "Agents that answer.", status.agents_online),
        ("tasks_queued", "Tasks that wait.", status.tasks_queued),
        ("tasks_running", "Tasks that are running.", status.tasks_running),
        ("history_bytes", "The size of the contents that only old versions have.", status.history_bytes),
        ("history_lost", "Those contents with no good copy.", status.history_lost),
        ("attention_items", "Things that need an operator.", status.attention.len() as u64),
        ("bulk_job_done_bytes", "How far the running dump or load is.", job.done_bytes),
        ("bulk_job_wanted_bytes", "How much it has to do in all.", job.total_bytes),
    ] {
        metrics.single(name, help, value);
    }
    if let Some(backup) = &status.backup {
        let ages = backup.copies.iter().filter_map(|copy| Some((&copy.location, copy.age_millis? / 1000)));
        metrics.by(
            "backup_age_seconds",
            "location",
            "The catalogue's backup there has every change that is older.",
            ages,
        );
    }
    metrics.by("rules", "state", "Rules by state.", status.rules.clone());
    metrics.by(
        "tasks_done_total",
        "kind",
        "Tasks reported in this term.",
        tasks.outcomes().map(|(kind, outcomes)| (kind.name(), outcomes.done)),
    );
    metrics.by(
        "task_errors_total",
        "kind",
        "Attempts that failed in this term.",
        tasks.outcomes().map(|(kind, outcomes)| (kind.name(), outcomes.failed)),
    );
}

fn add_locations(metrics: &mut Metrics, status: &GetStatusResponse, now: Time) {
    let age = |millis: i64| if millis == 0 { 0 } else { now.since(Time(millis)).0.as_secs() };
    let mut location = |name: &str, help: &str, value: &dyn Fn(&LocationInfo) -> Option<u64>| {
        let present = status.locations.iter().filter(|at| at.state() != LocationState::Lost);
        let values = present.filter_map(|at| Some((&at.spec.as_ref()?.name, value(at)?)));
        metrics.by(&format!("location_{name}"), "location", help, values);
    };
    location("online", "1 if it can be used.", &|at| Some(at.online.into()));
    location("copies", "Complete copies of live files.", &|at| Some(at.copies));
    location("used_bytes", "Their size.", &|at| Some(at.used_bytes));
    location("history_bytes", "The size of its copies of old versions.", &|at| Some(at.history_bytes));
    location("stored_bytes", "What all of them take after deduplication.", &|at| Some(at.stored_bytes));
    location("dedup_saved_bytes", "What deduplication saves.", &|at| {
        at.online.then(|| (at.used_bytes + at.history_bytes).saturating_sub(at.stored_bytes))
    });
    location("free_bytes", "Free on its disk.", &|at| at.free_bytes);
    location("backlog_copies", "Copies that are still to be made.", &|at| Some(at.pending_copies));
    location("backlog_bytes", "Their size.", &|at| Some(at.pending_bytes));
    location("backlog_age_seconds", "The age of the oldest.", &|at| Some(age(at.oldest_pending_ms)));
    location("failed_copies", "Copies that could not be made.", &|at| Some(at.failed_copies));
    location("scrub_bad_copies", "Corrupt or missing in the last scrub.", &|at| {
        at.scrub.as_ref().map(|scrub| scrub.corrupt + scrub.missing)
    });
}

fn add_mirrors(metrics: &mut Metrics, status: &GetStatusResponse) {
    let mut target = |name: &str, help: &str, value: fn(&TargetInfo) -> u64| {
        let samples = status.mirrors.iter().flat_map(|mirror| {
            let job = mirror.spec.as_ref().map(|spec| spec.name.clone()).unwrap_or_default();
            mirror.targets.iter().map(move |target| {
                let volume = target.volume.clone().unwrap_or_default().to_string();
                (vec![("mirror", job.clone()), ("target", volume)], value(target) as f64)
            })
        });
        metrics.family(&format!("mirror_{name}"), help, samples);
    };
    target("last_success_timestamp_seconds", "When it was last up to date; 0 is never.", |at| {
        at.last_success_ms as u64 / 1000
    });
    target("lag_seconds", "The age of its newest snapshot.", |at| at.lag_millis / 1000);
    target("failing", "1 if it is failing or has diverged.", |at| at.trouble.is_some().into());
    target("sent_bytes_total", "Over the life of the job.", |at| at.bytes_sent);
}
