//! Adding, changing, retrying and removing rules.

use drover_catalog::{
    Budget, Filter,
    ids::{CollectionId, RuleId},
};
use drover_proto::{
    Fault, Result, limits,
    units::{Span, Time},
    v1::*,
};
use drover_values::Name;
use rand::{Rng, RngExt};

use super::{
    PlannedAhead, Rule, Rules, STEP_ENTRIES,
    plan::Plan,
    rule::{Group, WHOLE},
};
use crate::{
    accounts::Caller,
    base::Base,
    locations::{check_attribute_key, expression::Expression},
};

fn check_copies(copies: u32) -> Result<()> {
    limits::at_most("copies", copies as usize, limits::COPIES as usize)?;
    if copies == 0 { Err(Fault::invalid("a rule needs at least 1 copy")) } else { Ok(()) }
}

fn expiry(now: Time, lifetime_millis: u64) -> Option<Time> {
    (lifetime_millis > 0).then(|| now + Span::from_millis(lifetime_millis))
}

impl Rule {
    /// Checks a spec and makes a rule of it, not yet stored. Its name need not exist.
    pub fn new(base: &Base, caller: &Caller, spec: RuleSpec) -> Result<Self> {
        let name = Name::parse_trimmed(&spec.name)?;
        if spec.locked {
            base.accounts.check_write(caller, name.scope())?;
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
        for key in [&weight, &spread].into_iter().filter(|key| !key.is_empty()) {
            check_attribute_key(key)?;
        }
        base.locations.optional(&prefer)?;
        Ok(Self {
            name,
            account: caller.account.clone(),
            copies,
            expression,
            grouping: grouping.into(),
            weight,
            spread,
            prefer,
            locked,
            created: base.cx.now(),
            expires: expiry(base.cx.now(), lifetime_millis),
            ..Self::default()
        })
    }

    /// The rule as a request would change it.
    fn updated(&self, base: &Base, caller: &Caller, request: &UpdateRuleRequest) -> Result<Self> {
        let rule = Self {
            copies: request.copies.unwrap_or(self.copies),
            expression: request.expression.as_ref().unwrap_or(&self.expression).clone(),
            expires: request.lifetime_millis.map_or(self.expires, |millis| expiry(base.cx.now(), millis)),
            locked: request.locked.unwrap_or(self.locked),
            suspended: request.suspended.unwrap_or(self.suspended),
            ..self.clone()
        };
        check_copies(rule.copies)?;
        rule.expression.parse::<Expression>()?;
        if rule.locked && !self.locked {
            base.accounts.check_write(caller, rule.name.scope())?;
        }
        if rule.locked && self.locked && !rule.wants_the_same_as(self) {
            return Err(rule.refusal_as_locked());
        }
        Ok(rule)
    }

    fn wants_the_same_as(&self, other: &Self) -> bool {
        self.copies == other.copies && self.expression == other.expression
    }
}

impl Rules {
    pub fn duplicate_of(&self, rule: &Rule) -> Option<&Rule> {
        let mut others = self.on(&rule.name).filter(|id| *id != rule.id).filter_map(|id| self.get(id));
        others.find(|other| other.account == rule.account && other.wants_the_same_as(rule))
    }

    /// The duplicate that a put may use in place of `rule`. One that promises less is refused.
    pub fn stand_in_for(&self, rule: &Rule) -> Result<Option<RuleId>> {
        let Some(old) = self.duplicate_of(rule) else { return Ok(None) };
        let lacks = |wanted: &str, has: &str| !wanted.is_empty() && wanted != has;
        let shortfalls = [
            (rule.locked && !old.locked, "is not locked"),
            (rule.expires.is_none() && old.expires.is_some() && !old.locked, "expires"),
            (rule.grouping() != Grouping::Dataset && rule.grouping != old.grouping, "has another grouping"),
            (lacks(&rule.spread, &old.spread), "has another spread"),
            (lacks(&rule.weight, &old.weight), "has another weight"),
            (lacks(&rule.prefer, &old.prefer), "prefers another location"),
        ];
        match shortfalls.into_iter().find(|(applies, _)| *applies) {
            None => Ok(Some(old.id)),
            Some((_, how)) => Err(Fault::exists(format!(
                "rule {} has the same name, expression and copies, but {how}; update or remove it first",
                old.id
            ))),
        }
    }

