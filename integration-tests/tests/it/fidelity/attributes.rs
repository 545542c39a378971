//! What `put` records, what `get` restores with and without `-a`, and what each says of the rest.

use drover_integration_tests::{
    Cluster, block_on, cluster::Builder, disks::Disk, has_root, release_1::Release1, shell::AS_NOBODY, trees::noise,
};
use drover_proto::{Code, v1::*};

use crate::support::{change_lines, rows};

const RICH_TREE: &str = "mkdir src; cd src; echo a >a; ln a b; echo tool >tool; echo shared >shared; mkfifo pipe
    mknod device c 4000 1; chown 1:2 a; chown 2 tool; chmod 4755 tool; setfattr -n user.x -v y a
    chmod 600 shared; setfacl -m u:1:rw shared";

#[test]
fn a_plain_get_restores_modes_and_times_and_says_once_what_it_left_out() {
    if !has_root("owners and devices") {
        return;
    }
    let cluster = Cluster::of(1).start();
    cluster.bash(RICH_TREE);
    cluster.fails("put src t:src", 3, "skipped t:src/pipe: it is a socket, pipe or device, which only -a takes");
    cluster.ok("put -a src t:src");
    let ran = cluster.run("get t:src back");
    assert_eq!(ran.code, Some(0));
    assert_eq!(
        ran.stderr,
        "left out the owners of 3 files, the set-ID bits of 1 file, the extended attributes of 2 files, the ACLs of 1 \
         file, 1 hard link, 2 pipes, sockets or devices; -a restores them\n"
    );
    let seen = cluster.bash("cd back; stat -c '%n %u %h %a' *; getfattr -d -m - *");
    assert_eq!(seen, "a 0 1 644\nb 0 1 644\nshared 0 1 660\ntool 0 1 755\n");
    let quiet = cluster.run("get -q t:src quiet");
    assert_eq!((quiet.code, quiet.stdout + &quiet.stderr), (Some(0), String::new()));
    assert_eq!(cluster.field("ls t:src/a", "/0/owner"), cluster.bash("stat -c %U:%G src/a").trim());
}

#[test]
fn a_user_who_is_not_root_gets_what_it_may_and_is_told_the_rest_once() {
    if !has_root("another user") {
        return;
    }
    let cluster = Cluster::of(1).start();
    cluster.bash(&format!("{RICH_TREE}; chmod 444 a; mkdir shut; echo x >shut/x; chmod 500 shut"));
    cluster.ok("put -a src t:src");
    cluster.admit_nobody();
    for _ in 0..2 {
        let ran = cluster.try_bash(&format!("cd nobody; {AS_NOBODY} ./drover --config client.toml get -a t:src back"));
        assert_eq!(ran.code, Some(3), "{ran:?}");
        assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
        for part in
            ["could not restore the owners of", "set-ID bits of 1 file", "1 pipe, socket or device", "needs root"]
        {
            assert!(ran.stderr.contains(part), "{part}: {ran:?}");
        }
        let seen = cluster.bash(
            "cd nobody/back; stat -c '%n %h %a' * shut/x; getfattr --only-values -n user.x b
            getfacl -cn shared | grep :1:",
        );
        assert_eq!(
            seen,
            "a 2 444\nb 2 444\npipe 1 644\nshared 1 660\nshut 2 500\ntool 1 755\nshut/x 1 644\nyuser:1:rw-\n"
        );
    }
}

