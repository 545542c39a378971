//! What the store's public methods cannot arrange. Its main suite is in `integration-tests`.

use std::ops::Range;

use bytes::Bytes;
use drover_proto::Algorithm;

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
