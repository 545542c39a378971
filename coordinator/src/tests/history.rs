//! What is removed or overwritten stays under its rules, comes back with them, and goes when its time is over.

use drover_proto::{Result, limits, v1::*};

use super::{
    Sim, calls,
    history_calls::{self as history, label},
    spec, wire,
};
use crate::{admin, past::View, status::status};

impl Sim {
    fn keep(&mut self, keep: &str) {
        self.transact(|state, caller| history::set_keep(state, caller, Some(keep))).unwrap();
    }

    pub fn restore(&mut self, name: &str) -> Result<ChangeReport> {
        self.transact(|state, caller| history::undelete(state, caller, name))
    }

    pub fn snapshot(&mut self, name: &str, label: &str) {
        self.transact(|state, caller| history::add_snapshot(state, caller, name, label)).unwrap();
    }

    pub fn move_name(&mut self, from: &str, to: &str) -> ChangeReport {
        self.transact(|state, caller| history::move_name(state, caller, from, to)).unwrap()
    }

    fn set_immutable(&mut self, immutable: bool) -> Result<SetScopeResponse> {
        let request = SetScopeRequest { name: "s".into(), immutable: Some(immutable), ..Default::default() };
        self.transact(|state, caller| admin::set_scope(&mut state.data.base, caller, request))
    }

    fn set_capacity(&mut self, location: &str, bytes: u64) {
        let request =
            UpdateLocationRequest { name: location.into(), capacity_bytes: Some(bytes), ..Default::default() };
        self.call(calls::update_location, request).unwrap();
    }

    /// Lets time pass, and everything be done that follows from it.
    fn pass(&mut self, span: &str) {
        self.wait(span);
        self.finish();
        self.wait("1s");
        self.finish();
    }

    fn verdict(&self) -> String {
        status(&self.state, "").verdict
    }

    fn has_history(&self, name: &str) -> bool {
        self.state.base().catalog().entry(&wire(name)).is_some_and(|entry| entry.history().next().is_some())
    }

    #[track_caller]
    fn assert_nothing_is_left(&self) {
        assert_eq!(history::remains(&self.state), [""; 0]);
        assert!(self.disks.held.is_empty() && !self.view().has_rule_records());
    }
}

/// The dataset `D` with two files, and a rule of two copies.
pub fn with_a_dataset(settings: &[(&str, &str)]) -> (Sim, String) {
    let mut sim = Sim::new(&["A", "B", "C"], settings);
    sim.dataset("D", "");
    let rule = sim.add_rule(spec("D", 2, "A|B")).unwrap();
    sim.put("D/f D/g", "A");
    sim.finish();
    (sim, rule)
}

#[test]
fn a_removed_dataset_is_healed_by_its_rule_and_comes_back_with_its_rule_and_memberships() {
    let (mut sim, rule) = with_a_dataset(&[("gc.grace", "1m")]);
    sim.keep("10h");
    sim.put("outside", "A");
    sim.attach("D", "outside").unwrap();
    sim.collection("K", CollectionKind::Container, "D");
    sim.finish();
    let at_b = sim.copy_id("D/f", "B");
    sim.remove("D").unwrap();
    sim.restart();
    assert_eq!(sim.state.data.rules.iter().count(), 0);

    sim.disks.rotten.insert(at_b);
    let scrub = StartScrubRequest { name: "B".into(), ..Default::default() };
    sim.transact(|state, _| state.kinds.scrubs.start(&mut state.data.base, &scrub)).unwrap();
    sim.pass("9h");
    assert!(sim.disks.is_good(at_b));

    let report = sim.restore("D").unwrap();
    assert_eq!([report.files, report.collections, report.rules], [2, 1, 1]);
    sim.judge();
    assert_eq!([sim.summary(&rule), sim.places("D/f"), sim.transfers()], ["OK 6/0/0", "A B", ""]);
    assert!(sim.detach("K", "D").is_ok() && sim.detach("D", "outside").is_ok());
}

