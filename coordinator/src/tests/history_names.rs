//! Restores, copies and purges of names that have been moved, purged or attached since.

use drover_proto::{Result, v1::*};

use super::{
    Sim,
    history::with_a_dataset,
    history_calls::{self as history, label},
    wire,
};

impl Sim {
    fn roll_back(&mut self, name: &str, when: &When) -> Result<ChangeReport> {
        self.transact(|state, caller| history::roll_back(state, caller, name, when))
    }

    fn purge_old(&mut self, name: &str) {
        self.transact(|state, caller| history::purge(state, caller, name, true)).unwrap();
    }

    fn copy_name(&mut self, from: &str, to: &str) -> Result<ChangeReport> {
        self.transact(|state, caller| history::copy_name(state, caller, from, to))
    }

    /// The size of a live file.
    fn size_of(&self, name: &str) -> Option<u64> {
        self.state.base().catalog().file(&wire(name)).map(|file| file.size())
    }

    /// A moment that is after everything so far, and before all that follows.
    fn mark_time(&mut self) -> When {
        self.wait("1s");
        let time_ms = self.state.base().cx.now().0;
        self.wait("1s");
        When { time_ms: Some(time_ms), ..When::default() }
    }
}

#[test]
fn a_restore_leaves_a_file_alone_whose_version_of_that_moment_was_purged() {
    let (mut sim, _) = with_a_dataset(&[]);
    sim.snapshot("D", "first");
    sim.put_as("D/f", 7, "second", "A").unwrap();
    sim.purge_old("D/f");
    // The mark outlasts the version that it was first noted on.
    sim.put_as("D/f", 8, "third", "A").unwrap();
    sim.purge_old("D/f");
    sim.put("D/newer", "A");
    sim.restart();

    let mut refusal = String::new();
    sim.transact(|state, caller| {
        refusal = history::roll_back(state, caller, "D", &label("first")).unwrap_err().message;
        Ok(())
    })
    .unwrap();
    assert!(refusal.contains("D/f: what it was then has been purged"), "{refusal}");
    assert_eq!(["D/f", "D/g", "D/newer"].map(|name| sim.size_of(name)), [Some(8), Some(100), None]);
}

#[test]
fn a_dataset_is_not_moved_to_where_one_of_its_labels_means_another_moment() {
    let (mut sim, _) = with_a_dataset(&[]);
    sim.dataset("E", "");
    for dataset in ["D", "E"] {
        sim.snapshot(dataset, "nightly");
    }
    sim.remove("E").unwrap();
    let refusal = sim.transact(|state, caller| history::move_name(state, caller, "D", "E")).unwrap_err();
    assert!(refusal.message.contains("each have a snapshot nightly"), "{refusal}");
    assert_eq!(sim.size_of("D/f"), Some(100));
}

#[test]
fn a_purge_follows_a_dataset_to_its_former_name_and_spares_what_has_that_name_now() {
    let (mut sim, _) = with_a_dataset(&[]);
    sim.put_as("D/f", 7, "second", "A").unwrap();
    sim.move_name("D", "E");
    sim.put("D/other", "A");
    sim.remove("D/other").unwrap();
    sim.purge_old("E");
    assert_eq!(history::remains(&sim.state), ["an old version of s:D/other"]);
    assert_eq!(sim.size_of("E/f"), Some(7));
}

#[test]
fn a_file_that_was_removed_before_its_dataset_moved_comes_back_under_the_new_name() {
    for name in ["E", "E/f"] {
        let (mut sim, rule) = with_a_dataset(&[]);
        sim.remove("D/f").unwrap();
        sim.move_name("D", "E");
        assert_eq!(sim.restore(name).unwrap().files, 1);
        sim.judge();
        assert_eq!(["D/f", "E/f"].map(|name| sim.size_of(name)), [None, Some(100)]);
        assert!(sim.summary(&rule).starts_with("OK"));
    }
}

#[test]
fn a_restore_of_the_directory_around_a_moved_dataset_gives_it_its_name_back() {
    let mut sim = Sim::new(&["A", "B"], &[]);
    sim.dataset("all/D", "");
    let rule = sim.add_rule(super::spec("all/D", 2, "A|B")).unwrap();
    sim.put("all/D/f", "A");
    sim.finish();
    let before = sim.mark_time();
    sim.move_name("all/D", "all/E");
    sim.roll_back("all", &before).unwrap();
    sim.judge();
    assert_eq!(["all/D/f", "all/E/f"].map(|name| sim.size_of(name)), [Some(100), None]);
    assert_eq!(sim.rule(&rule).spec.unwrap().name, wire("all/D"));
    assert_eq!([sim.summary(&rule), sim.transfers()], ["OK 2/0/0", ""]);
}

#[test]
fn a_file_that_has_become_a_directory_is_restored() {
    let (mut sim, _) = with_a_dataset(&[]);
    let before = sim.mark_time();
    sim.remove("D/f").unwrap();
    sim.put("D/f/inner", "A");
    sim.roll_back("D/f", &before).unwrap();
    assert_eq!(["D/f", "D/f/inner"].map(|name| sim.size_of(name)), [Some(100), None]);
}

#[test]
fn a_tree_is_copied_again_but_not_over_other_content() {
    let (mut sim, _) = with_a_dataset(&[]);
    for _ in 0..2 {
        sim.copy_name("D", "E").unwrap();
    }
    sim.remove("E/f").unwrap();
    sim.put_as("E/g", 7, "other", "A").unwrap();
    assert!(sim.copy_name("D", "E").unwrap_err().message.contains("s:E/g exists"));
    assert_eq!(["E/f", "E/g"].map(|name| sim.size_of(name)), [None, Some(7)]);
}

#[test]
fn a_restore_reports_memberships_and_an_attached_file_that_has_changed() {
    let (mut sim, _) = with_a_dataset(&[]);
    sim.put("outside", "A");
    sim.attach("D", "outside").unwrap();
    sim.snapshot("D", "first");
    sim.detach("D", "outside").unwrap();
    assert_eq!(sim.roll_back("D", &label("first")).unwrap().memberships, 1);

    sim.put_as("outside", 7, "changed", "A").unwrap();
    assert!(sim.roll_back("D", &label("first")).unwrap_err().message.contains("attached from elsewhere"));
    assert_eq!(sim.size_of("outside"), Some(7));
}
