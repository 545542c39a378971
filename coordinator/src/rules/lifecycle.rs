//! Adding, changing, repairing and removing rules.

use drover_proto::{
    Fault, Name, Result, limits,
    units::{Span, Time},
    v1::*,
};
use drover_text::suggestion;

use super::{Rule, expression::Expression, plan::Plan};
use crate::{
    accounts::Caller,
    files::{File, Replica},
    locations::check_attribute_key,
    state::{self, State, ids::*},
};

fn check_copies(copies: u32) -> Result<()> {
    limits::at_most("copies", copies as usize, limits::COPIES as usize)?;
    if copies == 0 { Err(Fault::invalid("a rule needs at least 1 copy")) } else { Ok(()) }
}

impl State {
    /// Checks a spec and makes a rule of it, not yet stored. Its name need not exist.
    pub fn new_rule(&self, caller: &Caller, spec: RuleSpec) -> Result<Rule> {
        let name = Name::parse_trimmed(&spec.name)?;
        if spec.locked {
            self.check_write(caller, name.scope())?;
        }
        check_copies(spec.copies)?;
        let grouping = match Grouping::try_from(spec.grouping) {
            Ok(Grouping::Unspecified) => Grouping::Dataset,
            Ok(grouping) => grouping,
            Err(_) => return Err(Fault::invalid("the grouping is unknown")),
        };
        let RuleSpec { copies, expression, weight, spread, prefer, lifetime_millis, locked, .. } = spec;
        let expression = if expression.is_empty() { "*".into() } else { expression };
        expression.parse::<Expression>()?;
        [&weight, &spread].into_iter().filter(|key| !key.is_empty()).try_for_each(|key| check_attribute_key(key))?;
        self.optional_location(&prefer)?;
        Ok(Rule {
            id: RuleId(self.cluster.next_id),
            name,
            account: caller.account.clone(),
            copies,
            expression,
            grouping: grouping.into(),
            weight,
            spread,
            prefer,
            locked,
            created: self.now,
            expires: self.expiry(lifetime_millis),
            ..Rule::default()
        })
    }

    fn expiry(&self, lifetime_millis: u64) -> Option<Time> {
        (lifetime_millis > 0).then(|| self.now + Span::from_millis(lifetime_millis))
    }

    /// A warning for each name or key in a valid expression that no location has.
    pub fn expression_warnings(&self, expression: &str) -> Vec<String> {
        let known =
            || self.locations.values().flat_map(|at| at.attributes.keys().chain([&at.name])).map(String::as_str);
        let Ok(expression) = expression.parse::<Expression>() else { return Vec::new() };
        let unknown = expression.keys().into_iter().filter(|key| !known().any(|word| word == *key)).take(10);
        unknown.map(|key| format!("no location has the name or attribute {key}{}", suggestion(key, known()))).collect()
    }

    pub fn duplicate_of(&self, rule: &Rule) -> Option<RuleId> {
        let key = |rule: &Rule| (rule.account.clone(), rule.expression.clone(), rule.copies);
        self.index
            .rules_on(rule.name.as_bytes())
            .iter()
            .copied()
            .find(|id| *id != rule.id && key(&self.rules[id]) == key(rule))
    }

    /// The duplicate that a put may use in place of `rule`. One that promises less is refused.
    pub fn stand_in_for(&self, rule: &Rule) -> Result<Option<RuleId>> {
        let Some(old) = self.duplicate_of(rule).map(|id| &self.rules[&id]) else { return Ok(None) };
        let lacks = |wanted: &str, has: &str| !wanted.is_empty() && wanted != has;
        let shortfalls = [
            (rule.locked && !old.locked, "is not locked"),
            (rule.expires.is_none() && old.expires.is_some() && !old.locked, "expires"),
            (rule.grouping() != Grouping::Dataset && rule.grouping != old.grouping, "has another grouping"),
            (lacks(&rule.spread, &old.spread), "has another spread"),
            (lacks(&rule.weight, &old.weight), "has another weight"),
            (lacks(&rule.prefer, &old.prefer), "prefers another location"),
        ];
        shortfalls.into_iter().find(|(is, _)| *is).map_or(Ok(Some(old.id)), |(_, how)| {
            Err(Fault::exists(format!(
                "rule {} has the same name, expression and copies, but {how}; update or remove it first",
                old.id
            )))
        })
    }

    /// Plans a rule that is no duplicate.
    fn plan_checked(&mut self, rule: &Rule) -> Result<(Plan, Vec<String>)> {
        if let Some(id) = self.duplicate_of(rule) {
            return Err(Fault::exists(format!("rule {id} has the same name, account, expression and copies")));
        }
        Ok((self.plan_rule(rule, 0)?, self.expression_warnings(&rule.expression)))
    }

