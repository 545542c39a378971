//! `rule`.

use clap::{Args, Subcommand, ValueEnum};
use drover_proto::{
    Name,
    units::{Span, Time},
    v1::{self, *},
};
use drover_text::{count, word};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::{DryRun, Outcome, Session};
use crate::{
    Exit, args,
    output::{self, As, Column, named, optional, time},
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
        shape: Shape,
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
pub struct Shape {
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

impl Shape {
    pub fn is_given(&self) -> bool {
        *self != Self::default()
    }

    pub fn spec(&self, copies: u32) -> RuleSpec {
        let [expression, weight, spread, prefer] =
            [&self.on, &self.weight, &self.spread, &self.prefer].map(|text| text.clone().unwrap_or_default());
        let (grouping, lifetime_millis) =
            (self.grouping.map_or(0, |grouping| grouping as i32), self.lifetime.map_or(0, Span::millis));
        RuleSpec {
            name: Default::default(),
            copies,
            expression,
            grouping,
            weight,
            spread,
            prefer,
            lifetime_millis,
            locked: self.locked,
        }
    }
}

fn counts_json(counts: &LockCounts) -> Value {
    let LockCounts { ok, replicating, stuck, unknown, ok_bytes, total_bytes } = *counts;
    json!({ "ok": ok, "replicating": replicating, "stuck": stuck, "unknown": unknown, "ok_bytes": ok_bytes, "total_bytes": total_bytes })
}

pub fn rule_json(rule: &RuleInfo) -> Value {
    let spec = rule.spec.clone().unwrap_or_default();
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
            "locations": rule.locations.iter().map(|(name, counts)| (name.clone(), counts_json(counts))).collect::<Value>(),
            "trouble": output::trouble(rule.trouble.as_ref()),
        }),
    )
}

pub const COLUMNS: &[Column] = &[
    ("ID", "/id", As::Text),
    ("STATE", "/state", As::Text),
    ("OK", "/locks/ok", As::Text),
    ("TO DO", "/locks/replicating", As::Text),
    ("STUCK", "/locks/stuck", As::Text),
    ("UNKNOWN", "/locks/unknown", As::Text),
    ("COPIES", "/copies", As::Text),
    ("ON", "/expression", As::Text),
    ("NAME", "/name", As::Name),
];

const FIELDS: &[Column] = &[
    ("rule", "/id", As::Text),
    ("name", "/name", As::Name),
    ("state", "/state", As::Text),
    ("because", "/trouble/reason", As::Text),
    ("since", "/trouble/since", As::Text),
    ("next try", "/trouble/next_try", As::Text),
    ("copies", "/copies", As::Text),
    ("on", "/expression", As::Text),
    ("grouping", "/grouping", As::Text),
    ("weight", "/weight", As::Text),
    ("spread", "/spread", As::Text),
    ("prefer", "/prefer", As::Text),
    ("locked", "/locked", As::Text),
    ("account", "/account", As::Text),
    ("subscription", "/subscription", As::Text),
    ("created", "/created", As::Text),
    ("expires", "/expires", As::Text),
];

fn summary(rule: &RuleInfo) -> String {
    let (locks, state) = (rule.locks.unwrap_or_default(), word(rule.state().as_str_name()));
    let total = count(locks.ok + locks.replicating + locks.stuck + locks.unknown, "copy");
    let places = rule.locations.keys().take(10).cloned().collect::<Vec<_>>().join(", ");
    format!(
        "rule {} is {state}: {} of {total} complete{}{places}",
        rule.id,
        locks.ok,
        if places.is_empty() { "" } else { ", at " }
    )
}

/// Returns the rule as it last was. If that is not OK, it has said why.
async fn wait(session: &mut Session, id: &str) -> anyhow::Result<RuleInfo> {
    let mut wait = session.wait("replicating");
    loop {
        let request = WaitRuleRequest { id: id.into(), wait_millis: POLL.as_millis() as u32 };
        let rule = session.client.wait_rule(request).await?.rule.unwrap_or_default();
        let (locks, trouble) = (rule.locks.unwrap_or_default(), rule.trouble.as_ref());
        let (reason, age) = match rule.state() {
            RuleState::Ok => return Ok(rule),
            RuleState::Suspended => (Some("it is suspended"), Some(Span::from_millis(u64::MAX))),
            state => {
                let age = trouble.map(|trouble| Time::now().since(Time(trouble.since_ms))).unwrap_or_default();
                (trouble.map(|trouble| &*trouble.reason), (state == RuleState::Stuck || rule.paused).then_some(age))
            }
        };
        if let Some(why) = wait.step(locks.ok_bytes, locks.total_bytes, reason, age) {
            output::note(format_args!("rule {id} is {why}"));
            return Ok(rule);
        }
    }
}

/// Waits for every rule that applies to a name.
pub async fn wait_for_name(session: &mut Session, name: &Name) -> anyhow::Result<Vec<RuleInfo>> {
    let mut rules: Vec<_> = session
        .client
        .rules(ListRulesRequest { name: name.to_wire(), ..ListRulesRequest::default() })
        .try_collect()
        .await?;
    for rule in &mut rules {
        if rule.state() != RuleState::Ok {
            *rule = wait(session, &rule.id).await?;
        }
        session.out.line(summary(rule))?;
    }
    Ok(rules)
}

