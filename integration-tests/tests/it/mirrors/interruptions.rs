//! Steps that are cut short or stand still.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use drover_integration_tests::{
    process::{crash_points, run},
    proxy::Link,
    trees::{self, noise},
    until,
    zfs::Scratch,
};

use super::site::Site;
use crate::support::{content_bytes, wait_until_closed};

/// What cuts a step short.
#[derive(Debug)]
enum Interruption {
    /// The agent dies at a crash point. All the others come while the transfer is stalled.
    Crash {
        agent: &'static str,
        point: String,
    },
    KillAgent(&'static str),
    RestartCoordinator,
    CutLink,
}

/// A crash at every point of a step, and then each party's loss in the middle of the transfer.
fn interruptions(site: &Site) -> Vec<Interruption> {
    let at_receiver = ["step.received", "step.receiver_held", "step.receiver_done", "step.file_shown"];
    let mut all = Vec::new();
    for point in crash_points() {
        if point.starts_with("step.") && (site.zfs.is_none() || point != "step.file_shown") {
            let agent = if at_receiver.contains(&point.as_str()) { "a2" } else { "a1" };
            all.push(Interruption::Crash { agent, point });
        }
    }
    all.extend([
        Interruption::KillAgent("a1"),
        Interruption::KillAgent("a2"),
        Interruption::RestartCoordinator,
        Interruption::CutLink,
    ]);
    all
}

pub fn a_step_converges_whoever_is_killed_at_whichever_phase_beside_a_pruner_and_a_twin(mut site: Site) {
    let everything = "--keep regex=^$ --keep-remote regex=^$ --prune-all";
    site.add(everything);
    site.cluster.ok(&format!(
        "mirror add twin --from {} --to {} {everything}",
        site.volume("a1", "src"),
        site.volume("a3", "twin")
    ));
    let proxy = site.cluster.proxy_agent("a2");
    for (round, interruption) in interruptions(&site).into_iter().enumerate() {
        site.write("changing", noise(&round.to_string(), 3 << 20));
        if let Interruption::Crash { agent, point } = &interruption {
            site.cluster.agent(agent).command.env("DROVER_CRASH_AT", point);
            site.cluster.agent(agent).start();
            site.cluster.agent(agent).wait_for("in touch");
        }
        let start = || ["m", "twin"].map(|job| site.cluster.spawn(&format!("mirror run {job} --wait --timeout 80s")));
        let mut runs = match interruption {
            Interruption::Crash { .. } => start(),
            _ => proxy.stall_after(1 << 20, start),
        };
        match interruption {
            Interruption::Crash { agent, .. } => assert_eq!(site.cluster.agent(agent).exit_code(), None),
            Interruption::KillAgent(agent) => site.cluster.agent(agent).kill(),
            Interruption::RestartCoordinator => site.cluster.coordinators[0].start(),
            Interruption::CutLink => {}
        }
        proxy.set(Link::Refused);
        site.prune_everything();
        proxy.set(Link::Open);
        if let Interruption::Crash { agent, .. } | Interruption::KillAgent(agent) = interruption {
            site.cluster.agent(agent).command.env_remove("DROVER_CRASH_AT");
            site.cluster.agent(agent).start();
        }
        let done = AtomicBool::new(false);
        let codes = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    site.prune_everything();
                    std::thread::sleep(Duration::from_millis(100));
                }
            });
            let codes =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runs.each_mut().map(|run| run.exit_code())));
            done.store(true, SeqCst);
            codes.ok()
        });
        assert_eq!(codes, Some([Some(0); 2]), "{interruption:?}: {:?}", runs.each_ref().map(|run| run.output()));
        for name in ["dst", "twin"] {
            site.assert_mirrored(name);
        }
        site.cluster.settle();
        site.assert_wound_down(2);
    }
    site.cluster.restart_agent("a2", "");
}

pub fn a_cut_step_goes_on_and_resume_state_that_is_of_no_use_is_dropped(mut site: Site) {
    const SIZE: u64 = 60 << 20;
    let can_resume = site.zfs.is_none() || Scratch::is_openzfs();
    let proxy = site.cluster.proxy_agent("a2");
    site.add("");
    site.run();
    site.write("large", noise("large", SIZE as usize));
    let mut running = proxy.stall_after(SIZE * 9 / 10, || site.cluster.spawn("mirror run m --wait --timeout 80s"));
    // What is still in the kernel's buffers at a cut is lost to any program. All but the last batch has been stored.
    until("the receiver has caught up", || {
        let stored = content_bytes(&site.cluster.path("agents/a2/volumes"));
        site.zfs.is_some() || stored > SIZE * 9 / 10 - (7 << 20)
    });
    site.cluster.agent("a1").kill();
    proxy.set(Link::Refused);
    let before = proxy.bytes();
    wait_until_closed(&proxy);
    proxy.set(Link::Open);
    site.cluster.restart_agent("a1", "");
    assert_eq!(running.exit_code(), Some(0));
    let resent = proxy.bytes() - before;
    if can_resume {
        assert!(resent < SIZE * 15 / 100, "{resent} of {SIZE}");
    } else {
        assert!(resent > SIZE, "{resent} of {SIZE}");
    }
    site.assert_mirrored("dst");

    // The job goes in the middle of a step, and its snapshot with it. A new job finds the partial state.
    site.write("large", noise("other", 20 << 20));
    proxy.stall_after(10 << 20, || site.cluster.ok("mirror run m"));
    let half_sent = site.cluster.field("mirror show m", "/snapshot");
    for name in ["a2", "a1"] {
        site.cluster.agent(name).kill();
    }
    let home = site.cluster.path("agents/a2");
    let expects_a_snapshot =
        || trees::walk(&home).iter().any(|(path, _)| path.to_string_lossy().contains("/arriving-"));
    assert_eq!(expects_a_snapshot(), site.zfs.is_some());
    site.cluster.restart_agent("a2", "");
    site.cluster.ok("mirror rm m");
    site.cluster.restart_agent("a1", "");
    until("the job is gone", || site.cluster.ok("mirror ls --json") == "[]\n");
    assert!(!expects_a_snapshot());
    site.add("");
    if let Some(dataset) = site.dataset("src") {
        run(&format!("zfs destroy {dataset}@{half_sent}"));
    }
    site.write("large", "small now");
    site.run();
    site.assert_mirrored("dst");
    site.assert_wound_down(1);
}

pub fn a_step_that_stands_still_is_shown_cancelled_and_tried_again(mut site: Site) {
    let proxy = site.cluster.proxy_agent("a2");
    // Small, so that the sender stands still well before its connection gives up.
    site.write("large", noise("large", 3 << 20));
    site.add("");
    let mut running = proxy.stall_after(1 << 20, || site.cluster.spawn("mirror run m --wait --timeout 80s"));
    until("status shows it", || site.cluster.ok("status").contains("made no progress for 10s"));
    proxy.set(Link::Open);
    assert_eq!(running.exit_code(), Some(0));
    site.assert_mirrored("dst");
    site.cluster.restart_agent("a2", "");
}