#[test]
fn owners_go_by_name_unless_numbers_are_asked_for() {
    if !has_root("owners") {
        return;
    }
    let cluster = Cluster::of(1).start();
    let on_a_host_where_ann_is = |id: u32, command: &str| {
        cluster.write("passwd", format!("root:x:0:0::/:/bin/sh\nann:x:{id}:{id}::/:/bin/sh\n"));
        cluster.write("group", format!("root:x:0:\nann:x:{id}:\n"));
        let mounts = "mount --bind passwd /etc/passwd && mount --bind group /etc/group";
        cluster.bash(&format!("unshare -m sh -c '{mounts} && drover {command}'"));
    };
    cluster.bash("mkdir src; cd src; touch f g; chown 5001:5001 f; chown 5003 g; setfacl -m u:5001:r,u:5003:w f");
    on_a_host_where_ann_is(5001, "put src t:src");
    on_a_host_where_ann_is(5005, "get -a t:src named");
    on_a_host_where_ann_is(5005, "get -a --numeric-ids t:src numbered");
    let seen = |dir: &str| cluster.bash(&format!("cd {dir}; stat -c %u:%g f g; getfacl -cn f | grep :500"));
    assert_eq!(seen("named"), "5005:5005\n5003:0\nuser:5003:-w-\nuser:5005:r--\n");
    assert_eq!(seen("numbered"), seen("src"));
}

#[test]
fn a_change_of_attributes_alone_moves_no_content_in_either_direction() {
    if !has_root("owners") {
        return;
    }
    let cluster = Cluster::of(2).set("gc.grace=1h").start();
    for (name, size) in [("large", 9 << 20), ("small", 50_000), ("tool", 50_000)] {
        cluster.write(&format!("src/{name}"), noise(name, size));
    }
    cluster.ok("put src t:src");
    cluster.ok("get -a t:src back");
    cluster.add_mirror("-a");
    cluster.ok(drover_integration_tests::mirror::RUN);
    cluster.bash(
        "cd src; chown 1 large; setfacl -m u:2:r large; setfattr -n user.x -v y small; setcap cap_net_raw+p tool",
    );
    let expected = ["changed t:src/large owner,acl", "changed t:src/small xattrs", "changed t:src/tool xattrs"];
    let put = cluster.json("put -v src t:src");
    assert_eq!(change_lines(&put["changes"]), expected);
    assert_eq!([&put["bytes_sent"], &put["changed"], &put["attributes_changed"]], [0, 0, 3]);
    let got = cluster.json("get -av t:src back");
    assert_eq!(change_lines(&got["changes"]), expected);
    assert_eq!(got["bytes_received"], 0);
    assert!(cluster.number(drover_integration_tests::mirror::RUN, "/bytes_sent") < 5000);
    for copy in ["back", "dst"] {
        cluster.assert_rsync_finds_nothing("src", copy);
    }
    let versions = rows(&cluster, "versions t:src/large");
    assert_eq!([&versions[0]["uid"], &versions[1]["uid"]], [1, 0]);
}

#[test]
fn a_file_system_without_acls_gives_the_group_no_more_than_it_had_and_one_with_a_default_acl_adds_none() {
    if !has_root("a file system without extended attributes") {
        return;
    }
    let cluster = Cluster::of(1).start();
    cluster.bash(&format!("{RICH_TREE}; rm pipe device; mkdir dir ../plain ../open; setfacl -dm u:2:rwx ../open"));
    cluster.ok("put src t:src");
    let script = "mount -t ramfs none plain; drover get -a t:src plain/back; echo $?; stat -c %a plain/back/shared";
    let ran = cluster.try_bash(&format!("unshare -m sh -c '{script}'"));
    assert!(ran.stdout.ends_with("3\n600\n"), "{ran:?}");
    assert!(ran.stderr.contains("could not restore the extended attributes of 1 file, the ACLs of 1 file"), "{ran:?}");
    cluster.ok("get -a t:src open/back");
    cluster.assert_rsync_finds_nothing("src", "open/back");
}

