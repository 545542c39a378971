//! The dedup store by itself. The suite runs on the temporary directory's filesystem, and on exFAT.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use drover_agent::{
    Progress,
    store::{self, Inventory, Store},
};
use drover_integration_tests::{
    disks::Disk,
    has_root,
    process::clean,
    stores::{PACK_THRESHOLD, content, item, put, read, small_copies, write},
    trees::{self, noise},
};
use drover_proto::{Algorithm, Digest};
use tempfile::TempDir;

struct Site {
    root: PathBuf,
    /// On another filesystem, so that the databases' syncs do nothing for the store.
    databases: TempDir,
}

impl Site {
    fn new(root: PathBuf) -> Self {
        Self { root, databases: tempfile::tempdir().unwrap() }
    }

    fn database(&self, server: u8) -> PathBuf {
        self.databases.path().join(format!("{server}.redb"))
    }

    fn open(&self, server: u8) -> Arc<Store> {
        store::prepare(&self.root, &[server; 16]).unwrap();
        Store::open(&self.root, &[server; 16], &self.database(server), PACK_THRESHOLD).unwrap()
    }

    fn worker(&self, server: u8, rounds: usize) -> Command {
        let mut command = clean(env!("CARGO_BIN_EXE_store-worker"));
        command.arg(&self.root).arg(self.database(server)).args([server.to_string(), rounds.to_string()]);
        command
    }

    fn objects(&self) -> Vec<String> {
        let name =
            |(path, _): (PathBuf, u64)| path.parent().unwrap().strip_prefix(&self.root).unwrap().display().to_string();
        trees::contents(&self.root).into_iter().map(name).collect()
    }

    /// Reads every copy that a worker's output says is held, and then removes all that the server has.
    fn verify_and_clear(&self, server: u8, output: &[u8], case: &str) {
        let mut held = BTreeMap::<u64, usize>::new();
        for line in String::from_utf8_lossy(output).lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["held", id, number] => held.insert(id.parse().unwrap(), number.parse().unwrap()),
                ["removing", id] => held.remove(&id.parse().unwrap()),
                _ => panic!("{case}: the worker printed {line:?}"),
            };
        }
        let store = self.open(server);
        for (id, number) in held {
            assert_eq!(read(&store, id, &content(number)), Ok(()), "{case}: copy {id}");
        }
        store.remove(&store.inventory().unwrap().ids).unwrap();
    }
}

fn names_are_those_of_the_design(site: &Site) {
    let store = site.open(0xcf);
    let blake3 = noise("a", 2000);
    let sha256 = noise("b", 1502);
    put(&store, &[(43981, blake3.clone()), (2, sha256.clone())]).unwrap();
    let [first, second] = [&blake3, &sha256].map(|content| hex::encode(item(0, content).digest.hash()));
    assert_eq!(
        site.objects(),
        [
            format!("{}/{}/z{}", &first[..2], &first[2..4], &first[4..]),
            format!("{}/{}/{}", &second[..2], &second[2..4], &second[4..])
        ]
    );
    let object = site.root.join(&site.objects()[0]);
    assert_eq!(fs::read(object.join("content")).unwrap(), blake3);
    assert_eq!(fs::read(object.join(format!("holders/s{}i43981", "cf".repeat(16)))).unwrap(), b"");
}

fn equal_content_is_linked_across_servers_and_goes_with_its_last_holder(site: &Site) {
    let one = site.open(1);
    let two = site.open(2);
    let large = content(0);
    let sent = [(&one, 1), (&one, 2), (&two, 1)].map(|(store, id)| put(store, &[(id, large.clone())]).unwrap());
    assert_eq!(sent, [5000, 0, 0]);
    assert_eq!(site.objects().len(), 1);
    one.remove(&[1, 2, 99]).unwrap();
    assert!(read(&one, 1, &large).is_err());
    assert!(read(&two, 1, &large).is_ok());
    two.remove(&[1]).unwrap();
    assert!(trees::is_empty_store(&site.root));
}

