//! What the store's public methods cannot arrange. Its main suite is in `integration-tests`.

use std::ops::Range;

use bytes::Bytes;
use drover_proto::{Algorithm, Hasher};

use super::*;
use crate::meter::Progress;

const GUID: [u8; 16] = [1; 16];

fn open(dir: &Path) -> Arc<Store> {
    let root = dir.join("store");
    prepare(&root, &GUID).unwrap();
    let bounds = Bounds { hint_generation: 16, rows_per_step: 16 };
    Store::open_within(bounds, Objects::new(&root, &GUID), &dir.join("index"), 1000).unwrap()
}

fn content(id: u64) -> Bytes {
    format!("content {id}").into()
}

fn item(id: u64) -> Item {
    Item { id, digest: Digest::of(Algorithm::Blake3, &content(id)), size: content(id).len() as u64 }
}

fn put(store: &Arc<Store>, ids: Range<u64>) -> Result<()> {
    let items: Vec<_> = ids.clone().map(item).collect();
    let mut batch = store.begin(&items, Progress::default())?;
    for (index, id) in ids.enumerate() {
        assert!(batch.write(index, Block::new(content(id)))?);
    }
    batch.commit()?.into_iter().try_for_each(|outcome| outcome.unwrap().map(drop))
}

fn read(store: &Store, id: u64) -> Bytes {
    store.content(&item(id), &mut OpenPack::default()).unwrap().block_at(0).unwrap().plain().clone()
}

/// Puts each copy from a thread of its own, and calls `meanwhile` when they are all waiting for their commit.
fn put_together(store: &Arc<Store>, ids: Range<u64>, meanwhile: impl FnOnce()) -> Vec<Result<()>> {
    std::thread::scope(|scope| {
        let held_back = store.group.hold_back();
        let puts: Vec<_> = ids.map(|id| scope.spawn(move || put(store, id..id + 1))).collect();
        while store.group.waiting() < puts.len() && !puts.iter().any(|put| put.is_finished()) {
            std::thread::yield_now();
        }
        meanwhile();
        drop(held_back);
        puts.into_iter().map(|put| put.join().unwrap()).collect()
    })
}

#[test]
fn small_batches_that_wait_together_share_one_pack() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    assert_eq!(put_together(&store, 0..32, || ()), vec![Ok(()); 32]);
    assert_eq!(store.index.compactable_packs(usize::MAX).unwrap().len(), 1);
    drop(store);
    let store = open(dir.path());
    assert!((0..32).all(|id| read(&store, id) == content(id)));
}

#[test]
fn a_group_that_fails_fails_every_member_and_the_next_group_goes_on() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let root = dir.path().join("store");
    let away = dir.path().join("away");
    let results = put_together(&store, 0..8, || std::fs::rename(&root, &away).unwrap());
    assert!(results.iter().all(Result::is_err));
    std::fs::rename(&away, &root).unwrap();
    put(&store, 8..9).unwrap();
    assert_eq!(store.inventory(), Ok(Inventory { ids: vec![8], ..Inventory::default() }));
}

#[test]
fn a_content_stays_readable_while_packs_are_merged_and_hints_move_to_the_disk() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put(&store, 0..10).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 1..50 {
                put(&store, round * 10..round * 10 + 10).unwrap();
                store.compact().unwrap();
            }
        });
        while !writer.is_finished() {
            assert!((0..10).all(|id| read(&store, id) == content(id)));
        }
    });
    assert_eq!(store.copy_ids_from(498, 5), Ok(vec![498, 499]));
}

#[test]
fn a_survey_counts_the_small_packs_of_another_server() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put(&store, 0..3).unwrap();
    let root = dir.path().join("store");
    prepare(&root, &[2; 16]).unwrap();
    let other = Store::open(&root, &[2; 16], &dir.path().join("other"), 1000).unwrap();
    let shares = other.survey().unwrap().other_servers;
    assert_eq!(shares.iter().map(|share| share.bytes).collect::<Vec<_>>(), [store.stored_bytes()]);
}

