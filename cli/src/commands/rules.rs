//! `rule`.

use clap::{Args, Subcommand, ValueEnum};
use drover_proto::{
    Name,
    units::{Size, Span, Time},
    v1::{self, *},
};
use drover_text::{count, word};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::backups;
use crate::{
    args::{self, DryRun},
    exit::{Exit, Outcome},
    output::{self, Column, named, optional, time},
    session::Session,
    waiting::POLL,
};

#[derive(Subcommand)]
pub enum Command {
    /// Keep N copies of a name on the locations that an expression matches
    ///
    /// Example: drover rule add home:photos --copies 2 --on 'ssd\site=a' --spread rack --wait
    Add {
        #[arg(value_parser = args::name())]
        name: Name,
        #[arg(long)]
        copies: u32,
        #[command(flatten)]
        options: RuleOptions,
        /// Return once it is met
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// List rules
    ///
    /// Example: drover rule ls --state stuck
    Ls {
        /// Only the rules that apply to this name
        #[arg(value_parser = args::name())]
        name: Option<Name>,
        #[arg(long, ignore_case = true)]
        state: Option<State>,
    },
    /// Show a rule, where its copies are, and why it waits
    ///
    /// Example: drover rule show 1d1a40000003
    Show { id: String },
    /// Wait until a rule is met
    ///
    /// Example: drover rule wait 1d1a40000003 --timeout 1h
    Wait { id: String },
    /// Change a rule; old copies go only after the new ones are complete
    ///
    /// Example: drover rule update 1d1a40000003 --copies 3 --wait
    Update(Update),
    /// Try a rule's failed copies again now
    ///
    /// Example: drover rule retry 1d1a40000003
    Retry { id: String },
    /// Keep a rule's finished copies, and make no others
    ///
    /// Example: drover rule suspend 1d1a40000003
    Suspend { id: String },
    /// Let a suspended rule go on
    ///
    /// Example: drover rule resume 1d1a40000003
    Resume { id: String },
    /// Remove a rule; its copies are collected after the grace period, but never a file's last
    ///
    /// Example: drover rule rm 1d1a40000003
    Rm {
        id: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Args)]
pub struct Update {
    id: String,
    #[arg(long)]
    copies: Option<u32>,
    /// A new location expression
    #[arg(long, value_name = "EXPR")]
    on: Option<String>,
    /// From now; 0 is for ever
    #[arg(long, value_name = "DURATION")]
    lifetime: Option<Span>,
    /// Keep it from expiring, and it and its files from being removed
    #[arg(long, visible_alias = "lock", num_args = 0..=1, default_missing_value = "true", value_name = "true|false")]
    locked: Option<bool>,
    /// Undo --locked
    #[arg(long, alias = "unlocked", conflicts_with = "locked")]
    unlock: bool,
    /// Return once it is met
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    dry_run: DryRun,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum State {
    Ok = RuleState::Ok as isize,
    Replicating = RuleState::Replicating as isize,
    Stuck = RuleState::Stuck as isize,
    Suspended = RuleState::Suspended as isize,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Grouping {
    /// Each file is placed by itself
    None = v1::Grouping::None as isize,
    /// The files of a dataset stay together (the default)
    Dataset = v1::Grouping::Dataset as isize,
    /// All files stay together
    All = v1::Grouping::All as isize,
}

/// Everything about a new rule but its name and its number of copies.
#[derive(Args, Default, PartialEq)]
pub struct RuleOptions {
    /// The locations that the rule may use, such as 'tier=1&ssd'; the default is all
    #[arg(long, value_name = "EXPR", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    on: Option<String>,
    /// Which files share their locations
    #[arg(long, ignore_case = true)]
    grouping: Option<Grouping>,
    /// Choose locations in proportion to this attribute
    #[arg(long, value_name = "ATTR")]
    weight: Option<String>,
    /// Choose locations that differ in this attribute
    #[arg(long, value_name = "ATTR")]
    spread: Option<String>,
    /// Choose this location first, and make it the primary of files that leave a transient one
    #[arg(long, value_name = "LOCATION")]
    prefer: Option<String>,
    /// Remove the rule after this long, such as 30d
    #[arg(long, value_name = "DURATION")]
    lifetime: Option<Span>,
    /// Keep the rule from expiring, and it and its files from being removed
    #[arg(long)]
    locked: bool,
}

impl RuleOptions {
    pub fn is_given(&self) -> bool {
        *self != Self::default()
    }

    pub fn spec(&self, copies: u32) -> RuleSpec {
        RuleSpec {
            name: Default::default(),
            copies,
            expression: self.on.clone().unwrap_or_default(),
            grouping: self.grouping.map_or(0, |grouping| grouping as i32),
            weight: self.weight.clone().unwrap_or_default(),
            spread: self.spread.clone().unwrap_or_default(),
            prefer: self.prefer.clone().unwrap_or_default(),
            lifetime_millis: self.lifetime.map_or(0, Span::millis),
            locked: self.locked,
        }
    }
}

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

/// Reports a rule that has been added or changed, after waiting for it if `wait` is set.
async fn report(session: &mut Session, rule: Option<RuleInfo>, wait: bool) -> Outcome {
    let mut rule = rule.unwrap_or_default();
    if wait {
        let mark = backups::Mark::of_now(session).await?;
        rule = wait_for_rule(session, &rule.id).await?;
        if rule.state() == RuleState::Ok {
            mark.wait(session).await?;
        }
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

fn show_plan(session: &mut Session, plan: &[Placement]) -> Outcome {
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
    let text = format!("would move {}; nothing was changed", Size(to_move));
    session.done(json!({ "dry_run": true, "chosen": chosen, "bytes_to_move": to_move, "plan": rows }), text)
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
            Self::Add { name, copies, options, wait, dry_run: DryRun { dry_run } } => {
                let spec = Some(RuleSpec { name: name.to_wire(), ..options.spec(copies) });
                let added = client.add_rule(AddRuleRequest { spec, dry_run }).await?;
                output::warn(&added.warnings);
                if dry_run { show_plan(session, &added.plan) } else { report(session, added.rule, wait).await }
            }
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