#[test]
fn one_file_of_a_removed_dataset_comes_back_with_the_rule_of_a_container_that_went_too() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.dataset("all/D", "");
    sim.collection("all", CollectionKind::Container, "all/D");
    let rule = sim.add_rule(spec("all", 2, "A|B")).unwrap();
    sim.put("all/D/f all/D/g", "A");
    sim.finish();
    sim.remove("all").unwrap();
    sim.pass("1h");
    sim.restore("all/D/f").unwrap();
    sim.judge();
    assert_eq!([sim.summary(&rule), sim.transfers()], ["OK 2/0/0", ""]);
}

#[test]
fn history_leaves_nothing_behind_when_its_time_is_over_or_it_is_purged() {
    for is_purged in [false, true] {
        let (mut sim, _) = with_a_dataset(&[("gc.grace", "1h")]);
        sim.put("single", "A");
        sim.add_rule(spec("single", 2, "B|C")).unwrap();
        sim.put_as("D/f", 7, "new", "A").unwrap();
        sim.finish();
        for name in ["D", "single"] {
            sim.remove(name).unwrap();
        }
        sim.pass("59m");
        assert_eq!(sim.disks.held.len(), 9);
        for name in ["D", "single"].into_iter().take(if is_purged { 2 } else { 0 }) {
            sim.transact(|state, caller| history::purge(state, caller, name, false)).unwrap();
        }
        sim.pass(if is_purged { "0s" } else { "2m" });
        sim.assert_nothing_is_left();
    }
}

#[test]
fn history_counts_toward_a_quota_only_if_it_was_asked_for_and_a_restore_does_not_overshoot_one() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.quota("A", Some(100));
    sim.dataset("D", "");
    let rule = sim.add_rule(spec("D", 1, "A")).unwrap();
    sim.put("D/f", "A");
    sim.put_as("D/f", 100, "second", "A").unwrap();
    sim.remove("D/f").unwrap();
    sim.put("D/g", "A");
    assert_eq!([sim.summary(&rule), sim.usage()], ["OK 1/0/0", "A100"]);

    sim.restore("D/f").unwrap();
    assert_eq!([sim.summary(&rule), sim.usage(), sim.places("D/f")], ["STUCK 1/0/1", "A100", "A"]);
    sim.quota("A", None);
    sim.keep("1d");
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.usage()], ["OK 3/0/0", "A300"]);
}

#[test]
fn unasked_history_gives_way_oldest_first_and_history_that_was_asked_for_never() {
    let mut sim = Sim::new(&["A"], &[]);
    sim.set_capacity("A", 400);
    sim.dataset("D", "");
    sim.put("D/held z a m", "A");
    sim.snapshot("D", "first");
    for name in ["D/held", "z", "a", "m"] {
        sim.remove(name).unwrap();
        sim.wait("1s");
    }
    sim.put("one", "A");
    assert_eq!(["z", "a", "m"].map(|name| sim.has_history(name)), [false, true, true]);

    // A put that would not fit anyway takes nothing with it.
    assert!(sim.put_as("large", 201, "large", "A").unwrap_err().message.contains("is full"));
    sim.put("two", "src");
    sim.add_rule(spec("two", 1, "A")).unwrap();
    sim.pass("1s");
    assert_eq!(["D/held", "a", "m"].map(|name| sim.has_history(name)), [true, false, true]);
    sim.put("three", "A");
    assert!(sim.put_as("four", 1, "four", "A").unwrap_err().message.contains("is full"));
    assert!(sim.has_history("D/held"));
}

#[test]
fn unasked_history_holds_up_no_drain_and_moves_where_it_can() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.put("free bound", "A");
    sim.add_rule(spec("bound", 1, "A")).unwrap();
    for name in ["free", "bound"] {
        sim.remove(name).unwrap();
    }
    sim.set_state("A", LocationState::Draining).unwrap();
    for _ in 0..3 {
        sim.pass("1s");
    }
    let request = RemoveLocationRequest { name: "A".into(), dry_run: false };
    assert!(sim.transact(|state, _| admin::locations::remove_location(state, &request)).unwrap().is_some());
    assert!(sim.has_history("free"));
}