fn an_object_whose_name_stays_taken_keeps_its_own_for_good(site: &Site) {
    let store = site.open(1);
    let large = content(0);
    put(&store, &[(1, large.clone())]).unwrap();
    let taken = site.root.join(&site.objects()[0]);
    store.remove(&[1]).unwrap();
    trees::write(&taken.join("left by a deleter that never finishes"), "");
    put(&store, &[(0xabcd, large.clone())]).unwrap();
    assert_eq!(site.objects(), [format!("cd/ab/s{}i43981", "01".repeat(16))]);
    drop(store);
    let store = site.open(1);
    assert_eq!(put(&store, &[(0xabcd, large.clone())]), Ok(0));
    assert_eq!(read(&store, 0xabcd, &large), Ok(()));
    store.remove(&[0xabcd]).unwrap();
    assert!(site.objects().is_empty());
}

fn packs_deduplicate_and_are_rewritten_when_mostly_dead(site: &Site) {
    let store = site.open(1);
    let copies = small_copies(1..101);
    let (_, first_content) = &copies[0];
    assert_eq!(put(&store, &copies), Ok(90_000));
    assert_eq!(put(&store, &[(101, first_content.clone())]), Ok(0));
    store.remove(&(1..=80).collect::<Vec<_>>()).unwrap();
    assert_eq!(store.compact(), Ok(true));
    assert_eq!(store.compact(), Ok(false));
    assert!(matches!(trees::contents(&site.root)[..], [(_, 18_900..20_000)]));
    drop(store);
    let store = site.open(1);
    assert!(copies[80..].iter().all(|(id, content)| read(&store, *id, content).is_ok()));
    assert!(read(&store, 101, first_content).is_ok());
    store.remove(&(81..=101).collect::<Vec<_>>()).unwrap();
    assert!(trees::is_empty_store(&site.root));
}

fn tiny_packs_are_merged(site: &Site) {
    let store = site.open(1);
    for id in 1..=20 {
        assert_eq!(put(&store, &[(id, vec![id as u8; 10])]), Ok(10));
    }
    while store.compact().unwrap() {}
    assert_eq!(site.objects().len(), 1);
    assert!((1..=20).all(|id| read(&store, id, &[id as u8; 10]).is_ok()));
}

/// A batch that has written a part of its pack.
fn half_packed(store: &Arc<Store>) -> store::Batch {
    let copies = small_copies(1..600);
    let items: Vec<_> = copies.iter().map(|(id, content)| item(*id, content)).collect();
    let mut batch = store.begin(&items, Progress::default()).unwrap();
    for (index, (_, content)) in copies.into_iter().enumerate() {
        assert_eq!(write(&mut batch, index, &content), Ok(true));
    }
    batch
}

fn a_pack_that_is_cut_while_it_grows_leaves_nothing(site: &Site) {
    let store = site.open(1);
    let batch = half_packed(&store);
    assert_eq!(site.objects().len(), 1);
    drop(batch);
    assert!(trees::is_empty_store(&site.root));

    let batch = half_packed(&store);
    let away = site.root.with_file_name("away");
    fs::rename(&site.root, &away).unwrap();
    drop(batch);
    fs::rename(&away, &site.root).unwrap();
    assert_eq!(site.objects().len(), 1);
    assert_eq!(store.compact(), Ok(false));
    assert!(trees::is_empty_store(&site.root));

    let worker = site.worker(2, 0).env("DROVER_CRASH_AT", "store.pack_growing@2").output().unwrap();
    assert_eq!(worker.status.code(), None);
    assert_eq!(site.objects().len(), 1);
    assert_eq!(site.open(2).inventory(), Ok(Default::default()));
    assert!(trees::is_empty_store(&site.root));
}

#[test]
fn packs_are_rewritten_on_a_disk_that_has_room_for_only_the_emptiest() {
    if !has_root("compaction on a full disk") {
        return;
    }
    let disk = Disk::tmpfs(16);
    let site = Site::new(disk.path.join("store"));
    let store = site.open(1);
    let copies = small_copies(0..4000);
    for batch in copies.chunks(2000) {
        assert!(put(&store, batch).is_ok());
    }
    store.remove(&(900..3950).collect::<Vec<_>>()).unwrap();
    let filler = fs::File::options().write(true).open(disk.fill()).unwrap();
    filler.set_len(filler.metadata().unwrap().len() - (200 << 10)).unwrap();
    while store.compact().unwrap() {}
    assert!(store.stored_bytes() < 1 << 20);
    assert!(copies[..900].iter().chain(&copies[3950..]).all(|(id, content)| read(&store, *id, content).is_ok()));
}