    /// Stores a rule, new or changed, with its plan's choices, and starts applying it.
    fn install(&mut self, rule: Rule, plan: Option<Plan>) -> RuleId {
        let (id, name) = (rule.id, rule.name.clone());
        if !self.rules.contains_key(&id) {
            self.index.rules_on.entry(name.clone()).or_default().push(id);
        }
        self.rules.insert(rule);
        for group in plan.into_iter().flat_map(|plan| plan.groups) {
            self.groups.insert(super::Group { rule: id, ..group });
        }
        self.review_name(&name, vec![id]);
        id
    }

    /// The rule that is equal to this one, or else this one, added. If it cannot be met it will be stuck.
    pub fn ensure_rule(&mut self, mut rule: Rule, expected_bytes: u64) -> RuleId {
        rule.id = RuleId(self.new_id());
        self.duplicate_of(&rule).unwrap_or_else(|| {
            let plan = self.plan_rule(&rule, expected_bytes).ok();
            self.install(rule, plan)
        })
    }

    pub fn add_rule(&mut self, caller: &Caller, request: AddRuleRequest) -> Result<AddRuleResponse> {
        let mut rule = self.new_rule(caller, request.spec.unwrap_or_default())?;
        if self.parents_of(&rule.name).is_err() && self.has_files_below(&rule.name) {
            return Err(Fault::refused(format!(
                "{} is a directory; a rule goes on a file, dataset or container",
                rule.name
            )));
        }
        self.parents_of(&rule.name)?;
        let (plan, warnings) = self.plan_checked(&rule)?;
        let mut response = AddRuleResponse { rule: None, plan: plan.placements.clone(), warnings };
        if !request.dry_run {
            rule.id = RuleId(self.new_id());
            self.audit(format_args!("rule {} on {}", rule.id, rule.name));
            let id = self.install(rule, Some(plan));
            response.rule = Some(self.rule_info(&self.rules[&id]));
        }
        Ok(response)
    }

    pub fn rule(&self, id: &str) -> Result<&Rule> {
        let rule = self.rules.get(&id.parse()?).filter(|rule| !rule.removed);
        rule.ok_or_else(|| Fault::not_found(format!("there is no rule {id}; `drover rule ls` lists them")))
    }

    fn own_rule(&self, caller: &Caller, id: &str) -> Result<Rule> {
        let rule = self.rule(id)?;
        caller.check_owns(&rule.account, format_args!("rule {id}"))?;
        Ok(rule.clone())
    }

    pub fn update_rule(&mut self, caller: &Caller, request: UpdateRuleRequest) -> Result<UpdateRuleResponse> {
        let old = self.own_rule(caller, &request.id)?;
        let rule = Rule {
            copies: request.copies.unwrap_or(old.copies),
            expression: request.expression.unwrap_or_else(|| old.expression.clone()),
            expires: request.lifetime_millis.map_or(old.expires, |millis| self.expiry(millis)),
            locked: request.locked.unwrap_or(old.locked),
            suspended: request.suspended.unwrap_or(old.suspended),
            ..old.clone()
        };
        check_copies(rule.copies)?;
        rule.expression.parse::<Expression>()?;
        if rule.locked && !old.locked {
            self.check_write(caller, rule.name.scope())?;
        }
        let (mut response, mut plan) = (UpdateRuleResponse::default(), None);
        if (rule.copies, &rule.expression) != (old.copies, &old.expression) {
            if rule.locked && old.locked {
                return Err(locked(&rule));
            }
            let (new_plan, warnings) = self.plan_checked(&rule)?;
            (response.plan, response.warnings) = (new_plan.placements.clone(), warnings);
            plan = Some(new_plan);
        }
        if !request.dry_run {
            self.audit(format_args!("rule {} on {}", rule.id, rule.name));
            if plan.is_some() || rule.suspended != old.suspended {
                self.install(Rule { trouble: None, ..rule }, plan);
            } else {
                self.rules.insert(rule);
            }
        }
        response.rule = Some(self.rule_info(&self.rules[&old.id]));
        Ok(response)
    }

    pub fn retry_rule(&mut self, caller: &Caller, request: RetryRuleRequest) -> Result<RetryRuleResponse> {
        let id = self.own_rule(caller, &request.id)?.id;
        self.resend_archived(id);
        self.start_repair(id);
        self.audit(format_args!("rule {id}"));
        Ok(RetryRuleResponse { rule: Some(self.rule_info(&self.rules[&id])) })
    }

    /// A bucket would archive a copy again, and charge for it each time, so this is done only when it is asked for.
    fn resend_archived(&mut self, id: RuleId) {
        let stuck = self.index.tallies.get(&id).into_iter().flat_map(|tally| &tally.stuck);
        let is_archived = |copy: &Replica| copy.archived && copy.locks.contains(&id);
        let can_resend = |(_, file): &(&Name, &File)| file.has_good_copy() && file.copies.iter().any(is_archived);
        let names: Vec<_> = self.catalogue.each(stuck).filter(can_resend).map(|(name, _)| name.clone()).collect();
        for name in names {
            let Some(mut file) = self.catalogue.get(name.as_bytes()).cloned() else { continue };
            for copy in file.copies.iter_mut().filter(|copy| is_archived(copy)) {
                copy.mark_pending();
            }
            self.store_file(&name, Some(file));
        }
    }

