//! Standing rules for datasets that do not exist yet.

use drover_catalog::record;
use drover_proto::{
    Fault, Result, check_label, limits,
    v1::{self, *},
};
use drover_text::quoted;
use drover_values::Name;
use regex::bytes::{Regex, RegexBuilder};

use super::{PlannedAhead, Rule, Rules};
use crate::{accounts::Caller, base::Base, context::Context, page};

/// A rule without its name.
#[derive(Clone, PartialEq, prost::Message)]
struct Template {
    #[prost(uint32, tag = "2")]
    copies: u32,
    #[prost(string, tag = "3")]
    expression: String,
    #[prost(int32, tag = "4")]
    grouping: i32,
    #[prost(string, tag = "5")]
    weight: String,
    #[prost(string, tag = "6")]
    spread: String,
    #[prost(string, tag = "7")]
    prefer: String,
    #[prost(uint64, tag = "8")]
    lifetime_millis: u64,
    #[prost(bool, tag = "9")]
    locked: bool,
}

impl Template {
    fn of(spec: RuleSpec) -> Self {
        let RuleSpec { name: _, copies, expression, grouping, weight, spread, prefer, lifetime_millis, locked } = spec;
        Self { copies, expression, grouping, weight, spread, prefer, lifetime_millis, locked }
    }

    fn spec(&self, name: bytes::Bytes) -> RuleSpec {
        let Self { copies, expression, grouping, weight, spread, prefer, lifetime_millis, locked } = self.clone();
        RuleSpec { name, copies, expression, grouping, weight, spread, prefer, lifetime_millis, locked }
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Subscription {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pattern: String,
    #[prost(message, required, tag = "3")]
    template: Template,
    #[prost(string, tag = "4")]
    pub account: String,
}

record!(Subscription, "subscriptions/", name: String);

fn matcher(pattern: &str) -> Result<Regex> {
    limits::at_most("bytes in a pattern", pattern.len(), limits::TEXT_BYTES)?;
    let wrong =
        |error: &dyn std::fmt::Display| Fault::invalid(format!("{} is not a pattern: {error}", quoted(pattern)));
    let glob = globset::Glob::new(pattern).map_err(|error| wrong(error.kind()))?;
    RegexBuilder::new(glob.regex()).dot_matches_new_line(true).build().map_err(|error| wrong(&error))
}

impl Rules {
    /// Gives a new dataset its subscriptions' rules.
    pub fn apply_subscriptions(&mut self, base: &mut Base, dataset: &Name) {
        let matches = |pattern: &str| matcher(pattern).is_ok_and(|matcher| matcher.is_match(dataset.as_bytes()));
        let matching: Vec<_> = self.subscriptions.iter().filter(|found| matches(&found.pattern)).cloned().collect();
        for Subscription { name, template, account, .. } in matching {
            let Some(owner) = base.accounts.caller(&account) else { continue };
            // Neither a right that the owner lacks nor a location that is gone may leave a dataset without its rule.
            let mut spec = template.spec(dataset.to_wire());
            spec.locked &= base.accounts.may_write(&owner, dataset.scope());
            if base.locations.find(&spec.prefer).is_none() {
                spec.prefer.clear();
            }
            match Rule::new(base, &owner, spec) {
                Ok(rule) => {
                    self.ensure(base, Rule { subscription: name, ..rule }, 0, &PlannedAhead::default());
                }
                Err(fault) => tracing::warn!(subscription = name, %dataset, "no rule was made: {fault}"),
            }
        }
    }

    pub fn add_subscription(
        &mut self,
        base: &mut Base,
        caller: &Caller,
        request: AddSubscriptionRequest,
    ) -> Result<AddSubscriptionResponse> {
        let v1::Subscription { name, pattern, rule, .. } = request.subscription.unwrap_or_default();
        check_label("subscription", &name)?;
        matcher(&pattern)?;
        if self.subscriptions.contains(&name) {
            return Err(Fault::exists(format!("there is already a subscription {name}")));
        }
        let template = Template::of(rule.unwrap_or_default());
        let trial = RuleSpec { locked: false, ..template.spec(format!("{name}:a new dataset").into()) };
        let trial = Rule::new(base, caller, trial)?;
        self.check_can_be_met(base, &trial, 0, &PlannedAhead::default())?;
        base.cx.audit(&name);
        self.subscriptions.insert(Subscription { name, pattern, template, account: caller.account.clone() });
        Ok(AddSubscriptionResponse { warnings: base.locations.expression_warnings(&trial.expression) })
    }

    pub fn list_subscriptions(&self, request: ListSubscriptionsRequest) -> Result<ListSubscriptionsResponse> {
        let show = |subscription: &Subscription| {
            let Subscription { name, pattern, template, account } = subscription.clone();
            Some(v1::Subscription { name, pattern, rule: Some(template.spec(Default::default())), account })
        };
        let page = page::of_table(&self.subscriptions, request.page_size, &request.page_token, show)?;
        Ok(ListSubscriptionsResponse { subscriptions: page.items, next_page_token: page.next_token })
    }

    pub fn remove_subscription(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        request: RemoveSubscriptionRequest,
    ) -> Result<RemoveSubscriptionResponse> {
        let name = &request.name;
        let missing = || Fault::not_found(format!("there is no subscription {}", quoted(name)));
        let subscription = self.subscriptions.get(name).ok_or_else(missing)?;
        caller.check_owns(&subscription.account, format_args!("subscription {name}"))?;
        if !request.dry_run {
            self.subscriptions.remove(name);
            cx.audit(name);
        }
        Ok(RemoveSubscriptionResponse {})
    }
}