fn rot_is_never_linked_to_and_new_bytes_heal_every_holder(site: &Site) {
    for (id, content) in [(10, content(0)), (20, content(1))] {
        let store = site.open(1);
        put(&store, &[(id, content.clone())]).unwrap();
        let (smallest, _) = trees::contents(&site.root).pop().unwrap();
        trees::flip_bit(&smallest, 7);
        assert!(read(&store, id, &content).is_err());
        assert_eq!(put(&store, &[(id + 1, content.clone())]), Ok(content.len() as u64));
        drop(store);
        assert_eq!(read(&site.open(1), id, &content), Ok(()));
    }
}

fn wrong_bytes_and_deleted_copies_are_refused_and_leave_nothing(site: &Site) {
    let store = site.open(1);
    let mut batch = store.begin(&[item(1, &content(0)), item(2, &content(1))], Progress::default()).unwrap();
    for index in [0, 1] {
        let zeros = vec![0; content(index).len()];
        assert_eq!(write(&mut batch, index, &zeros), Ok(false));
    }
    assert_eq!(batch.commit(), Ok(vec![None, None]));
    store.remove(&[3]).unwrap();
    assert!(put(&store, &[(3, content(0))]).unwrap_err().message.contains("cancelled"));
    assert!(trees::is_empty_store(&site.root));
    assert_eq!(store.inventory(), Ok(Default::default()));
}

fn a_large_copy_goes_on_after_a_restart(site: &Site) {
    let large = noise("large", 9 << 20);
    for id in [1, 2] {
        let mut batch = site.open(1).begin(&[item(id, &large)], Progress::default()).unwrap();
        write(&mut batch, 0, &large[..8 << 20]).unwrap();
    }
    let store = site.open(1);
    assert_eq!(put(&store, &[(1, large.clone())]), Ok(1 << 20));
    assert_eq!(read(&store, 1, &large), Ok(()));
    assert_eq!(store.inventory(), Ok(Inventory { ids: vec![1, 2], ..Inventory::default() }));
    store.remove(&[1, 2]).unwrap();
    assert!(trees::is_empty_store(&site.root));
}

fn a_lost_database_is_rebuilt_from_the_directories(site: &Site) {
    put(&site.open(1), &[(1, content(0)), (2, content(1)), (3, content(3)), (4, content(1))]).unwrap();
    fs::write(site.database(1), noise("not a database", 100_000)).unwrap();
    let store = site.open(1);
    assert!([(1, 0), (2, 1), (4, 1)].iter().all(|(id, number)| read(&store, *id, &content(*number)).is_ok()));
    store.finish_rebuild(store.rebuild()).unwrap();
    let Inventory { ids, strays, .. } = store.inventory().unwrap();
    assert!(matches!((&ids[..], &strays[..]), ([1, 2, 4, _unclaimed], [])), "{ids:?} {strays:?}");
}

fn a_copy_that_is_deleted_during_a_rebuild_leaves_nothing(site: &Site) {
    let copies = small_copies(1..4);
    put(&site.open(1), &copies).unwrap();
    fs::remove_file(site.database(1)).unwrap();
    let store = site.open(1);
    assert!(copies.iter().all(|(id, content)| read(&store, *id, content).is_ok()));
    store.remove(&[1]).unwrap();
    drop(store);

    let store = site.open(1);
    store.remove(&[2]).unwrap();
    store.finish_rebuild(store.rebuild()).unwrap();
    assert_eq!(store.inventory().unwrap().ids, [3]);
    let (_, third_content) = &copies[2];
    assert_eq!(read(&store, 3, third_content), Ok(()));
    store.remove(&[3]).unwrap();
    assert!(trees::is_empty_store(&site.root));
}

fn processes_that_share_a_store_never_lose_a_held_object(site: &Site) {
    // Makes the store, so that the workers find one.
    site.open(1);
    let outputs = std::thread::scope(|scope| {
        [1, 2, 3, 4]
            .map(|server| scope.spawn(move || site.worker(server, 150).output().unwrap()))
            .map(|worker| worker.join().unwrap())
    });
    for (server, output) in (1..).zip(outputs) {
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        site.verify_and_clear(server, &output.stdout, "shared");
    }
    assert_eq!(site.objects(), [""; 0]);
}