    pub fn remove_rule(&mut self, caller: &Caller, request: RemoveRuleRequest) -> Result<RemoveRuleResponse> {
        let rule = self.own_rule(caller, &request.id)?;
        if rule.locked {
            return Err(locked(&rule));
        }
        let info = self.rule_info(&rule);
        if !request.dry_run {
            self.retire_rule(rule.id);
            self.audit(format_args!("rule {} on {}", rule.id, rule.name));
        }
        Ok(RemoveRuleResponse { rule: Some(info) })
    }

    /// Refuses to take files from under one of `rules` that is locked. One in a scope that the caller may not write
    /// to does not count, or anybody could pin the files of others.
    pub fn check_unlocked(&self, caller: &Caller, rules: impl IntoIterator<Item = RuleId>) -> Result<()> {
        let binds = |rule: &&Rule| rule.locked && self.check_write(caller, rule.name.scope()).is_ok();
        rules.into_iter().filter_map(|id| self.rules.get(&id)).find(binds).map_or(Ok(()), |rule| Err(locked(rule)))
    }

    fn retire_rule(&mut self, id: RuleId) {
        let Some(rule) = self.rules.edit(&id) else { return };
        rule.removed = true;
        let name = rule.name.clone();
        let others = self.index.rules_on.entry(name.clone()).or_default();
        others.retain(|other| *other != id);
        if others.is_empty() {
            self.index.rules_on.remove(&name);
        }
        self.live.departing.insert(id);
        if self.index.tallies.contains_key(&id) {
            self.review_name(&name, vec![id]);
        }
    }

    pub fn retire_rules_on(&mut self, name: &Name) {
        for id in self.index.rules_on(name.as_bytes()).to_vec() {
            self.retire_rule(id);
        }
    }

    /// Deletes the records of removed rules that have no lock left.
    pub fn forget_departed_rules(&mut self) {
        let gone: Vec<_> =
            self.live.departing.iter().filter(|id| !self.index.tallies.contains_key(id)).copied().collect();
        for id in gone {
            self.live.departing.remove(&id);
            self.rules.remove(&id);
            let groups = self.groups.range((id, CollectionId(0))..=(id, CollectionId(u64::MAX)));
            for key in groups.map(|(key, _)| *key).collect::<Vec<_>>() {
                self.groups.remove(&key);
            }
        }
    }

    pub fn forget_orphaned_groups(&mut self) {
        self.groups
            .remove_where(|group| group.dataset != super::WHOLE && !self.index.members.contains_key(&group.dataset));
    }

    /// Records why a rule is held up. Only the first trouble starts the clock.
    pub fn note_trouble(&mut self, id: RuleId, reason: String) {
        let first =
            state::Trouble { since: self.now, next_try: self.now + self.settings.backoff(0), ..Default::default() };
        if self.rules[&id].trouble.as_ref().is_none_or(|trouble| trouble.reason != reason)
            && let Some(rule) = self.rules.edit(&id)
        {
            rule.trouble.get_or_insert(first).reason = reason;
        }
    }

    /// Expires rules, repairs the stuck ones whose time has come, and clears trouble that is over.
    pub fn tend_rules(&mut self) {
        let now = self.now;
        for id in self.rules.keys_where(|rule| !rule.removed && !rule.locked && self.has_expired(rule)) {
            tracing::info!(rule = %id, "the rule has expired");
            self.retire_rule(id);
        }
        for id in self.rules.keys_where(|rule| !rule.removed && !rule.suspended && rule.trouble.is_some()) {
            let locks = self.lock_counts(id);
            let due = self.rules[&id].trouble.as_ref().is_some_and(|trouble| self.is_time_to_retry(trouble.next_try));
            let stuck = self.index.tallies.get(&id).is_some_and(|tally| !tally.stuck.is_empty());
            if stuck && due {
                if let Some(trouble) = self.rules.edit(&id).and_then(|rule| rule.trouble.as_mut()) {
                    trouble.attempts += 1;
                    trouble.next_try = now + self.settings.backoff(trouble.attempts);
                }
                self.start_repair(id);
            } else if !stuck
                && locks.replicating + locks.unknown == 0
                && let Some(rule) = self.rules.edit(&id)
            {
                rule.trouble = None;
            }
        }
    }

    /// Something has improved, such as a quota or a location, so stuck rules need not wait for their turn.
    pub fn repair_stuck_rules(&mut self) {
        let stuck = |rule: &Rule| self.index.tallies.get(&rule.id).is_some_and(|tally| !tally.stuck.is_empty());
        for id in self.rules.keys_where(|rule| !rule.removed && !rule.suspended && stuck(rule)) {
            self.start_repair(id);
        }
    }
}

fn locked(Rule { id, name, .. }: &Rule) -> Fault {
    Fault::refused(format!("rule {id} on {name} is locked; `drover rule update {id} --unlock` frees it"))
}
