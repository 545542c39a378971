//! Several versions may share one content. It stays, with the locks of all their rules, for as long as any of them does.

use drover_catalog::Version;
use drover_values::Name;

use super::{Sim, spec, wire};
use crate::rules::Judge;

/// Gives the new name `to` the content of `from`, and moves no bytes.
fn share(sim: &mut Sim, from: &str, to: &str) {
    let to = Name::parse(&wire(to)).unwrap();
    sim.change(|state| {
        let base = &mut state.data.base;
        let file = base.catalog().file(&wire(from)).unwrap();
        let mut origin = base.catalog().entry_or_new(file.origin());
        let link = origin.add_link(file.version().content(), &to).unwrap();
        base.store(&origin);
        let mut entry = base.catalog().entry_or_new(&to);
        entry.begin_version(Version::linked(base.moment(), "one", file.version().attributes().clone(), link));
        Judge::default().entry(&mut state.data.rules, base, entry);
    });
}

#[test]
fn a_shared_content_gets_the_replicas_of_each_name_and_outlives_the_first() {
    let mut sim = Sim::new(&["A", "B"], &[("gc.grace", "0s")]);
    sim.put("first", "src");
    sim.add_rule(spec("first", 1, "A")).unwrap();
    share(&mut sim, "first", "second");
    let rule = sim.add_rule(spec("second", 1, "B")).unwrap();
    sim.finish();
    assert_eq!([sim.places("first"), sim.places("second")], ["A B", "A B"]);

    sim.remove("first").unwrap();
    sim.restart();
    sim.finish();
    assert_eq!([sim.summary(&rule), sim.places("second")], ["OK 1/0/0", "B"]);
    assert_eq!(sim.disks.held, [sim.copy_id("second", "B")].into());

    sim.remove("second").unwrap();
    sim.finish();
    assert!(sim.disks.held.is_empty());
    assert!(sim.state.base().catalog().entry(&wire("first")).is_none());
}

#[test]
fn an_overwrite_of_the_first_name_leaves_the_other_its_content() {
    let mut sim = Sim::new(&["A"], &[("gc.grace", "0s")]);
    sim.put("first", "A");
    share(&mut sim, "first", "second");
    let shared = sim.copy_id("second", "A");
    sim.put_as("first", 7, "other bytes", "A").unwrap();
    sim.finish();
    assert_eq!(sim.copy_id("second", "A"), shared);
    assert_eq!(sim.disks.held, [shared, sim.copy_id("first", "A")].into());
    assert_eq!(sim.state.base().catalog().totals().files().bytes, 107);
}
