//! Blocks that are damaged, cut short, endless or made from the wrong base are never taken for good.

use std::{fs, os::unix::fs::FileExt};

use drover_integration_tests::{
    Cluster, block_on,
    proxy::Link,
    s3::S3,
    trees::{self, noise},
    until,
};
use drover_net::Push;
use drover_proto::{
    Algorithm, Digest, Result,
    v1::{upload_response::Stored, *},
};

use super::{MIB, Watched, keeping_history, prose};
use crate::{access::dialer, buckets::Far, support::largest_content};

/// Spoils a file of this length.
type Damage = fn(&fs::File, u64);

/// A frame that says nothing of its length, and would expand to 16 GiB: each four bytes stand for 128 KiB.
fn bomb() -> Vec<u8> {
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0x00, 0x58];
    [&header[..], &[0x02, 0x00, 0x10, 7].repeat(1 << 17), &[0x03, 0x00, 0x10, 7]].concat()
}

fn compressed(frame: &[u8]) -> Piece {
    Piece { data: frame.to_vec().into(), encoding: BlockEncoding::Zstd.into(), length: MIB as u32, ..Piece::default() }
}

/// Offers `piece` as the only block of `content`.
fn upload(cluster: &Cluster, content: &[u8], piece: Piece) -> Result<Stored> {
    let digest = Digest::of(Algorithm::Blake3, content).to_wire();
    let file = FileSpec { name: "s:file".into(), size: content.len() as u64, digest, ..FileSpec::default() };
    let client = cluster.client();
    let dialer = dialer(cluster, None);
    block_on(async {
        let plan = client.plan_upload(PlanUploadRequest { files: vec![file], ..Default::default() }).await?;
        let mut push = Push::open_simple(&dialer, &plan.targets[0]).await?;
        push.send(vec![piece]).await?;
        push.finish().await
    })
}

#[test]
fn an_agent_stores_no_block_that_is_corrupt_truncated_endless_or_of_a_base_that_it_lacks() {
    let mut cluster = Cluster::of(1).start();
    let content = prose("content", MIB);
    let frame = zstd::bulk::compress(&content, 1).unwrap();
    let mut corrupt = frame.clone();
    corrupt[frame.len() / 2] ^= 0x10;
    let from_base = vec![BaseRun { offset: 0, length: MIB as u32, base_offset: 0 }];
    let bad_pieces = [
        ("corrupt", compressed(&corrupt)),
        ("truncated", compressed(&frame[..frame.len() - 100])),
        ("doubled", compressed(&frame.repeat(2))),
        ("another's", compressed(&zstd::bulk::compress(&prose("another", MIB), 1).unwrap())),
        ("a bomb", compressed(&bomb())),
        ("a bomb that owns up", Piece { length: u32::MAX, ..compressed(&bomb()) }),
        ("an endless hole", Piece { encoding: BlockEncoding::Hole.into(), length: u32::MAX, ..Piece::default() }),
        ("a delta", Piece { from_base, length: MIB as u32, ..Piece::default() }),
    ];
    for (what, piece) in bad_pieces {
        let is_refused = upload(&cluster, &content, piece).map_or(true, |stored| stored.problems.len() == 1);
        assert!(is_refused, "{what}");
        assert_eq!(trees::contents(&cluster.store("a1")), [], "{what}");
    }
    assert!(cluster.agent("a1").statistic("status", "VmHWM").unwrap() < 256 << 10);
    assert_eq!(upload(&cluster, &content, compressed(&frame)).unwrap().problems, []);
}

