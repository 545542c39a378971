//! Random puts, removals, moves, copies and restores of trees, against a model that is a map from name to digest.

use std::collections::BTreeMap;

use drover_proto::{Digest, Result, units::Time, v1::*};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{
    Sim, calls,
    history_calls::{self as history, label},
    spec, wire,
};
use crate::past::View;

const TOPS: [&str; 3] = ["a", "b", "c"];
const PATHS: [&str; 4] = ["f", "g", "sub/f", "sub/h"];

type Files = BTreeMap<String, Digest>;

/// The files below `top`, by their paths in it.
fn below(files: &Files, top: &str) -> Files {
    let prefix = format!("{top}/");
    files.iter().filter_map(|(name, digest)| Some((name.strip_prefix(&prefix)?.to_owned(), *digest))).collect()
}

struct Run {
    sim: Sim,
    rng: StdRng,
    files: Files,
    /// By label: the name that its dataset has now or had last, and the files by path.
    snapshots: BTreeMap<String, (&'static str, Files)>,
    /// All files after each step.
    moments: Vec<(Time, Files)>,
}

impl Run {
    fn has_dataset(&self, top: &str) -> bool {
        self.sim.state.base().catalog().collections().get(&wire(top)).is_some()
    }

    fn set_below(&mut self, top: &str, files: Files) {
        self.files.extend(files.into_iter().map(|(path, digest)| (format!("{top}/{path}"), digest)));
    }

    fn clear(&mut self, top: &str) -> Files {
        let files = below(&self.files, top);
        self.files.retain(|name, _| *name != top && !name.starts_with(&format!("{top}/")));
        files
    }

    /// The files by the paths that a get would give them.
    fn read(&self, top: &str, when: &When) -> Result<(View, Files)> {
        let view = history::view_at(&self.sim.state, top, when)?;
        let files = history::read_view(&self.sim.state, &self.sim.disks, &view)?;
        let paths = below(&files, &String::from_utf8_lossy(view.name().path()));
        assert_eq!(paths.len(), files.len());
        Ok((view, paths))
    }

    /// A request that is refused changes nothing.
    fn step(&mut self, number: usize) -> Result<()> {
        let top = *TOPS.choose(&mut self.rng).unwrap();
        let other = *TOPS.choose(&mut self.rng).unwrap();
        let [file, other_file] = [top, other].map(|top| format!("{top}/{}", PATHS.choose(&mut self.rng).unwrap()));
        for top in [top, other] {
            if !self.has_dataset(top) && self.rng.random_ratio(1, 3) {
                self.sim.dataset(top, "");
                self.sim.add_rule(spec(top, 2, "A|B|C"))?;
            }
        }
        match self.rng.random_range(0..16) {
            0..6 if self.has_dataset(top) => {
                let spec = calls::file_spec(&file, 100, &self.rng.random_range(0..6).to_string());
                self.sim.put_files(vec![spec.clone()], "A")?;
                self.files.insert(file, Digest::parse(&spec.digest)?);
            }
            6 => {
                let name = if self.rng.random() { &file } else { top };
                self.sim.remove(name)?;
                self.clear(name);
            }
            7 if self.has_dataset(other) => {
                self.sim.transact(|state, caller| history::move_name(state, caller, &file, &other_file))?;
                let digest = self.files.remove(&file).unwrap();
                self.files.insert(other_file, digest);
            }
            8 => {
                self.sim.transact(|state, caller| history::move_name(state, caller, top, other))?;
                let files = self.clear(top);
                self.set_below(other, files);
                let base = self.sim.state.base();
                let moved = base.catalog().collections().get(&wire(other)).unwrap().id();
                for snapshot in base.history.snapshots.of(moved) {
                    self.snapshots.get_mut(&snapshot.label).unwrap().0 = other;
                }
            }
            9 => {
                self.sim.transact(|state, caller| history::copy_name(state, caller, top, other))?;
                self.set_below(other, below(&self.files, top));
            }
            10 | 11 => {
                let label = format!("s{number}");
                self.sim.transact(|state, caller| history::add_snapshot(state, caller, top, &label))?;
                self.snapshots.insert(label, (top, below(&self.files, top)));
            }
            12 | 13 => {
                let labels: Vec<_> = self.snapshots.keys().cloned().collect();
                let Some(chosen) = labels.choose(&mut self.rng) else { return Ok(()) };
                let (top, files) = self.snapshots[chosen].clone();
                if self.rng.random_ratio(1, 3) {
                    self.sim.transact(|state, caller| history::remove_snapshot(state, caller, top, chosen)).unwrap();
                    self.snapshots.remove(chosen);
                } else {
                    self.sim.transact(|state, caller| history::roll_back(state, caller, top, &label(chosen))).unwrap();
                    self.clear(top);
                    self.set_below(top, files);
                }
            }
            14 => self.sim.restart(),
            _ => self.sim.finish(),
        }
        Ok(())
    }

    fn check(&mut self) {
        let state = &self.sim.state;
        let now = View::of_now(state.base(), b"s:", 0).unwrap();
        assert_eq!(history::read_view(state, &self.sim.disks, &now).unwrap(), self.files);
        assert_eq!(self.sim.view().problems(), [""; 0]);
        for (name, (top, files)) in &self.snapshots {
            assert_eq!(self.read(top, &label(name)).unwrap().1, *files, "snapshot {name}");
        }
        // Each earlier moment is either whole or known not to be, and it is whole within the retention.
        let retention = state.base().retention("s");
        for (time, files) in self.moments.iter().rev().take(12) {
            let view = View::at(state.base(), b"s:", &When { time_ms: Some(time.0), ..When::default() }, 0).unwrap();
            match view.why_incomplete(state.base()) {
                None => assert_eq!(history::read_view(state, &self.sim.disks, &view).unwrap(), *files),
                Some(_) => assert!(*time + retention <= state.base().cx.now()),
            }
        }
    }
}

#[test]
fn every_snapshot_and_every_retained_moment_reads_back_and_in_the_end_nothing_is_left() {
    for seed in 0..24 {
        println!("seed {seed}");
        let mut sim = Sim::new(&["A", "B", "C"], &[("gc.grace", ["0s", "5m"][seed % 2])]);
        let keep = [None, None, Some("8m")][seed % 3];
        sim.transact(|state, caller| history::set_keep(state, caller, keep)).unwrap();
        let rng = StdRng::seed_from_u64(seed as u64);
        let mut run = Run { sim, rng, files: Files::new(), snapshots: BTreeMap::new(), moments: Vec::new() };
        for number in 0..80 {
            let _refused = run.step(number);
            run.moments.push((run.sim.state.base().cx.now(), run.files.clone()));
            run.sim.wait("1m");
            run.check();
        }

        let Run { mut sim, snapshots, .. } = run;
        for (name, (top, _)) in snapshots {
            sim.transact(|state, caller| history::remove_snapshot(state, caller, top, &name)).unwrap();
        }
        for top in TOPS {
            let _absent = sim.remove(top);
        }
        for _ in 0..3 {
            sim.wait("9m");
            sim.finish();
        }
        assert_eq!(history::remains(&sim.state), [""; 0]);
        assert!(sim.disks.held.is_empty() && !sim.view().has_rule_records());
    }
}
