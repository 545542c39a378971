//! `bench DATA [PART]...`: Drover as shipped, beside its peers. `scripts/bench` builds it and prepares `DATA`.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run should stop")]

mod catalogue;
mod fleet;
mod history;
mod large;
mod links;
mod measure;
mod peers;
mod scale;
mod simulated;
mod small_puts;
mod tree;

use std::path::Path;

/// The source tree in `DATA`.
const TREE: &str = "linux-source-6.1";
/// The 2 GiB of random bytes in `DATA`.
const LARGE: &str = "big.bin";

type Part = (&'static str, fn(&Path));

const PARTS: [Part; 10] = [
    ("tree", tree::run),
    ("large", large::run),
    ("small", small_puts::one_file),
    ("gigabit", links::gigabit),
    ("link", links::long),
    ("scale", scale::run),
    ("puts", scale::puts),
    ("history", history::run),
    ("catalogue", catalogue::run),
    ("fleet", fleet::run),
];

fn main() {
    let mut words = std::env::args().skip(1);
    let data = std::path::absolute(words.next().expect("usage: bench DATA [PART]...")).unwrap();
    let wanted: Vec<_> = words.collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(wanted.iter().all(|word| names.contains(&&**word)), "the parts are {names:?}");
    for (name, run) in PARTS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        if !links::is_in_namespace() {
            println!("## {name}");
        }
        run(&data);
    }
}
