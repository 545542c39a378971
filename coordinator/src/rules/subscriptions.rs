//! Standing rules for datasets that do not exist yet.

use drover_proto::{
    Fault, Name, Result, check_label, limits,
    v1::{self, *},
};
use drover_text::quoted;
use regex::bytes::{Regex, RegexBuilder};

use crate::{
    accounts::Caller,
    page,
    state::{State, table::record},
};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Subscription {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub pattern: String,
    #[prost(message, required, tag = "3")]
    pub rule: RuleSpec,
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

impl State {
    /// Gives a new dataset its subscriptions' rules.
    pub fn apply_subscriptions(&mut self, dataset: &Name) {
        let matches = |pattern: &str| matcher(pattern).is_ok_and(|matcher| matcher.is_match(dataset.as_bytes()));
        for name in self.subscriptions.keys_where(|subscription| matches(&subscription.pattern)) {
            let Subscription { rule, account, .. } = self.subscriptions[&name].clone();
            let Some(owner) = self.caller(&account) else { continue };
            // Neither a right that the owner lacks nor a location that is gone may leave a dataset without its rule.
            let locked = rule.locked && self.check_write(&owner, dataset.scope()).is_ok();
            let prefer = if self.location(&rule.prefer).is_ok() { rule.prefer.clone() } else { String::new() };
            match self.new_rule(&owner, RuleSpec { name: dataset.to_wire(), locked, prefer, ..rule }) {
                Ok(rule) => drop(self.ensure_rule(super::Rule { subscription: name, ..rule }, 0)),
                Err(fault) => tracing::warn!(subscription = name, %dataset, "no rule was made: {fault}"),
            }
        }
    }

    pub fn add_subscription(
        &mut self,
        caller: &Caller,
        request: AddSubscriptionRequest,
    ) -> Result<AddSubscriptionResponse> {
        let v1::Subscription { name, pattern, rule, .. } = request.subscription.unwrap_or_default();
        check_label("subscription", &name)?;
        matcher(&pattern)?;
        if self.subscriptions.contains_key(&name) {
            return Err(Fault::exists(format!("there is already a subscription {name}")));
        }
        let rule = RuleSpec { name: Default::default(), ..rule.unwrap_or_default() };
        let trial = RuleSpec { name: format!("{name}:a new dataset").into(), locked: false, ..rule.clone() };
        let trial = self.new_rule(caller, trial)?;
        self.plan_rule(&trial, 0)?;
        self.audit(&name);
        self.subscriptions.insert(Subscription { name, pattern, rule, account: caller.account.clone() });
        Ok(AddSubscriptionResponse { warnings: self.expression_warnings(&trial.expression) })
    }

    pub fn list_subscriptions(
        &mut self,
        _: &Caller,
        request: ListSubscriptionsRequest,
    ) -> Result<ListSubscriptionsResponse> {
        let (subscriptions, next_page_token) =
            page::of_table(&self.subscriptions, request.page_size, &request.page_token, |found| {
                let Subscription { name, pattern, rule, account } = found.clone();
                Some(v1::Subscription { name, pattern, rule: Some(rule), account })
            })?;
        Ok(ListSubscriptionsResponse { subscriptions, next_page_token })
    }

    pub fn remove_subscription(
        &mut self,
        caller: &Caller,
        request: RemoveSubscriptionRequest,
    ) -> Result<RemoveSubscriptionResponse> {
        let name = &request.name;
        let found = self
            .subscriptions
            .get(name)
            .ok_or_else(|| Fault::not_found(format!("there is no subscription {}", quoted(name))))?;
        caller.check_owns(&found.account, format_args!("subscription {name}"))?;
        if !request.dry_run {
            self.subscriptions.remove(name);
            self.audit(name);
        }
        Ok(RemoveSubscriptionResponse {})
    }
}
