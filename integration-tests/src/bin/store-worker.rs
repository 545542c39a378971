//! One server of a dedup store, as a process that the store's tests can run side by side and kill.
//!
//! `store-worker ROOT DATABASE SERVER ROUNDS` links and unlinks a few contents at random. It prints `held ID CONTENT`
//! once a copy is acknowledged and `removing ID` before it removes one, and fails if it cannot read one that it holds.
//! With 0 rounds, it writes one pack that is too large to be written at once.

#![allow(clippy::unwrap_used, reason = "a panic is how it fails its test")]

use std::path::Path;

use drover_agent::store::{self, Store};
use drover_integration_tests::stores::{CONTENTS, PACK_THRESHOLD, content, put, read, small_copies};
use rand::{RngExt, SeedableRng, rngs::StdRng};

fn main() {
    let [_, root, database, server, rounds] = std::env::args().collect::<Vec<_>>().try_into().unwrap();
    let guid = [server.parse().unwrap(); 16];
    let mut rng = StdRng::seed_from_u64(server.parse().unwrap());
    store::prepare(Path::new(&root), &guid).unwrap();
    let store = Store::open(Path::new(&root), &guid, Path::new(&database), PACK_THRESHOLD).unwrap();
    let mut held = Vec::new();
    if rounds == "0" {
        put(&store, &small_copies(1..1000)).unwrap();
    }
    for round in 0..rounds.parse().unwrap() {
        let mut copies = Vec::new();
        let mut batch = Vec::new();
        for nth in 0..rng.random_range(1..4) {
            let id = 1 + round * 4 + nth;
            let number = rng.random_range(0..CONTENTS);
            copies.push((id, content(number)));
            batch.push((id, number));
        }
        put(&store, &copies).unwrap();
        for (id, number) in &batch {
            println!("held {id} {number}");
        }
        held.extend(batch);
        while held.len() > rng.random_range(0..4) {
            for (id, number) in &held {
                assert_eq!(read(&store, *id, &content(*number)), Ok(()), "copy {id}");
            }
            let (id, _) = held.swap_remove(rng.random_range(0..held.len()));
            println!("removing {id}");
            store.remove(&[id]).unwrap();
        }
        store.compact().unwrap();
    }
}