fn item_of(id: u64, bytes: &[u8]) -> Item {
    Item { id, digest: Digest::of(Algorithm::Blake3, bytes), size: bytes.len() as u64 }
}

fn put_contents(store: &Arc<Store>, first_id: u64, contents: &[Bytes]) {
    let items: Vec<_> = (first_id..).zip(contents).map(|(id, bytes)| item_of(id, bytes)).collect();
    let mut batch = store.begin(&items, Progress::default()).unwrap();
    for (index, bytes) in contents.iter().enumerate() {
        for block in Block::all_of(bytes) {
            assert!(batch.write(index, block).unwrap());
        }
    }
    assert!(batch.commit().unwrap().into_iter().all(|outcome| outcome.unwrap().is_ok()));
}

fn read_all(store: &Store, id: u64, bytes: &[u8]) -> Bytes {
    let content = store.content(&item_of(id, bytes), &mut OpenPack::default()).unwrap();
    Block::join_plain(&content.blocks().collect::<Result<Vec<_>>>().unwrap())
}

#[test]
fn a_file_that_has_the_bytes_of_a_pack_never_makes_that_pack_a_compressed_one() {
    // None compresses by itself, and together they do.
    let shared: Vec<u8> = (0..28u8).flat_map(|seed| *blake3::hash(&[seed]).as_bytes()).collect();
    let small: Vec<Bytes> = (0..400u32).map(|number| [&shared[..], &number.to_le_bytes()].concat().into()).collect();
    let pack_of = |store: &Store| {
        let pack = store.index.locate(&[item_of(0, &small[0]).digest]).unwrap().remove(0).unwrap().pack;
        store.objects.dir(&pack.item(), pack.place()).join("content")
    };
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let pack_first = open(dirs[0].path());
    put_contents(&pack_first, 1, &small);
    let pack = Bytes::from(std::fs::read(pack_of(&pack_first)).unwrap());

    let file_first = open(dirs[1].path());
    put_contents(&file_first, 1000, std::slice::from_ref(&pack));
    assert!(file_first.content(&item_of(1000, &pack), &mut OpenPack::default()).unwrap().is_framed());
    put_contents(&file_first, 1, &small);

    let mut rotten = pack.to_vec();
    rotten[0] ^= 1;
    std::fs::write(pack_of(&pack_first), rotten).unwrap();
    put_contents(&pack_first, 1000, std::slice::from_ref(&pack));
    for store in [pack_first, file_first] {
        assert_eq!(read_all(&store, 400, &small[399]), small[399]);
        assert!(read_all(&store, 1000, &pack) == pack);
    }
}

#[test]
fn few_items_can_wait_half_arrived_in_memory() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("store");
    prepare(&root, &GUID).unwrap();
    let store = Store::open(&root, &GUID, &dir.path().join("index"), MOST_PACKED_BYTES).unwrap();
    let items: Vec<_> = (0..50).map(|id| Item { size: 3 << 20, ..item(id) }).collect();
    let mut batch = store.begin(&items, Progress::default()).unwrap();
    let block = Block::new(vec![1; 1 << 20].into());
    for index in 0..items.len() {
        assert!(batch.write(index, block.clone()).unwrap());
        assert_eq!(batch.wants(index), Some(1 << 20));
    }
    assert_eq!((0..items.len()).filter(|index| batch.wants(*index) != Some(0)).count(), 4);
}

#[test]
fn a_proof_of_a_packed_contents_frames_links_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let content = Bytes::from("text ".repeat(150));
    put_contents(&store, 1, std::slice::from_ref(&content));
    let frames = store.content(&item_of(1, &content), &mut OpenPack::default()).unwrap().joined().unwrap();
    let claimed = Item { size: frames.len() as u64, ..item_of(2, &content) };
    let mut proof = Hasher::keyed(&[7; 32]);
    proof.update(&frames);
    let mut batch = store.begin(&[claimed], Progress::default()).unwrap();
    assert_eq!(batch.held(), [0]);
    batch.link([(0, Hasher::keyed(&[7; 32]), proof.finish())]);
    assert_eq!(batch.wants(0), Some(0));
}
