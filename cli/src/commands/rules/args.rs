//! The arguments of `rule`.

use std::ffi::OsString;

use clap::{Args, Subcommand, ValueEnum};
use drover_proto::{
    Name,
    units::Span,
    v1::{self, RuleSpec, RuleState},
};

use crate::args::{self, DryRun};

#[derive(Subcommand)]
pub enum Command {
    /// Keep N copies of each name on the locations that an expression matches
    ///
    /// Example: drover rule add home:photos --copies 2 --on 'ssd\site=a' --spread rack --wait
    Add(Add),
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
    /// List which rule locks each copy of a file, or of each file in a name
    ///
    /// Example: drover rule locks home:photos/cat.jpg
    Locks { name: OsString },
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
pub struct Add {
    /// Each gets a rule of its own; with several, the JSON is a list
    #[arg(value_name = "NAME", required = true, value_parser = args::name())]
    pub names: Vec<Name>,
    #[arg(long)]
    pub copies: u32,
    #[command(flatten)]
    pub options: RuleOptions,
    /// Return once the rules are met
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub dry_run: DryRun,
}

#[derive(Args)]
pub struct Update {
    pub id: String,
    #[arg(long)]
    pub copies: Option<u32>,
    /// A new location expression
    #[arg(long, value_name = "EXPR")]
    pub on: Option<String>,
    /// From now; 0 is for ever
    #[arg(long, value_name = "DURATION")]
    pub lifetime: Option<Span>,
    /// Keep it from expiring, and it and its files from being removed
    #[arg(long, visible_alias = "lock", num_args = 0..=1, default_missing_value = "true", value_name = "true|false")]
    pub locked: Option<bool>,
    /// Undo --locked
    #[arg(long, alias = "unlocked", conflicts_with = "locked")]
    pub unlock: bool,
    /// Return once it is met
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub dry_run: DryRun,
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