#[test]
fn a_stored_block_that_is_corrupt_truncated_or_endless_is_read_around_and_made_again() {
    let mut cluster = Cluster::of(2).start();
    cluster.write("text", prose("text", 9 * MIB));
    cluster.ok("put text s:text --copies 2 --wait");
    let damages: [(&str, Damage); 5] = [
        ("corrupt", |file, length| file.write_all_at(b"damage", length / 2).unwrap()),
        ("truncated", |file, length| file.set_len(length / 2).unwrap()),
        ("without its last byte", |file, length| file.set_len(length - 1).unwrap()),
        ("with a wrong place", |file, length| file.write_all_at(&[0x7f; 12], length - 28).unwrap()),
        ("a bomb", |file, _| file.write_all_at(&bomb(), 0).unwrap()),
    ];
    for (what, damage) in damages {
        let path = largest_content(&cluster.store("a1"));
        let good = fs::read(&path).unwrap();
        damage(&fs::File::options().write(true).open(&path).unwrap(), good.len() as u64);
        cluster.assert_reads("s:text", "text");
        let ran = cluster.run("cat s:text --from a1");
        assert!(prose("text", 9 * MIB).starts_with(ran.stdout.as_bytes()), "{what}: a wrong byte was printed");
        assert_eq!(ran.code == Some(0), ran.stdout.len() == 9 * MIB, "{what}: {}", ran.stderr);
        cluster.run("location scrub a1 --wait");
        until(&format!("the copy that was {what} is made again"), || {
            let stored = trees::contents(&cluster.store("a1"));
            stored.len() == 1 && fs::read(&stored[0].0).is_ok_and(|now| now == good)
        });
        cluster.settle();
    }
    assert!(cluster.agent("a1").statistic("status", "VmHWM").unwrap() < 256 << 10);
}

#[test]
fn a_base_that_has_rotted_never_spoils_the_next_version() {
    for rotten in ["a1", "a2"] {
        let cluster = keeping_history(2).start();
        let mut content = noise("content", 12 * MIB);
        cluster.write("file", &content);
        cluster.ok("put file s:file --to a1 --copies 2 --wait");
        let base = largest_content(&cluster.store(rotten));
        trees::flip_bit(&base, 7 * MIB as u64);
        content[100] ^= 1;
        cluster.write("file", &content);
        cluster.ok("put file s:file --to a1 --copies 2 --wait");
        for location in ["a1", "a2"] {
            cluster.assert_reads(&format!("s:file --from {location}"), "file");
        }
        trees::flip_bit(&base, 7 * MIB as u64);
    }
}

#[test]
fn a_local_copy_that_changes_during_a_get_is_not_trusted_as_its_base() {
    let watched = Watched::start(Cluster::of(1));
    let cluster = &watched.cluster;
    let shared = noise("shared", 8 * MIB);
    cluster.write("file", [noise("new", 24 * MIB), shared.clone()].concat());
    cluster.ok("put file s:file");
    cluster.write("local", &shared);
    let link = &watched.links[0];
    let mut get = link.stall_after(2 * MIB as u64, || cluster.spawn("get s:file local"));
    trees::flip_bit(&cluster.path("local"), 4 * MIB as u64);
    link.set(Link::Open);
    assert_eq!(get.exit_code(), Some(0), "{}", get.output());
    trees::assert_same(&cluster.path("file"), &cluster.path("local"));
    assert_eq!(cluster.places("s:file"), "a1");
}

#[test]
fn a_ticket_for_a_pending_digest_cannot_replace_what_it_has_stored() {
    let far = Far::start(S3::start());
    let cluster = &far.cluster;
    let client = cluster.client();
    let dialer = dialer(cluster, None);
    for location in ["a1", "far"] {
        let name = format!("s:{location}");
        let digest = Digest::pending(Algorithm::Blake3).to_wire();
        let pending = FileSpec { name: name.clone().into(), digest, ..FileSpec::default() };
        let plan = PlanUploadRequest { files: vec![pending.clone()], to: location.into(), ..Default::default() };
        let target = block_on(client.plan_upload(plan)).unwrap().targets.remove(0);
        let send = |content: &'static str| {
            let digest = Digest::of(Algorithm::Blake3, content.as_bytes()).to_wire();
            block_on(async {
                let mut push = Push::open_simple(&dialer, &target).await?;
                let block = Piece { data: content.into(), ..Piece::default() };
                push.send(vec![block, Piece { digest, ..Piece::default() }]).await?;
                push.finish().await
            })
        };
        let receipts = vec![send("first").unwrap().receipt];
        let file = FileSpec { size: 5, digest: Digest::of(Algorithm::Blake3, b"first").to_wire(), ..pending };
        let commit = CommitUploadRequest { files: vec![file], receipts, ..Default::default() };
        assert_eq!(block_on(client.commit_upload(commit)).unwrap().refused, []);
        assert_eq!(send("other").unwrap().problems.len(), 1, "{location}");
        assert_eq!(cluster.ok(&format!("cat {name}")), "first");
    }
}
