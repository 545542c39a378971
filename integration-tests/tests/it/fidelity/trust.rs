//! `get -a` as root gives no rights away on the word of another account.

use drover_integration_tests::{Cluster, has_root};

/// Whoever has an account can store such files, by the API or from a machine of its own.
const PRIVILEGED: &str = "mkdir src; cd src; echo sh >shell; chmod 6755 shell
    echo x >capable; setcap cap_setuid+ep capable; mknod -m 666 disk b 4000 1
    echo x >own; chown 1:1 own .; setfattr -n user.x -v y own; setfattr -n trusted.x -v y own";
const LOOK: &str = "stat -c '%n %a %u' *; getfattr -m - *";
const HARMLESS: &str = "capable 644 0\nown 644 1\nshell 755 0\n# file: own\nuser.x\n\n";
const AS_EVE: &str = "--config eve.toml";

fn with_eve() -> Option<Cluster> {
    if !has_root("set-ID bits, capabilities and devices") {
        return None;
    }
    let cluster = Cluster::of(1).set("gc.grace=1h").start();
    cluster.ok("account add eve");
    cluster.ok("token add eve --write eve.toml");
    cluster.bash(PRIVILEGED);
    Some(cluster)
}

#[track_caller]
fn assert_made_harmless(cluster: &Cluster, name: &str) {
    let ran = cluster.fails(&format!("get -a {name} out"), 3, "`--trust eve` allows it");
    assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
    assert_eq!(cluster.bash(&format!("cd out; {LOOK}; rm -r ../out")), HARMLESS, "{name}");
}

#[test]
fn another_accounts_set_id_bits_capabilities_and_devices_come_back_only_if_it_is_trusted() {
    let Some(cluster) = with_eve() else { return };
    cluster.ok(&format!("{AS_EVE} put -a src eve:src --copies 1 --wait"));
    assert_made_harmless(&cluster, "eve:src");
    cluster.fails("get -a eve:src/shell one", 3, "the set-ID bits of 1 file");
    cluster.fails("salvage -a disks/a1 --to salvaged", 3, "`--trust eve` allows it");
    assert_eq!(cluster.bash(&format!("cd salvaged/eve/src; {LOOK}")), HARMLESS);

    cluster.ok("get -a eve:src trusted --trust eve");
    cluster.ok(&format!("{AS_EVE} get -a eve:src own"));
    for copy in ["trusted", "own"] {
        cluster.assert_rsync_finds_nothing("src", copy);
    }
}

#[test]
fn an_admin_does_not_vouch_for_files_by_copying_moving_restoring_or_loading_them() {
    let Some(cluster) = with_eve() else { return };
    cluster.ok(&format!("{AS_EVE} put -a src eve:src"));
    cluster.ok("cp eve:src t:copied");
    cluster.ok("mv t:copied t:moved");
    cluster.ok("rm -r t:moved");
    cluster.ok("restore t:moved");
    assert_made_harmless(&cluster, "t:moved");
    let dump = cluster.field("dump start --scope t dumps --wait", "/id");
    cluster.ok("rm -r --purge t:moved");
    cluster.ok(&format!("load start dumps {dump} --wait"));
    assert_made_harmless(&cluster, "t:moved");
}

#[test]
fn an_account_cannot_bring_an_admins_files_within_its_reach() {
    let Some(cluster) = with_eve() else { return };
    cluster.bash("chmod 700 src");
    cluster.ok("put -a src t:src");
    cluster.ok(&format!("{AS_EVE} cp t:src eve:copied"));
    assert_made_harmless(&cluster, "eve:copied");

    cluster.ok(&format!("{AS_EVE} dataset add eve:lure"));
    cluster.ok(&format!("{AS_EVE} attach eve:lure t:src/shell"));
    cluster.fails("get -a eve:lure lure", 3, "the set-ID bits of 1 file");
    assert_eq!(cluster.bash("stat -c %a lure/t/src/shell"), "755\n");

    cluster.ok("scope set t --grant eve");
    cluster.ok("put -a src t:tree/shut");
    cluster.bash("mkdir -p -m 777 theirs/shut");
    cluster.ok(&format!("{AS_EVE} put theirs eve:theirs"));
    cluster.fails("get -a eve:theirs/shut t:tree/shut merged", 1, "another name has the same last part");
    assert!(!cluster.path("merged/shut/shell").exists());
    cluster.ok(&format!("{AS_EVE} rm t:src/"));
    cluster.fails("get -a t:src bare", 3, "without the directories that guard them");
    assert_eq!(cluster.bash(&format!("cd bare; {LOOK}")), HARMLESS);

    cluster.bash("mkdir -m 755 open");
    cluster.ok(&format!("{AS_EVE} put open t:src"));
    assert_made_harmless(&cluster, "t:src");
}

#[test]
fn a_destination_with_files_in_it_is_not_handed_to_another_account() {
    let Some(cluster) = with_eve() else { return };
    cluster.bash("mkdir -m 777 home; echo x >home/f; chown -R 1 home; mkdir -m 700 roots empty; echo key >roots/key");
    cluster.ok(&format!("{AS_EVE} put home eve:home"));
    cluster.fails("get -a eve:home roots", 3, "the owners of 1 file");
    for _ in 0..2 {
        cluster.ok("get -a eve:home empty");
    }
    assert_eq!(cluster.bash("stat -c '%u %a' roots roots/f empty"), "0 700\n1 644\n1 777\n");
}

#[test]
fn a_file_that_another_user_has_put_in_the_destination_never_becomes_roots() {
    let Some(cluster) = with_eve() else { return };
    cluster.ok("put -a src t:src");
    let planted = cluster.bash("mkdir out; cp src/shell out; chown 1 out/shell; stat -c %i out/shell");
    // As its owner would, so as to write to it later.
    let held = std::fs::File::open(cluster.path("out/shell")).unwrap();
    assert_eq!(cluster.number("get -a t:src/shell out", "/bytes_received"), 0);
    assert_ne!(cluster.bash("stat -c %i out/shell"), planted);
    assert_eq!(std::os::unix::fs::MetadataExt::uid(&held.metadata().unwrap()), 1);
    assert_eq!(cluster.bash("stat -c '%u %a' out/shell"), "0 6755\n");
}
