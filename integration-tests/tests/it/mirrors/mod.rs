//! Mirrors. One suite runs on directories and on real ZFS: the cases of [`jobs`], [`interruptions`] and [`divergence`].
//!
//! [`directories`] has the tests that run on directories alone, and [`site`] the cluster that they all use.

mod directories;
mod divergence;
mod interruptions;
mod jobs;
mod site;

use drover_integration_tests::{
    has_root,
    process::{clean, run},
    zfs::Scratch,
};
use site::Site;

macro_rules! suite {
    ($($module:ident::$test:ident,)*) => {
        mod dir {$(
            #[test]
            fn $test() {
                super::$module::$test(super::Site::start(None));
            }
        )*}

        mod zfs {$(
            #[test]
            fn $test() {
                if super::has_root(concat!("zfs::", stringify!($test))) {
                    super::$module::$test(super::Site::start(Some(super::Scratch::create())));
                }
            }
        )*}
    };
}

suite! {
    jobs::steps_are_incremental_and_reach_every_target,
    jobs::pruning_keeps_what_the_rules_and_the_targets_need_and_any_kept_snapshot_restores,
    interruptions::a_step_converges_whoever_is_killed_at_whichever_phase_beside_a_pruner_and_a_twin,
    jobs::a_removed_job_releases_its_holds_also_on_a_host_that_was_down,
    interruptions::a_cut_step_goes_on_and_resume_state_that_is_of_no_use_is_dropped,
    divergence::a_changed_target_stops_alone_and_the_fix_keeps_its_changes,
    divergence::a_source_made_anew_or_a_target_with_data_is_never_overwritten,
    interruptions::a_step_that_stands_still_is_shown_cancelled_and_tried_again,
    jobs::a_schedule_runs_by_itself_until_it_is_paused_and_bad_volumes_are_refused,
}

/// On a ZFS without encryption there is nothing to send raw, and the dataset cannot be made.
#[test]
fn zfs_sends_an_encrypted_dataset_raw() {
    if !has_root("the raw send test") {
        return;
    }
    let site = Site::start(Some(Scratch::create()));
    site.cluster.write("key", "a passphrase");
    let options = format!(
        "create -o encryption=on -o keyformat=passphrase -o keylocation=file://{}",
        site.cluster.path("key").display()
    );
    let made = clean("zfs").args(options.split(' ')).args(site.dataset("secret")).output().unwrap().status.success();
    assert_eq!(made, Scratch::is_openzfs());
    if made {
        site.cluster.ok(&format!(
            "mirror add m --from {} --to {}",
            site.volume("a1", "secret"),
            site.volume("a2", "dst")
        ));
        for _ in 0..2 {
            assert!(site.run() > 0);
        }
        assert_eq!(
            run(&format!("zfs get -H -o value encryption,keystatus {}", site.dataset("dst").unwrap())),
            "aes-256-gcm\nunavailable\n"
        );
    }
}