    fn check_is_no_duplicate(&self, rule: &Rule) -> Result<()> {
        let Some(other) = self.duplicate_of(rule) else { return Ok(()) };
        Err(Fault::exists(format!("rule {} has the same name, account, expression and copies", other.id)))
    }

    /// Stores a rule, new or changed, with its plan's choices, and starts applying it.
    fn install(&mut self, base: &mut Base, mut rule: Rule, plan: Option<Plan>) -> RuleId {
        if !self.rules.contains(&rule.id) {
            rule.id = RuleId(base.cx.new_id());
            rule.seed = plan.as_ref().map_or_else(|| base.cx.rng.random(), |plan| plan.seed);
        }
        // A dataset may have gone since a plan was made ahead.
        let exists = |dataset: CollectionId| dataset == WHOLE || base.catalog().collections().by_id(dataset).is_some();
        for group in plan.into_iter().flat_map(|plan| plan.groups).filter(|group| exists(group.dataset)) {
            self.groups.insert(Group { rule: rule.id, ..group });
        }
        let Rule { id, name, .. } = rule.clone();
        self.rules.insert(rule);
        self.review_name(base, &name, vec![id]);
        id
    }

    /// The rule that is equal to this one, or else this one, added. If it cannot be met it will be stuck.
    pub fn ensure(&mut self, base: &mut Base, rule: Rule, expected_bytes: u64, ahead: &PlannedAhead) -> RuleId {
        if let Some(same) = self.duplicate_of(&rule) {
            return same.id;
        }
        let plan = self.plan(base, &rule, expected_bytes, ahead).ok();
        self.install(base, rule, plan)
    }

    /// Makes the duplicate of `rule` last as long, and as firmly, as that would. Returns false if it has none.
    pub fn merge_into_duplicate(&mut self, rule: &Rule) -> bool {
        let Some(id) = self.duplicate_of(rule).map(|same| same.id) else { return false };
        self.rules.update(&id, |same| {
            same.expires = same.expires.zip(rule.expires).map(|(own, other)| own.max(other));
            same.locked |= rule.locked;
        });
        true
    }

    /// The part of [`Rules::add`] that may take long. A request that is wrong is left for that to refuse.
    pub fn plan_add(&self, base: &Base, caller: &Caller, request: &AddRuleRequest, rng: &mut impl Rng) -> PlannedAhead {
        let rule = Rule::new(base, caller, request.spec.clone().unwrap_or_default());
        rule.map(|rule| self.plan_ahead(base, &rule, 0, rng)).unwrap_or_default()
    }

    pub fn add(
        &mut self,
        base: &mut Base,
        caller: &Caller,
        request: AddRuleRequest,
        ahead: &PlannedAhead,
    ) -> Result<AddRuleResponse> {
        let rule = Rule::new(base, caller, request.spec.unwrap_or_default())?;
        if let Err(missing) = base.parents_of(&rule.name) {
            if base.has_files_below(&rule.name) {
                let name = &rule.name;
                return Err(Fault::refused(format!(
                    "{name} is a directory; a rule goes on a file, dataset or container"
                )));
            }
            return Err(missing);
        }
        self.check_is_no_duplicate(&rule)?;
        let plan = self.plan(base, &rule, 0, ahead)?;
        let warnings = base.locations.expression_warnings(&rule.expression);
        let mut response = AddRuleResponse { rule: None, plan: plan.placements.clone(), warnings };
        if !request.dry_run {
            let name = rule.name.clone();
            let id = self.install(base, rule, Some(plan));
            base.cx.audit(format_args!("rule {id} on {name}"));
            response.rule = self.get(id).map(|rule| self.info(base, rule));
        }
        Ok(response)
    }

