//! `rule`. `args` has its arguments, and `locks` lists what rules lock.

mod args;
mod locks;

use std::os::unix::ffi::OsStrExt;

use args::{Add, Update};
pub use args::{Command, RuleOptions};
use drover_proto::{
    Code, Name, Result,
    units::{Size, Span, Time},
    v1::*,
};
use drover_text::{count, printable, word};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::backups;
use crate::{
    args::DryRun,
    exit::{Exit, Outcome},
    output::{self, Column, named, optional, time},
    session::Session,
    waiting::POLL,
};

fn counts_json(counts: &LockCounts) -> Value {
    let LockCounts { ok, replicating, stuck, unknown, ok_bytes, total_bytes, arriving_bytes } = *counts;
    json!({
        "ok": ok,
        "replicating": replicating,
        "stuck": stuck,
        "unknown": unknown,
        "ok_bytes": ok_bytes,
        "arriving_bytes": arriving_bytes,
        "total_bytes": total_bytes,
    })
}

pub fn rule_json(rule: &RuleInfo) -> Value {
    let spec = rule.spec.clone().unwrap_or_default();
    let locations: Value = rule.locations.iter().map(|(name, counts)| (name.clone(), counts_json(counts))).collect();
    named(
        &spec.name,
        json!({
            "id": rule.id,
            "state": word(rule.state().as_str_name()),
            "account": rule.account,
            "copies": spec.copies,
            "expression": spec.expression,
            "grouping": word(spec.grouping().as_str_name()).to_lowercase(),
            "weight": optional(&spec.weight),
            "spread": optional(&spec.spread),
            "prefer": optional(&spec.prefer),
            "locked": spec.locked,
            "created": time(rule.created_ms),
            "expires": time(rule.expires_ms),
            "subscription": optional(&rule.subscription),
            "evaluating": rule.evaluating,
            "locks": counts_json(&rule.locks.unwrap_or_default()),
            "locations": locations,
            "trouble": output::trouble(rule.trouble.as_ref()),
        }),
    )
}

pub const COLUMNS: &[Column] = &[
    Column::text("ID", "/id"),
    Column::text("STATE", "/state"),
    Column::text("OK", "/locks/ok"),
    Column::text("TO DO", "/locks/replicating"),
    Column::text("STUCK", "/locks/stuck"),
    Column::text("UNKNOWN", "/locks/unknown"),
    Column::text("COPIES", "/copies"),
    Column::text("ON", "/expression"),
    Column::name("NAME", "/name"),
];

const FIELDS: &[Column] = &[
    Column::text("rule", "/id"),
    Column::name("name", "/name"),
    Column::text("state", "/state"),
    Column::text("because", "/trouble/reason"),
    Column::text("since", "/trouble/since"),
    Column::text("next try", "/trouble/next_try"),
    Column::text("copies", "/copies"),
    Column::text("on", "/expression"),
    Column::text("grouping", "/grouping"),
    Column::text("weight", "/weight"),
    Column::text("spread", "/spread"),
    Column::text("prefer", "/prefer"),
    Column::text("locked", "/locked"),
    Column::text("account", "/account"),
    Column::text("subscription", "/subscription"),
    Column::text("created", "/created"),
    Column::text("expires", "/expires"),
];

fn summary(rule: &RuleInfo) -> String {
    let locks = rule.locks.unwrap_or_default();
    let state = word(rule.state().as_str_name());
    let total = count(locks.ok + locks.replicating + locks.stuck + locks.unknown, "copy");
    let places = rule.locations.keys().take(10).cloned().collect::<Vec<_>>().join(", ");
    format!(
        "rule {} is {state}: {} of {total} complete{}{places}",
        rule.id,
        locks.ok,
        if places.is_empty() { "" } else { ", at " }
    )
}

/// Waits until the rule is met or the wait is given up, which it reports. Returns the rule as it last was.
async fn wait_for_rule(session: &Session, id: &str) -> anyhow::Result<RuleInfo> {
    let mut wait = session.start_wait("replicating");
    loop {
        let request = WaitRuleRequest { id: id.into(), wait_millis: POLL.as_millis() as u32 };
        let rule = session.client.wait_rule(request).await?.rule.unwrap_or_default();
        let reason = match rule.state() {
            RuleState::Ok => return Ok(rule),
            RuleState::Suspended => Some("it is suspended"),
            _ => rule.trouble.as_ref().map(|trouble| &*trouble.reason),
        };
        let locks = rule.locks.unwrap_or_default();
        if let Some(why) =
            wait.update(locks.ok_bytes + locks.arriving_bytes, locks.total_bytes, reason, stuck_for(&rule))
        {
            output::note(format_args!("rule {id} is {why}"));
            return Ok(rule);
        }
    }
}