/// Reports a rule that has been added or changed, after waiting for it if `waits`.
async fn conclude(session: &mut Session, rule: Option<RuleInfo>, waits: bool) -> Outcome {
    let rule = rule.unwrap_or_default();
    let rule = if waits { wait(session, &rule.id).await? } else { rule };
    session.out.result(&rule_json(&rule), summary(&rule))?;
    Ok(if waits && rule.state() != RuleState::Ok { Exit::Failed } else { Exit::Done })
}

fn show_plan(session: &mut Session, plan: &[Placement]) -> Outcome {
    const COLUMNS: &[Column] = &[
        ("LOCATION", "/location", As::Text),
        ("FILES", "/files", As::Text),
        ("SIZE", "/bytes", As::Bytes),
        ("TO MOVE", "/bytes_to_move", As::Bytes),
        ("NOT CHOSEN BECAUSE IT", "/reason", As::Text),
    ];
    let row = |at: &Placement| json!({ "location": at.location, "chosen": at.reason.is_empty(), "files": at.files, "bytes": at.bytes, "bytes_to_move": at.bytes_to_move, "reason": optional(&at.reason) });
    let (rows, to_move) =
        (plan.iter().map(row).collect::<Vec<_>>(), plan.iter().map(|at| at.bytes_to_move).sum::<u64>());
    session.out.table(&rows, COLUMNS)?;
    let chosen: Value = plan.iter().filter(|at| at.reason.is_empty()).map(|at| &*at.location).collect();
    let text = format!("would move {}; nothing was changed", drover_proto::units::Size(to_move));
    session.done(json!({ "dry_run": true, "chosen": chosen, "bytes_to_move": to_move, "plan": rows }), text)
}

fn show(session: &mut Session, rule: &RuleInfo) -> Outcome {
    const PLACES: &[Column] = &[
        ("LOCATION", "/name", As::Text),
        ("OK", "/ok", As::Text),
        ("TO DO", "/replicating", As::Text),
        ("STUCK", "/stuck", As::Text),
        ("UNKNOWN", "/unknown", As::Text),
        ("SIZE", "/total_bytes", As::Bytes),
    ];
    session.out.record(&rule_json(rule), FIELDS)?;
    session.out.line("")?;
    session.out.table(
        &rule.locations.iter().map(|(name, counts)| named(name.as_bytes(), counts_json(counts))).collect::<Vec<_>>(),
        PLACES,
    )?;
    Ok(Exit::Done)
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let (client, suspended) = (session.client.clone(), Some(matches!(self, Self::Suspend { .. })));
        match self {
            Self::Add { name, copies, shape, wait, dry_run: DryRun { dry_run } } => {
                let spec = Some(RuleSpec { name: name.to_wire(), ..shape.spec(copies) });
                let added = client.add_rule(AddRuleRequest { spec, dry_run }).await?;
                output::warn(&added.warnings);
                if dry_run { show_plan(session, &added.plan) } else { conclude(session, added.rule, wait).await }
            }
            Self::Ls { name, state } => {
                let request = ListRulesRequest {
                    name: name.unwrap_or_default().to_wire(),
                    state: state.map_or(0, |state| state as i32),
                    ..Default::default()
                };
                session.out.list(client.rules(request), rule_json, COLUMNS).await.map(|()| Exit::Done)
            }
            Self::Show { id } => show(session, &client.get_rule(GetRuleRequest { id }).await?.rule.unwrap_or_default()),
            Self::Wait { id } => conclude(session, Some(RuleInfo { id, ..RuleInfo::default() }), true).await,
            Self::Update(Update { id, copies, on, lifetime, locked, unlock, wait, dry_run: DryRun { dry_run } }) => {
                let (lifetime_millis, locked) = (lifetime.map(Span::millis), locked.or(unlock.then_some(false)));
                let updated = client
                    .update_rule(UpdateRuleRequest {
                        id,
                        copies,
                        expression: on,
                        lifetime_millis,
                        locked,
                        suspended: None,
                        dry_run,
                    })
                    .await?;
                output::warn(&updated.warnings);
                if dry_run { show_plan(session, &updated.plan) } else { conclude(session, updated.rule, wait).await }
            }
            Self::Retry { id } => {
                conclude(session, client.retry_rule(RetryRuleRequest { id }).await?.rule, false).await
            }
            Self::Suspend { id } | Self::Resume { id } => {
                conclude(
                    session,
                    client.update_rule(UpdateRuleRequest { id, suspended, ..Default::default() }).await?.rule,
                    false,
                )
                .await
            }
            Self::Rm { id, dry_run } => {
                client.remove_rule(RemoveRuleRequest { id: id.clone(), dry_run: dry_run.dry_run }).await?;
                session.removed("rule", &id, dry_run)
            }
        }
    }
}
