//! `subscription`.

use clap::Subcommand;
use drover_proto::v1::*;
use serde_json::{Value, json};

use super::{DryRun, Outcome, Session, rules::Shape};
use crate::{
    Exit,
    output::{self, As, Column},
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
        shape: Shape,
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
    ("NAME", "/name", As::Text),
    ("MATCH", "/pattern", As::Text),
    ("COPIES", "/copies", As::Text),
    ("ON", "/expression", As::Text),
    ("ACCOUNT", "/account", As::Text),
];

fn subscription_json(subscription: &Subscription) -> Value {
    let Subscription { name, pattern, rule, account } = subscription.clone();
    let RuleSpec { copies, expression, .. } = rule.unwrap_or_default();
    json!({ "name": name, "pattern": pattern, "copies": copies, "expression": if expression.is_empty() { "*" } else { &expression }, "account": account })
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Add { name, pattern, copies, shape } => {
                let subscription = Some(Subscription {
                    name: name.clone(),
                    pattern,
                    rule: Some(shape.spec(copies)),
                    account: String::new(),
                });
                output::warn(&session.client.add_subscription(AddSubscriptionRequest { subscription }).await?.warnings);
                session.done(json!({ "name": name }), format_args!("added subscription {name}"))
            }
            Self::Ls => session
                .out
                .list(session.client.subscriptions(Default::default()), subscription_json, COLUMNS)
                .await
                .map(|()| Exit::Done),
            Self::Rm { name, dry_run } => {
                session
                    .client
                    .remove_subscription(RemoveSubscriptionRequest { name: name.clone(), dry_run: dry_run.dry_run })
                    .await?;
                session.removed("subscription", &name, dry_run)
            }
        }
    }
}