#[test]
fn a_file_that_was_lost_leaves_no_history_and_kept_history_that_is_lost_is_not_safe() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.dataset("D", "");
    sim.put("f D/g", "A");
    sim.snapshot("D", "first");
    sim.put_as("D/g", 7, "new", "B").unwrap();
    sim.transact(|state, _| admin::locations::declare_lost(state, "A")).unwrap();
    sim.put_as("f", 7, "again", "B").unwrap();
    sim.finish();
    assert!(!sim.has_history("f"));
    assert_eq!(sim.verdict(), "DATA LOST: 1 old version with no good copy");

    sim.keep("1d");
    sim.set_immutable(true).unwrap();
    sim.transact(|state, caller| history::purge(state, caller, "D", true)).unwrap();
    assert!(sim.verdict().starts_with("SAFE"));
}

#[test]
fn an_immutable_scope_refuses_an_admin_until_its_retention_has_passed() {
    let (mut sim, _) = with_a_dataset(&[]);
    assert!(sim.set_immutable(true).is_err());
    sim.keep("10h");
    sim.set_immutable(true).unwrap();
    sim.snapshot("D", "first");
    sim.remove("D/f").unwrap();
    sim.set_immutable(false).unwrap();
    // A jump of the clock does not shorten it either.
    sim.change(|state| state.advance(state.base().cx.now() + "30d".parse().unwrap(), Default::default()));
    sim.pass("9h");
    let refusals = [
        sim.transact(|state, caller| history::set_keep(state, caller, Some("1h"))),
        sim.transact(|state, caller| history::set_keep(state, caller, None)),
        sim.transact(|state, caller| history::purge(state, caller, "D/f", false)),
        sim.transact(|state, caller| history::purge(state, caller, "D", true)),
        sim.transact(|state, caller| history::remove_snapshot(state, caller, "D", "first")),
    ];
    for refusal in refusals {
        assert!(refusal.unwrap_err().message.contains("is immutable"));
    }
    sim.pass("1h");
    sim.transact(|state, caller| history::purge(state, caller, "D", false)).unwrap();
    sim.pass("1s");
    sim.assert_nothing_is_left();
}

#[test]
fn a_jump_of_the_clock_ends_no_history_and_its_correction_prolongs_none() {
    let (mut sim, _) = with_a_dataset(&[("gc.grace", "5h")]);
    sim.remove("D/f").unwrap();
    let before = sim.state.base().cx.now();
    sim.change(|state| state.advance(before + "400d".parse().unwrap(), Default::default()));
    sim.pass("1h");
    assert!(sim.has_history("D/f"));
    assert_eq!(status(&sim.state, "").attention, [""; 0]);

    sim.remove("D").unwrap();
    sim.change(|state| state.advance(before + "1h".parse().unwrap(), Default::default()));
    sim.pass("3h");
    assert!(sim.has_history("D/f") && sim.has_history("D/g"));
    sim.pass("3h");
    sim.assert_nothing_is_left();
}

#[test]
fn history_that_is_over_goes_as_soon_as_a_jump_of_the_clock_is_no_longer_in_doubt() {
    let (mut sim, _) = with_a_dataset(&[("gc.grace", "5h")]);
    let before = sim.state.base().cx.now();
    sim.change(|state| state.advance(before + "50m".parse().unwrap(), Default::default()));
    sim.remove("D").unwrap();
    // This step back is too small to be noticed, so the removal seems to lie in the future.
    sim.change(|state| state.advance(before, Default::default()));
    sim.change(|state| state.advance(before + "400d".parse().unwrap(), Default::default()));
    sim.pass("4h");
    assert!(sim.has_history("D/f"));
    sim.pass("70m");
    sim.assert_nothing_is_left();
}

