//! `bench DATA [PART]...`: Drover as shipped, beside its peers. `scripts/bench` builds it and prepares `DATA`.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run should stop")]

mod catalogue;
mod fleet;
mod history;
mod measure;
mod peers;
mod scale;
mod simulated;
mod small_puts;
mod transfers;

use std::path::{Path, PathBuf};

type Part = (&'static str, fn(&Path));

const PARTS: [Part; 9] = [
    ("tree", transfers::tree),
    ("large", transfers::large),
    ("small", transfers::small),
    ("link", transfers::link),
    ("scale", scale::run),
    ("puts", scale::puts),
    ("history", history::run),
    ("catalogue", catalogue::run),
    ("fleet", fleet::run),
];

fn main() {
    let mut words = std::env::args().skip(1);
    let data = PathBuf::from(words.next().expect("usage: bench DATA [PART]..."));
    let wanted: Vec<_> = words.collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(wanted.iter().all(|word| names.contains(&&**word)), "the parts are {names:?}");
    for (name, run) in PARTS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        println!("## {name}");
        run(&data);
    }
}
