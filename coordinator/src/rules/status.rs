//! What rules look like from outside: their counts, their state, and why they wait.

use drover_catalog::{
    StateCounts,
    ids::{LocationId, RuleId},
};
use drover_proto::{Result, v1::*};
use drover_values::Name;

use super::{Rule, Rules, placement::Policy};
use crate::{
    base::Base,
    page,
    retry::trouble,
    scheduler::{Kind, Place},
};

/// What the tasks at a location have fetched of `pending_bytes`. Tasks know no rules, so each rule gets its share.
fn arriving_bytes(base: &Base, location: LocationId, pending_bytes: u64) -> u64 {
    if pending_bytes == 0 {
        return 0;
    }
    let tasks = base.tasks.at(Place::Location(location), Kind::Dedup);
    let done: u64 = tasks.map(|task| base.tasks.done_bytes(task.id).min(task.summary.bytes)).sum();
    let all_pending = base.catalog().totals().replicas_at(location).pending.bytes.max(pending_bytes);
    (u128::from(done.min(all_pending)) * u128::from(pending_bytes) / u128::from(all_pending)) as u64
}

/// A lock at a location that does not answer, or is unconfirmed, is unknown, whatever the catalogue says of its replica.
fn counts_at(base: &Base, location: LocationId, locks: StateCounts) -> LockCounts {
    let mut counts = LockCounts { total_bytes: locks.all().bytes, ..LockCounts::default() };
    if base.locations.is_online(location) && !base.locations.is_unconfirmed(location) {
        counts.ok = locks.complete.count;
        counts.ok_bytes = locks.complete.bytes;
        counts.replicating = locks.pending.count;
        counts.arriving_bytes = arriving_bytes(base, location, locks.pending.bytes);
        counts.stuck = locks.failed.count;
    } else {
        counts.unknown = locks.all().count;
    }
    counts
}

fn rule_trouble(base: &Base, rule: &Rule, counts: &LockCounts) -> Option<Trouble> {
    if *counts == LockCounts::default() {
        let policy = Policy::new(base, rule.clone());
        return policy
            .candidates
            .is_empty()
            .then(|| trouble(policy.shortfall(&base.locations, &[], |_| String::new())));
    }
    let is_unfinished = !rule.suspended && counts.stuck + counts.replicating > 0;
    let own = if is_unfinished { rule.retry.as_ref().map(Trouble::from) } else { None };
    let locks = base.catalog().totals().locks(rule.id);
    let mut affected = locks.into_iter().filter(|(id, locks)| {
        locks.pending.count > 0 || base.locations.is_offline(*id) || base.locations.is_unconfirmed(*id)
    });
    let of_location = affected.find_map(|(id, _)| {
        let obstacle = base.locations.obstacle(id)?;
        Some(Trouble { reason: format!("location {}: {}", base.locations.name_of(id), obstacle.reason), ..obstacle })
    });
    if counts.stuck > 0 { own.or(of_location) } else { of_location.or(own) }
}

impl Rules {
    pub(super) fn lock_counts(&self, base: &Base, rule: RuleId) -> LockCounts {
        let unmet = base.catalog().totals().unmet(rule);
        let mut sum = LockCounts { stuck: unmet.count, total_bytes: unmet.bytes, ..LockCounts::default() };
        for (location, locks) in base.catalog().totals().locks(rule) {
            let counts = counts_at(base, location, locks);
            sum.ok += counts.ok;
            sum.replicating += counts.replicating;
            sum.stuck += counts.stuck;
            sum.unknown += counts.unknown;
            sum.ok_bytes += counts.ok_bytes;
            sum.arriving_bytes += counts.arriving_bytes;
            sum.total_bytes += counts.total_bytes;
        }
        sum
    }

    pub fn state(&self, base: &Base, rule: &Rule) -> RuleState {
        if rule.suspended {
            return RuleState::Suspended;
        }
        let counts = self.lock_counts(base, rule.id);
        // The leader has yet to hear from an agent, or to confirm its copies. That is no reason for alarm, nor for saying OK.
        let locations = &base.locations;
        let will_be_known =
            |id: &LocationId| locations.is_unheard(*id) || (locations.is_online(*id) && locations.is_unconfirmed(*id));
        let is_awaited = counts.unknown > 0 && base.catalog().totals().locks(rule.id).keys().any(will_be_known);
        if counts.replicating > 0 || is_awaited || self.is_evaluating(base.catalog(), rule.id) {
            RuleState::Replicating
        } else if counts.stuck + counts.unknown > 0 {
            RuleState::Stuck
        } else {
            RuleState::Ok
        }
    }

    pub fn info(&self, base: &Base, rule: &Rule) -> RuleInfo {
        let counts = self.lock_counts(base, rule.id);
        let locks = base.catalog().totals().locks(rule.id);
        let paused = counts.replicating > 0
            && locks.iter().all(|(location, locks)| locks.pending.count == 0 || base.locations.is_paused(*location));
        let by_name = |(id, locks)| (base.locations.name_of(id).into(), counts_at(base, id, locks));
        RuleInfo {
            paused,
            id: rule.id.to_string(),
            spec: Some(rule.spec(base.cx.now())),
            account: rule.account.clone(),
            state: self.state(base, rule).into(),
            trouble: rule_trouble(base, rule, &counts),
            locks: Some(counts),
            locations: locks.into_iter().map(by_name).collect(),
            created_ms: rule.created.0,
            expires_ms: rule.expires.map_or(0, |expires| expires.0),
            evaluating: self.is_evaluating(base.catalog(), rule.id),
            subscription: rule.subscription.clone(),
        }
    }

    /// By the id that a user has typed.
    pub fn info_of(&self, base: &Base, id: &str) -> Result<RuleInfo> {
        Ok(self.info(base, self.named(id)?))
    }

    pub fn list(&self, base: &Base, request: ListRulesRequest) -> Result<ListRulesResponse> {
        let after = page::key_after::<RuleId>(&request.page_token)?;
        let rules: Box<dyn Iterator<Item = &Rule>> = if request.name.is_empty() {
            Box::new(self.rules.after(after))
        } else {
            let name = Name::parse_trimmed(&request.name)?;
            let mut applying = self.above(base.catalog(), &base.parents_of(&name)?);
            applying.extend(self.on(&name));
            applying.sort_unstable();
            Box::new(applying.into_iter().filter(move |id| Some(*id) > after).filter_map(|id| self.get(id)))
        };
        let is_wanted =
            |rule: &&Rule| rule.is_shown() && (request.state == 0 || request.state() == self.state(base, rule));
        let rows = rules.filter(is_wanted).map(|rule| (rule.id.to_string(), self.info(base, rule)));
        let page = page::take(request.page_size, rows)?;
        Ok(ListRulesResponse { rules: page.items, next_page_token: page.next_token })
    }
}