#[test]
fn an_open_view_keeps_its_versions_and_one_that_has_lost_any_says_so() {
    let (mut sim, _) = with_a_dataset(&[("gc.grace", "0s")]);
    let view = View::of_now(sim.state.base(), &wire("D"), 1).unwrap();
    let before = history::read_view(&sim.state, &sim.disks, &view).unwrap();
    sim.restart();
    sim.transact(|state, _| view.keep(&mut state.data.base, "one")).unwrap();
    sim.put_as("D/f", 7, "new", "A").unwrap();
    sim.put("D/h", "A");
    sim.remove("D/g").unwrap();
    sim.pass("20s");
    assert_eq!(history::read_view(&sim.state, &sim.disks, &view).unwrap(), before);

    sim.pass("20s");
    sim.pass("3s");
    assert_eq!(sim.disks.held.len(), 4);
    assert!(history::read_view(&sim.state, &sim.disks, &view).unwrap_err().message.contains("no longer kept"));
}

#[test]
fn a_moved_dataset_keeps_its_rule_its_snapshots_and_its_replicas() {
    let (mut sim, rule) = with_a_dataset(&[("gc.grace", "0s")]);
    sim.snapshot("D", "first");
    sim.put_as("D/f", 7, "new", "A").unwrap();
    sim.finish();
    let held = sim.disks.held.clone();
    sim.move_name("D", "E");
    sim.pass("1h");
    assert_eq!(sim.rule(&rule).spec.unwrap().name, wire("E"));
    assert_eq!(sim.disks.held, held);

    sim.transact(|state, caller| history::roll_back(state, caller, "E", &label("first"))).unwrap();
    sim.transact(|state, caller| history::remove_snapshot(state, caller, "E", "first")).unwrap();
    sim.pass("3s");
    assert_eq!([sim.summary(&rule), sim.usage()], ["OK 4/0/0", "A200 B200"]);
    assert_eq!(history::remains(&sim.state), [""; 0]);
    assert_eq!(sim.state.base().catalog().entries_below(drover_catalog::Filter::All, b"s:D", b"").count(), 0);
}

#[test]
fn a_move_out_of_a_dataset_warns_that_no_rule_applies() {
    let (mut sim, _) = with_a_dataset(&[]);
    assert_eq!(sim.move_name("D/f", "D/sub/").warnings, [""; 0]);
    assert!(sim.move_name("D/sub", "elsewhere").warnings[0].contains("no rule applies to 1 file"));
}

#[test]
fn a_file_that_moves_behind_a_scrub_is_verified_all_the_same() {
    let (mut sim, _) = with_a_dataset(&[("gc.grace", "0s")]);
    let at_b = sim.copy_id("D/g", "B");
    sim.disks.rotten.insert(at_b);
    let scrub = StartScrubRequest { name: "B".into(), ..Default::default() };
    sim.transact(|state, _| state.kinds.scrubs.start(&mut state.data.base, &scrub)).unwrap();
    sim.dispatch();
    sim.move_name("D/g", "D/a");
    sim.finish();
    assert!(sim.disks.is_good(at_b));
}

#[test]
fn a_name_that_is_written_again_and_again_stays_bounded() {
    let mut sim = Sim::new(&["A"], &[]);
    for number in 0..limits::VERSIONS_IN_GRACE + 20 {
        sim.put_as("temporary", 1, &number.to_string(), "A").unwrap();
        if number < 10 {
            sim.move_name("temporary", &format!("final{number}"));
        }
    }
    let entry = sim.state.base().catalog().entry(&wire("temporary")).unwrap();
    assert_eq!([entry.versions().len(), entry.contents().len()], [limits::VERSIONS_IN_GRACE + 1; 2]);
    assert_eq!(sim.places("final0"), "(A)");
}