/// For how long the rule has been stuck, if it is. A suspended rule will not go on by itself, so it counts as stuck
/// for ever.
fn stuck_for(rule: &RuleInfo) -> Option<Span> {
    if rule.state() == RuleState::Suspended {
        return Some(Span::from_millis(u64::MAX));
    }
    if rule.state() != RuleState::Stuck && !rule.paused {
        return None;
    }
    Some(rule.trouble.as_ref().map(|trouble| Time::now().since(Time(trouble.since_ms))).unwrap_or_default())
}

/// Waits for every rule that applies to a name.
pub async fn wait_for_name(session: &mut Session, name: &Name) -> anyhow::Result<Vec<RuleInfo>> {
    let request = ListRulesRequest { name: name.to_wire(), ..ListRulesRequest::default() };
    let mut rules: Vec<_> = session.client.rules(request).try_collect().await?;
    for rule in &mut rules {
        if rule.state() != RuleState::Ok {
            *rule = wait_for_rule(session, &rule.id).await?;
        }
        session.out.line(summary(rule))?;
    }
    Ok(rules)
}

/// Waits for a rule, and once it is met for the catalogue's backups.
async fn wait_until_backed_up(session: &mut Session, id: &str) -> anyhow::Result<RuleInfo> {
    let mark = backups::Mark::of_now(session).await?;
    let rule = wait_for_rule(session, id).await?;
    if rule.state() == RuleState::Ok {
        mark.wait(session).await?;
    }
    Ok(rule)
}

/// Reports a rule that has been added or changed, after waiting for it if `wait` is set.
async fn report(session: &mut Session, rule: Option<RuleInfo>, wait: bool) -> Outcome {
    let mut rule = rule.unwrap_or_default();
    if wait {
        rule = wait_until_backed_up(session, &rule.id).await?;
    }
    session.out.result(&rule_json(&rule), summary(&rule))?;
    Ok(if wait && rule.state() != RuleState::Ok { Exit::Failed } else { Exit::Done })
}

fn placement_json(placement: &Placement) -> Value {
    json!({
        "location": placement.location,
        "chosen": placement.reason.is_empty(),
        "files": placement.files,
        "bytes": placement.bytes,
        "bytes_to_move": placement.bytes_to_move,
        "reason": optional(&placement.reason),
    })
}

/// Prints a plan for a person, and returns it as JSON.
fn print_plan(session: &mut Session, plan: &[Placement]) -> anyhow::Result<Value> {
    const COLUMNS: &[Column] = &[
        Column::text("LOCATION", "/location"),
        Column::text("FILES", "/files"),
        Column::bytes("SIZE", "/bytes"),
        Column::bytes("TO MOVE", "/bytes_to_move"),
        Column::text("NOT CHOSEN BECAUSE IT", "/reason"),
    ];
    let rows: Vec<_> = plan.iter().map(placement_json).collect();
    session.out.table(&rows, COLUMNS)?;
    let to_move: u64 = plan.iter().map(|placement| placement.bytes_to_move).sum();
    let chosen: Value =
        plan.iter().filter(|placement| placement.reason.is_empty()).map(|placement| &*placement.location).collect();
    session.out.line(format_args!("would move {}; nothing was changed", Size(to_move)))?;
    Ok(json!({ "dry_run": true, "chosen": chosen, "bytes_to_move": to_move, "plan": rows }))
}

fn show_plan(session: &mut Session, plan: &[Placement]) -> Outcome {
    let value = print_plan(session, plan)?;
    session.out.document(&value)?;
    Ok(Exit::Done)
}