    fn own(&self, caller: &Caller, id: &str) -> Result<Rule> {
        let rule = self.named(id)?;
        caller.check_owns(&rule.account, format_args!("rule {id}"))?;
        Ok(rule.clone())
    }

    /// The part of [`Rules::update`] that may take long.
    pub fn plan_update(
        &self,
        base: &Base,
        caller: &Caller,
        request: &UpdateRuleRequest,
        rng: &mut impl Rng,
    ) -> PlannedAhead {
        let Ok(old) = self.own(caller, &request.id) else { return PlannedAhead::default() };
        match old.updated(base, caller, request) {
            Ok(rule) if !rule.wants_the_same_as(&old) => self.plan_ahead(base, &rule, 0, rng),
            _ => PlannedAhead::default(),
        }
    }

    pub fn update(
        &mut self,
        base: &mut Base,
        caller: &Caller,
        request: UpdateRuleRequest,
        ahead: &PlannedAhead,
    ) -> Result<UpdateRuleResponse> {
        let old = self.own(caller, &request.id)?;
        let rule = old.updated(base, caller, &request)?;
        let mut response = UpdateRuleResponse::default();
        let mut plan = None;
        if !rule.wants_the_same_as(&old) {
            self.check_is_no_duplicate(&rule)?;
            response.plan = plan.insert(self.plan(base, &rule, 0, ahead)?).placements.clone();
            response.warnings = base.locations.expression_warnings(&rule.expression);
        }
        if !request.dry_run {
            base.cx.audit(format_args!("rule {} on {}", rule.id, rule.name));
            if plan.is_some() || rule.suspended != old.suspended {
                self.install(base, Rule { retry: None, ..rule }, plan);
            } else {
                self.rules.insert(rule);
            }
        }
        response.rule = self.get(old.id).map(|rule| self.info(base, rule));
        Ok(response)
    }

    /// A bucket would archive a replica again, and charge for it each time, so one is sent again only when that is asked
    /// for. This does so for a rule's replicas from the name `from` on, and returns the name from which that goes on.
    pub fn resend_archived(&self, base: &mut Base, caller: &Caller, id: &str, from: &Name) -> Result<Option<Name>> {
        let id = self.own(caller, id)?.id;
        let step = base.catalog().step(Filter::Stuck(id), from.as_bytes(), None, &mut Budget::of(STEP_ENTRIES));
        for mut entry in step.entries {
            for mut content in entry.contents().to_vec().into_iter().filter(|content| content.has_good_replica()) {
                for replica in content.replicas_mut() {
                    if replica.is_archived() && replica.is_locked_by(id) {
                        replica.mark_pending();
                    }
                }
                entry.set_content(content);
            }
            base.store(&entry);
        }
        Ok(step.next)
    }

    pub fn retry(&mut self, base: &mut Base, caller: &Caller, request: RetryRuleRequest) -> Result<RetryRuleResponse> {
        let id = self.own(caller, &request.id)?.id;
        self.start_repair(base, id);
        base.cx.audit(format_args!("rule {id}"));
        Ok(RetryRuleResponse { rule: self.get(id).map(|rule| self.info(base, rule)) })
    }

    pub fn remove(
        &mut self,
        base: &mut Base,
        caller: &Caller,
        request: RemoveRuleRequest,
    ) -> Result<RemoveRuleResponse> {
        let rule = self.own(caller, &request.id)?;
        if rule.locked {
            return Err(rule.refusal_as_locked());
        }
        let info = self.info(base, &rule);
        if !request.dry_run {
            self.retire(base, rule.id);
            base.cx.audit(format_args!("rule {} on {}", rule.id, rule.name));
        }
        Ok(RemoveRuleResponse { rule: Some(info) })
    }
}