#[test]
fn large_extended_attributes_come_back_and_a_file_past_the_limit_is_stored_without_them() {
    if !has_root("a file system for large extended attributes") {
        return;
    }
    let cluster = Cluster::of(1).start();
    let disk = Disk::xfs(400);
    let dir = disk.path.display();
    let set = |file: &str, name: &str| {
        rustix::fs::setxattr(disk.path.join(file), name, &noise(name, 60_000), rustix::fs::XattrFlags::empty())
            .unwrap();
    };
    // Together they are more than one message takes.
    for number in 0..300 {
        let file = format!("src/{number}");
        drover_integration_tests::trees::write(&disk.path.join(&file), "content");
        set(&file, "user.a");
        set(&file, "user.b");
    }
    cluster.ok(&format!("put {dir}/src t:src"));
    cluster.ok(&format!("get -a t:src {dir}/back"));
    cluster.assert_rsync_finds_nothing(&format!("{dir}/src"), &format!("{dir}/back"));

    set("src/0", "user.c");
    cluster.bash(&format!("echo new >{dir}/src/0; rm {dir}/src/1"));
    for deleted in ["1 deleted", "0 deleted"] {
        let ran = cluster.fails(&format!("put {dir}/src t:src --delete"), 3, "t:src/0: it is stored without extended");
        assert!(ran.stdout.contains(deleted) && ran.stderr.contains("limit of 131072"), "{ran:?}");
    }
    assert_eq!(cluster.ok("cat t:src/0"), "new\n");
    cluster.fails(&format!("get -a t:src/0 {dir}/one"), 3, "the extended attributes of 1 file");
}

#[test]
fn attributes_that_no_file_can_have_are_refused() {
    let cluster = Cluster::of(1).start();
    let owned =
        PosixAttributes { user: Some(Identity::default()), group: Some(Identity::default()), ..Default::default() };
    let with_xattr = |name: &'static str, size: usize| PosixAttributes {
        xattrs: vec![ExtendedAttribute { name: name.into(), value: vec![0; size].into() }],
        ..owned.clone()
    };
    let nameless_user = AclEntry { tag: AclTag::User.into(), ..AclEntry::default() };
    for posix in [
        PosixAttributes::default(),
        with_xattr("user.a\0b", 1),
        with_xattr("system.posix_acl_access", 1),
        with_xattr("user.a", 200_000),
        PosixAttributes { acl: vec![nameless_user], ..owned.clone() },
    ] {
        let spec = FileSpec {
            name: "t:d/".into(),
            kind: FileKind::Directory.into(),
            posix: Some(posix.into()),
            ..Default::default()
        };
        let refusal =
            block_on(cluster.client().commit_upload(CommitUploadRequest { files: vec![spec], ..Default::default() }));
        assert_eq!(refusal.unwrap_err().code, Code::InvalidArgument);
    }
}

#[test]
fn a_tree_of_release_1_gains_its_owners_and_links_without_being_sent_again() {
    let Some(release) = Release1::find("the attributes of a tree of release 1") else { return };
    let mut cluster = Builder { binary: release.drover.clone(), ..Cluster::of(1) }.start();
    cluster.bash("mkdir src; cd src; seq 9999 >a; ln a b; seq 5 >c; setfattr -n user.x -v y c; setfacl -m u:1:r a");
    cluster.ok("put src t:src");
    cluster.ok("put src t:closed");
    cluster.ok("dataset close t:closed");

    cluster.binary = drover_integration_tests::cluster::binary();
    cluster.fails("put -a src t:src", 1, "the coordinator is of release 1, which keeps no owners");
    cluster.fails("put src t:src", 0, "warning: the coordinator is of release 1");
    cluster.restart_coordinator(0, &[]);
    cluster.wait_for_notice("an earlier release");
    let mirror = format!("mirror add m -a --from a1:dir:{0}/src --to a1:dir:{0}/dst", cluster.path("").display());
    cluster.fails(&mirror.replace("//", "/"), 1, "agent a1 runs an earlier release");
    cluster.fails("dump start --scope t dumps --wait", 3, "the agents are of release 1");
    cluster.restart_agent("a1", "");
    cluster.wait_until_online();

    assert_eq!(cluster.number("put src t:src", "/bytes_sent"), 0);
    cluster.ok("put src t:closed");
    // A client of release 1 does not take them away again.
    cluster.bash(&format!("{} put src t:src --rehash", release.drover.display()));
    cluster.ok("get -a t:src back");
    cluster.assert_rsync_finds_nothing("src", "back");
}
