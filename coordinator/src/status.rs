//! The cluster on one screen: is the data safe, what is behind, and what needs an operator.

use drover_proto::{Result, text::count, v1::*};

use crate::{accounts::Caller, state::State};

const RULES_SHOWN: usize = 20;

fn state_name(state: RuleState) -> &'static str {
    drover_proto::text::word(state.as_str_name())
}

fn verdict(status: &GetStatusResponse) -> String {
    let is_troubled =
        |mirror: &MirrorInfo| mirror.trouble.is_some() || mirror.targets.iter().any(|to| to.trouble.is_some());
    let away = status.locations.iter().filter(|at| !at.online && at.copies > 0).count() as u64;
    match () {
        () if status.files_lost > 0 => format!("DATA LOST: {} with no good copy", count(status.files_lost, "file")),
        () if away > 0 => format!("DEGRADED: the copies at {} cannot be reached", count(away, "location")),
        () if status.files_behind > 0 => {
            format!("BEHIND: {} below the wanted copies", count(status.files_behind, "file"))
        }
        () if !status.unfinished_rules.is_empty() => "BEHIND: not every rule is met".into(),
        () if status.mirrors.iter().any(is_troubled) => "BEHIND: not every mirror is up to date".into(),
        () => "SAFE: every file has its copies".into(),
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
            rules: states.into_iter().map(in_state).collect(),
            unfinished_rules: unfinished.map(|(_, rule)| self.rule_info(rule)).collect(),
            locations: locations.into_iter().map(|location| self.location_info(location)).collect(),
            agents: self.agents.len() as u64,
            agents_online: self.agents.keys().filter(|agent| self.is_answering(agent)).count() as u64,
            tasks_queued: self.tasks.len() as u64 - running,
            tasks_running: running,
            attention: Vec::new(),
            verdict: String::new(),
            mirrors: self
                .mirrors
                .values()
                .map(|mirror| MirrorInfo { skipped: Vec::new(), ..self.mirror_info(mirror) })
                .collect(),
            bulk_job: self.bulk_job_info().map(|job| BulkJobInfo { problems: Vec::new(), ..job }),
            throughput: self.live.fleet.throughput(self.now),
        };
        status.attention = self.attention(&status);
        status.verdict = verdict(&status);
        status
    }

    fn attention(&self, status: &GetStatusResponse) -> Vec<String> {
        let aged = |trouble: &Trouble| match trouble.since_ms {
            0 => trouble.reason.clone(),
            since => format!("{} (for {})", trouble.reason, self.now.since(drover_proto::units::Time(since))),
        };
        let mut lines = self.notices();
        if status.files_lost > 0 {
            lines.push(format!("{} with no good copy; `drover check` names them", count(status.files_lost, "file")));
        }
        if self.is_blackout() {
            lines.push("most agents are silent, so none is replaced by itself; `drover location lost` replaces one that is gone".into());
        }
        for location in &status.locations {
            let name = location.spec.as_ref().map_or("", |spec| &spec.name);
            lines.extend(location.trouble.iter().map(|trouble| format!("location {name}: {}", aged(trouble))));
            lines.extend(location.full.then(|| format!("location {name} is above its high mark, and refuses puts")));
            if let Some(scrub) = location.scrub.as_ref().filter(|scrub| scrub.uncatalogued > 0) {
                lines.push(format!(
                    "location {name}: the last scrub found {} that the catalogue does not know",
                    count(scrub.uncatalogued, "item")
                ));
            }
        }
        for agent in self
            .agents
            .keys()
            .filter(|agent| self.is_silent(agent) && !self.locations.values().any(|at| at.agent == **agent))
        {
            lines.push(format!("agent {agent} does not answer"));
        }
        for mirror in &status.mirrors {
            let name = mirror.spec.as_ref().map_or("", |spec| &spec.name);
            lines.extend(mirror.trouble.iter().map(|trouble| format!("mirror {name}: {}", aged(trouble))));
            for (target, trouble) in mirror.targets.iter().filter_map(|target| Some((target, target.trouble.as_ref()?)))
            {
                let how = if target.state() == TargetState::Diverged { "has diverged" } else { "is failing" };
                lines.push(format!(
                    "mirror {name} to {} {how}: {}",
                    target.volume.clone().unwrap_or_default(),
                    aged(trouble)
                ));
            }
        }
        if let Some(job) = &status.bulk_job {
            lines.extend(job.trouble.iter().map(|trouble| format!("job {}: {}", job.id, aged(trouble))));
            let left_out = || {
                format!("load {} had {}; `drover load status` lists them", job.id, count(job.problem_count, "problem"))
            };
            lines.extend((job.problem_count > 0).then(left_out));
        }
        for rule in &status.unfinished_rules {
            lines.extend(
                rule.trouble
                    .iter()
                    .map(|trouble| format!("rule {} is {}: {}", rule.id, state_name(rule.state()), aged(trouble))),
            );
        }
        lines
    }
}
