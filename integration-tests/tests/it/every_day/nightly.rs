//! The nightly job of `docs/rsync.md`, run from its text. Only `/home` and `mail` are stood in for.

use std::fs;

use drover_integration_tests::{Cluster, process::repository};

use crate::support::rows;

#[test]
fn the_nightly_job_is_silent_when_all_is_stored_and_sends_mail_when_it_is_not() {
    let page = fs::read_to_string(repository().join("docs/rsync.md")).unwrap();
    let blocks: Vec<_> = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0).collect();
    let [setup, job, recovery] = blocks[..] else { panic!("{blocks:?}") };
    let cluster = Cluster::of(2).start();
    cluster.write("job", job.replace(" /home ", " home "));
    cluster.write("bin/mail", "#!/bin/sh\ncat >mailbox");
    cluster.write("home/ann/thesis/one", "chapter");
    cluster.write("home/ann/.cache/junk", "junk");
    let run_job = || cluster.try_bash("chmod +x job bin/mail; PATH=$PWD/bin:$PATH ./job");
    cluster.bash(setup);

    let ran = run_job();
    assert_eq!((ran.code, ran.stdout + &ran.stderr), (Some(0), String::new()));
    assert!(!cluster.path("mailbox").exists());
    assert_eq!(rows(&cluster, "ls backup:home").len(), 1);
    assert_eq!(cluster.places("backup:home"), "a1,a2");
    let label = cluster.field("snapshot ls backup:home", "/0/label");

    // So that the next label differs within the same second.
    cluster.write("job", job.replace(" /home ", " home ").replace("+nightly", "+later"));
    cluster.bash("rm -r home/ann");
    assert_eq!(run_job().code, Some(1));
    assert!(cluster.bash("cat mailbox").contains("is its disk mounted?"));
    cluster.bash(&recovery.replace("1d", &label));
    assert_eq!(cluster.bash("cat thesis/one"), "chapter");
}