/// The points in the store's source, so that a new one cannot be forgotten.
fn crash_points() -> Vec<String> {
    drover_integration_tests::process::crash_points().into_iter().filter(|point| point.starts_with("store.")).collect()
}

fn a_crash_at_any_point_loses_and_leaks_nothing(site: &Site) {
    for (point, nth) in crash_points().iter().flat_map(|point| [(point, 1), (point, 5)]) {
        let site = Site::new(site.root.with_file_name(format!("{point}{nth}")));
        let case = format!("{point}@{nth}");
        let output = site.worker(1, 100).env("DROVER_CRASH_AT", &case).output().unwrap();
        assert!(output.status.code().is_none(), "{case} was not reached");
        site.verify_and_clear(1, &output.stdout, &case);
        assert!(trees::is_empty_store(&site.root), "{case}: {:?}", site.objects());
        assert!(site.objects().is_empty(), "{case}: {:?}", site.objects());
        assert_eq!(site.open(1).inventory(), Ok(Default::default()), "{case}: {:?}", site.objects());
    }
}

macro_rules! suite {
    ($($test:ident,)*) => {
        mod local {$(
            #[test]
            fn $test() {
                super::$test(&super::Site::new(tempfile::tempdir().unwrap().path().join("store")));
            }
        )*}

        mod exfat {$(
            #[test]
            fn $test() {
                if super::has_root(concat!("exfat::", stringify!($test))) {
                    super::$test(&super::Site::new(super::Disk::exfat(64).path.join("store")));
                }
            }
        )*}
    };
}

suite! {
    names_are_those_of_the_design,
    equal_content_is_linked_across_servers_and_goes_with_its_last_holder,
    an_object_whose_name_stays_taken_keeps_its_own_for_good,
    packs_deduplicate_and_are_rewritten_when_mostly_dead,
    tiny_packs_are_merged,
    a_pack_that_is_cut_while_it_grows_leaves_nothing,
    rot_is_never_linked_to_and_new_bytes_heal_every_holder,
    wrong_bytes_and_deleted_copies_are_refused_and_leave_nothing,
    a_large_copy_goes_on_after_a_restart,
    a_lost_database_is_rebuilt_from_the_directories,
    a_copy_that_is_deleted_during_a_rebuild_leaves_nothing,
    processes_that_share_a_store_never_lose_a_held_object,
    a_crash_at_any_point_loses_and_leaks_nothing,
}

/// A kill leaves the page cache, so this takes only what has reached a real block device.
#[test]
fn a_power_cut_at_any_point_keeps_what_was_acknowledged() {
    if !has_root("the power cut test") {
        return;
    }
    for (point, nth) in crash_points().iter().flat_map(|point| [(point, 2), (point, 7)]) {
        let disk = Disk::ext4(32);
        let case = format!("{point}@{nth}");
        let site = Site::new(disk.path.join("store"));
        let output = site.worker(1, 100).env("DROVER_CRASH_AT", &case).output().unwrap();
        assert!(output.status.code().is_none(), "{case} was not reached");
        let after = disk.after_power_cut();
        let site = Site { root: after.path.join("store"), ..site };
        for (path, _) in &trees::contents(&site.root) {
            let has_its_servers_name = path.to_string_lossy().contains("/s01");
            if has_its_servers_name {
                continue;
            }
            assert!(has_the_digest_of_its_name(path), "{case}: {path:?} is torn, and others would link to it");
        }
        site.verify_and_clear(1, &output.stdout, &case);
        assert_eq!(site.objects(), [""; 0], "{case}");
    }
}

fn has_the_digest_of_its_name(content: &Path) -> bool {
    let bytes = fs::read(content).unwrap();
    [Algorithm::Blake3, Algorithm::Sha256].into_iter().any(|algorithm| {
        // The first two bytes of the hash name the directories above the object.
        let rest_of_hash = hex::encode(&Digest::of(algorithm, &bytes).hash()[2..]);
        content.to_string_lossy().contains(&rest_of_hash)
    })
}

#[test]
fn a_store_of_a_newer_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("drover-store"), "format 3\nid x\n").unwrap();
    assert!(store::prepare(dir.path(), &[1; 16]).unwrap_err().message.contains("format 3"));
}
