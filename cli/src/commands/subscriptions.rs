//! `subscription`.

use clap::Subcommand;
use drover_proto::v1::*;
use serde_json::{Value, json};

use super::rules::RuleOptions;
use crate::{
    args::DryRun,
    exit::Outcome,
    output::{self, Column},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// Give a rule to every new dataset whose name matches a pattern
    ///
    /// Example: drover subscription add raw --match 'lab:run-*' --copies 2 --on tier=1
    Add {
        name: String,
        /// A glob over whole names; * also matches slashes
        #[arg(long = "match", visible_alias = "pattern", value_name = "PATTERN")]
        pattern: String,
        #[arg(long)]
        copies: u32,
        #[command(flatten)]
        rule_options: RuleOptions,
    },
    /// List subscriptions
    ///
    /// Example: drover subscription ls
    Ls,
    /// Remove a subscription; the rules that it made stay
    ///
    /// Example: drover subscription rm raw
    Rm {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

const COLUMNS: &[Column] = &[
    Column::text("NAME", "/name"),
    Column::text("MATCH", "/pattern"),
    Column::text("COPIES", "/copies"),
    Column::text("ON", "/expression"),
    Column::text("ACCOUNT", "/account"),
];

fn subscription_json(subscription: &Subscription) -> Value {
    let Subscription { name, pattern, rule, account } = subscription.clone();
    let RuleSpec { copies, expression, .. } = rule.unwrap_or_default();
    let expression = if expression.is_empty() { "*" } else { &expression };
    json!({ "name": name, "pattern": pattern, "copies": copies, "expression": expression, "account": account })
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Add { name, pattern, copies, rule_options } => {
                let subscription = Some(Subscription {
                    name: name.clone(),
                    pattern,
                    rule: Some(rule_options.spec(copies)),
                    account: String::new(),
                });
                let added = session.client.add_subscription(AddSubscriptionRequest { subscription }).await?;
                output::warn(&added.warnings);
                session.done(json!({ "name": name }), format_args!("added subscription {name}"))
            }
            Self::Ls => {
                session.list(session.client.subscriptions(Default::default()), subscription_json, COLUMNS).await
            }
            Self::Rm { name, dry_run: DryRun { dry_run } } => {
                session.client.remove_subscription(RemoveSubscriptionRequest { name: name.clone(), dry_run }).await?;
                session.removed("subscription", &name, dry_run)
            }
        }
    }
}