fn show(session: &mut Session, rule: &RuleInfo) -> Outcome {
    const LOCATION_COLUMNS: &[Column] = &[
        Column::text("LOCATION", "/name"),
        Column::text("OK", "/ok"),
        Column::text("TO DO", "/replicating"),
        Column::text("STUCK", "/stuck"),
        Column::text("UNKNOWN", "/unknown"),
        Column::bytes("SIZE", "/total_bytes"),
    ];
    session.out.record(&rule_json(rule), FIELDS)?;
    session.out.line("")?;
    let rows: Vec<_> =
        rule.locations.iter().map(|(name, counts)| named(name.as_bytes(), counts_json(counts))).collect();
    session.out.table(&rows, LOCATION_COLUMNS)?;
    Ok(Exit::Done)
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let client = session.client.clone();
        match self {
            Self::Add(add) => add.run(session).await,
            Self::Locks { name } => locks::list(session, name.as_bytes()).await,
            Self::Ls { name, state } => {
                let request = ListRulesRequest {
                    name: name.unwrap_or_default().to_wire(),
                    state: state.map_or(0, |state| state as i32),
                    ..Default::default()
                };
                session.list(client.rules(request), rule_json, COLUMNS).await
            }
            Self::Show { id } => show(session, &client.get_rule(GetRuleRequest { id }).await?.rule.unwrap_or_default()),
            Self::Wait { id } => report(session, Some(RuleInfo { id, ..RuleInfo::default() }), true).await,
            Self::Update(update) => update.run(session).await,
            Self::Retry { id } => report(session, client.retry_rule(RetryRuleRequest { id }).await?.rule, false).await,
            Self::Suspend { id } => set_suspended(session, id, true).await,
            Self::Resume { id } => set_suspended(session, id, false).await,
            Self::Rm { id, dry_run: DryRun { dry_run } } => {
                client.remove_rule(RemoveRuleRequest { id: id.clone(), dry_run }).await?;
                session.removed("rule", &id, dry_run)
            }
        }
    }
}

impl Add {
    async fn add_to(&self, session: &Session, name: &Name) -> Result<AddRuleResponse> {
        let spec = Some(RuleSpec { name: name.to_wire(), ..self.options.spec(self.copies) });
        let added = session.client.add_rule(AddRuleRequest { spec, dry_run: self.dry_run.dry_run }).await?;
        output::warn(&added.warnings);
        Ok(added)
    }

    async fn run(self, session: &mut Session) -> Outcome {
        let [name] = &self.names[..] else { return self.add_to_each(session).await };
        let added = self.add_to(session, name).await?;
        if self.dry_run.dry_run {
            show_plan(session, &added.plan)
        } else {
            report(session, added.rule, self.wait).await
        }
    }

    /// A name that is refused does not stop the others.
    async fn add_to_each(self, session: &mut Session) -> Outcome {
        let mut rows = Vec::new();
        let mut rules = Vec::new();
        for name in &self.names {
            match self.add_to(session, name).await {
                Ok(added) if self.dry_run.dry_run => {
                    session.out.line(format_args!("for {name}:"))?;
                    rows.push(named(name.as_bytes(), print_plan(session, &added.plan)?));
                }
                Ok(added) => rules.push((name, added.rule.unwrap_or_default())),
                Err(fault) if fault.is_transient() || fault.code == Code::Unauthenticated => return Err(fault.into()),
                Err(fault) => output::note(format_args!("skipped {name}: {}", printable(&fault.message))),
            }
        }
        let mut are_met = true;
        for (name, mut rule) in rules {
            if self.wait {
                rule = wait_until_backed_up(session, &rule.id).await?;
                are_met &= rule.state() == RuleState::Ok;
            }
            session.out.line(format_args!("{name}: {}", summary(&rule)))?;
            rows.push(rule_json(&rule));
        }
        let exit = match rows.len() {
            added if added == 0 || !are_met => Exit::Failed,
            added if added < self.names.len() => Exit::Partly,
            _ => Exit::Done,
        };
        session.out.document(&rows.into())?;
        Ok(exit)
    }
}

impl Update {
    async fn run(self, session: &mut Session) -> Outcome {
        let DryRun { dry_run } = self.dry_run;
        let request = UpdateRuleRequest {
            id: self.id,
            copies: self.copies,
            expression: self.on,
            lifetime_millis: self.lifetime.map(Span::millis),
            locked: if self.unlock { Some(false) } else { self.locked },
            suspended: None,
            dry_run,
        };
        let updated = session.client.update_rule(request).await?;
        output::warn(&updated.warnings);
        if dry_run { show_plan(session, &updated.plan) } else { report(session, updated.rule, self.wait).await }
    }
}

async fn set_suspended(session: &mut Session, id: String, suspended: bool) -> Outcome {
    let request = UpdateRuleRequest { id, suspended: Some(suspended), ..Default::default() };
    let updated = session.client.update_rule(request).await?;
    report(session, updated.rule, false).await
}
