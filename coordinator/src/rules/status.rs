//! What rules look like from outside: their counts, their state, and why they wait.

use drover_proto::{Name, Result, v1::*};

use super::{Rule, placement::Policy};
use crate::{
    accounts::Caller,
    page,
    state::{State, ids::*, index::Counts},
};

impl State {
    /// A lock at a location that does not answer is unknown, whatever the catalogue says of its copy.
    fn counts_at(&self, location: LocationId, counts: &Counts) -> LockCounts {
        let all = LockCounts { total_bytes: counts.bytes, ..LockCounts::default() };
        if !self.is_online(location) {
            return LockCounts { unknown: counts.total(), ..all };
        }
        LockCounts {
            ok: counts.completed,
            replicating: counts.pending,
            stuck: counts.failed,
            ok_bytes: counts.completed_bytes,
            ..all
        }
    }

    pub fn lock_counts(&self, rule: RuleId) -> LockCounts {
        let Some(tally) = self.index.tallies.get(&rule) else { return LockCounts::default() };
        let unmet = LockCounts { stuck: tally.unmet, total_bytes: tally.unmet_bytes, ..LockCounts::default() };
        tally.locks.iter().map(|(id, counts)| self.counts_at(*id, counts)).fold(unmet, |a, b| LockCounts {
            ok: a.ok + b.ok,
            replicating: a.replicating + b.replicating,
            stuck: a.stuck + b.stuck,
            unknown: a.unknown + b.unknown,
            ok_bytes: a.ok_bytes + b.ok_bytes,
            total_bytes: a.total_bytes + b.total_bytes,
        })
    }

    fn locked_at(&self, rule: RuleId) -> impl Iterator<Item = (LocationId, &Counts)> {
        self.index.tallies.get(&rule).into_iter().flat_map(|tally| &tally.locks).map(|(id, counts)| (*id, counts))
    }

    pub fn rule_state(&self, rule: &Rule) -> RuleState {
        let locks = self.lock_counts(rule.id);
        // A new leader has yet to hear from the agents. That is no reason for alarm, nor for saying OK.
        let unheard = || self.locked_at(rule.id).any(|(id, _)| self.is_unheard(id));
        match () {
            () if rule.suspended => RuleState::Suspended,
            () if locks.replicating > 0 || self.is_evaluating(rule.id) || unheard() => RuleState::Replicating,
            () if locks.stuck + locks.unknown > 0 => RuleState::Stuck,
            () => RuleState::Ok,
        }
    }

    fn rule_trouble(&self, rule: &Rule, locks: &LockCounts) -> Option<Trouble> {
        let own =
            rule.trouble.as_ref().filter(|_| !rule.suspended && locks.stuck + locks.replicating > 0).map(Trouble::from);
        let of_location = self.locked_at(rule.id).find_map(|(id, counts)| {
            let trouble = self.obstacle(id).filter(|_| counts.pending > 0 || self.is_offline(id))?;
            Some(Trouble { reason: format!("location {}: {}", self.location_name(id), trouble.reason), ..trouble })
        });
        let without_files = || {
            let policy =
                Some(rule).filter(|_| *locks == LockCounts::default()).map(|rule| Policy::new(self, rule.clone()))?;
            let reason = policy.shortfall(self, &[], |_| String::new());
            policy.candidates.is_empty().then(|| Trouble { reason, ..Trouble::default() })
        };
        if locks.stuck > 0 { own.or(of_location) } else { of_location.or(own) }.or_else(without_files)
    }

    pub fn rule_spec(&self, rule: &Rule) -> RuleSpec {
        let Rule { copies, expression, grouping, weight, spread, prefer, locked, .. } = rule.clone();
        let lifetime_millis = rule.expires.map_or(0, |expires| expires.since(self.now).millis().max(1));
        RuleSpec {
            name: rule.name.to_wire(),
            copies,
            expression,
            grouping,
            weight,
            spread,
            prefer,
            lifetime_millis,
            locked,
        }
    }

    pub fn rule_info(&self, rule: &Rule) -> RuleInfo {
        let locks = self.lock_counts(rule.id);
        let locations =
            self.locked_at(rule.id).map(|(id, counts)| (self.location_name(id).into(), self.counts_at(id, counts)));
        let is_paused = |id| self.locations.get(&id).is_some_and(|at| at.state() == LocationState::Paused);
        let paused =
            locks.replicating > 0 && self.locked_at(rule.id).all(|(id, counts)| counts.pending == 0 || is_paused(id));
        RuleInfo {
            paused,
            id: rule.id.to_string(),
            spec: Some(self.rule_spec(rule)),
            account: rule.account.clone(),
            state: self.rule_state(rule).into(),
            trouble: self.rule_trouble(rule, &locks),
            locks: Some(locks),
            locations: locations.collect(),
            created_ms: rule.created.0,
            expires_ms: rule.expires.map_or(0, |expires| expires.0),
            evaluating: self.is_evaluating(rule.id),
            subscription: rule.subscription.clone(),
        }
    }

    pub fn get_rule(&mut self, _: &Caller, request: GetRuleRequest) -> Result<GetRuleResponse> {
        Ok(GetRuleResponse { rule: Some(self.rule_info(self.rule(&request.id)?)) })
    }

    pub fn list_rules(&mut self, _: &Caller, request: ListRulesRequest) -> Result<ListRulesResponse> {
        let mut applying = None;
        if !request.name.is_empty() {
            let name = Name::parse_trimmed(&request.name)?;
            applying =
                Some([&self.rules_above(self.parents_of(&name)?), self.index.rules_on(name.as_bytes())].concat());
        }
        let (rules, next_page_token) = page::of_table(&self.rules, request.page_size, &request.page_token, |rule| {
            let wanted = !rule.removed
                && applying.as_ref().is_none_or(|applying| applying.contains(&rule.id))
                && (request.state == 0 || request.state() == self.rule_state(rule));
            wanted.then(|| self.rule_info(rule))
        })?;
        Ok(ListRulesResponse { rules, next_page_token })
    }
}
