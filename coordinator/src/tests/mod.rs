//! The coordinator's decisions, tested on its state with simulated agents and a clock that the test moves.
//!
//! A test of one behaviour drives a [`Sim`] step by step. The [`simulation`] draws its steps and its faults from a seed.

mod bounded_steps;
mod calls;
mod disks;
mod fleet;
mod guards;
mod history;
mod history_calls;
mod history_model;
mod history_names;
mod promises;
mod replacing;
mod scenarios;
mod shared_contents;
mod sim;
mod simulation;
mod views;

use bytes::Bytes;
use drover_proto::v1::RuleSpec;
use sim::Sim;

/// A name in the scope that all these tests use.
fn wire(name: &str) -> Bytes {
    format!("s:{name}").into()
}

fn spec(name: &str, copies: u32, expression: &str) -> RuleSpec {
    RuleSpec { name: wire(name), copies, expression: expression.into(), ..RuleSpec::default() }
}
