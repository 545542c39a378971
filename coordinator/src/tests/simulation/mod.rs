//! A whole cluster in one thread, drawn from a seed.
//!
//! Two or three [`coordinators`] run the real transactions, pipeline, log, checkpoints and followers on a simulated
//! [`store`]. Simulated [`agents`] and [`users`] reach them over a [`network`] that loses, repeats and delays messages,
//! and [`faults`] strike all of them. The [`invariants`] are checked after every step, against a [`model`] that is only
//! sets and maps, with a [`past`]. At the end the faults stop, and everything must settle.
//!
//! `scripts/simulate` runs more seeds, one seed, or the simulation with a guard taken out.

mod agents;
mod chance;
mod coordinators;
mod faults;
mod invariants;
mod model;
mod network;
mod past;
mod store;
mod users;
mod world;

use chance::FaultCounts;
use world::{Outcome, World};

/// About a dozen seeds.
const QUICK_FAULTS: u64 = 6000;

fn number_from_environment(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

fn run(seed: u64) -> Outcome {
    let outcome = std::panic::catch_unwind(|| World::new(seed).run());
    outcome.unwrap_or_else(|_| panic!("seed {seed} has failed; `scripts/simulate seed {seed}` replays it"))
}

#[test]
fn the_invariants_hold_after_every_step_and_everything_settles() {
    let first_seed = number_from_environment("DROVER_SIMULATION_FIRST_SEED").unwrap_or(0);
    let wanted = number_from_environment("DROVER_SIMULATION_FAULTS").unwrap_or(QUICK_FAULTS);
    let mut faults = FaultCounts::default();
    let mut steps = 0;
    let mut acknowledged = 0;
    let mut seed = first_seed;
    while faults.total() < wanted {
        let outcome = run(seed);
        faults.absorb(&outcome.faults);
        steps += outcome.steps;
        acknowledged += outcome.acknowledged;
        seed += 1;
    }
    println!("seeds {first_seed} to {}: {steps} steps, {acknowledged} requests acknowledged\n{faults}", seed - 1);
    assert!(acknowledged > 0);
    assert!(wanted < QUICK_FAULTS || faults.has_every_kind(), "some kind of fault was never injected");
}

#[test]
fn a_seed_replays_exactly() {
    let outcome = run(1);
    assert!(run(1) == outcome);
    assert!(run(2).trace != outcome.trace);
}
