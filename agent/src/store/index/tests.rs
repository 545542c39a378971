//! The index by itself, with bounds so small that every path to the disk is taken.

use std::{collections::BTreeMap, path::Path};

use drover_localdb::{LocalDb, decode};
use drover_proto::{Algorithm, Code, Digest};
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use redb::{ReadableTable, ReadableTableMetadata};

use super::{
    import::{FORMAT_1_PACKS, ListedPack, META, begin_migration},
    rows::*,
    *,
};
use crate::store::packs::{Entry, footprint};

const BOUNDS: Bounds = Bounds { hint_generation: 32, rows_per_step: 10 };
const LENGTH: u32 = 8;

fn open(path: &Path) -> Index {
    Index::open(path, BOUNDS, |_| Ok(())).unwrap()
}

fn digest(content: u64) -> Digest {
    Digest::of(Algorithm::Blake3, &content.to_le_bytes())
}

fn item(id: u64, content: u64) -> Item {
    Item { id, digest: digest(content), size: LENGTH.into() }
}

fn entry(position: usize, digest: Digest) -> Entry {
    Entry { digest, offset: position as u32 * LENGTH, length: LENGTH }
}

fn pack_object(number: u64, contents: usize) -> Record {
    let size = contents as u64 * footprint(LENGTH);
    Record { item: Item { id: PACK_IDS + number, digest: digest(PACK_IDS + number), size }, place: Place::Hashed }
}

fn put_pack(index: &Index, number: u64, items: &[Item]) {
    let mut digests: Vec<_> = items.iter().map(|item| item.digest).collect();
    digests.sort();
    digests.dedup();
    let slice = |(position, digest)| NewSlice { entry: entry(position, digest), origin: Origin::Replacement };
    let slices: Vec<_> = digests.into_iter().enumerate().map(slice).collect();
    let pack = NewPack { object: pack_object(number, slices.len()), slices };
    index.commit(&Update { pack: Some(pack), packed: items.to_vec(), ..Update::default() }).unwrap();
}

fn locate(index: &Index, content: u64) -> Option<Location> {
    index.locate(&[digest(content)]).unwrap()[0]
}

fn drop_dead_packs(index: &Index) -> Vec<Item> {
    index.drop_dead_packs(&index.dead_packs_from(PACK_IDS).unwrap()).unwrap()
}

/// Counts everything again from the records and the slices, and compares.
fn assert_counts_are_right(index: &Index) {
    let records = index.records_from(0, usize::MAX).unwrap();
    let mut expected = BTreeMap::<Digest, u32>::new();
    let mut objects = BTreeMap::new();
    for Record { item, place } in records {
        if place == Place::Packed {
            *expected.entry(item.digest).or_default() += 1;
        } else {
            objects.insert(item.digest, item.size);
        }
    }
    let packs: Vec<Pack> = index
        .read(|transaction| transaction.open_table(PACKS)?.iter()?.map(|row| decode(row?.1.value())).collect())
        .unwrap();
    let mut found = BTreeMap::new();
    for pack in &packs {
        let live = index.live_slices(pack).unwrap();
        assert_eq!(pack.live_bytes, live.len() as u64 * footprint(LENGTH));
        for slice in live {
            assert_eq!(found.insert(slice.digest, slice.references), None);
            assert_eq!(index.locate(&[slice.digest]).unwrap()[0].unwrap().slice.id, slice.id);
        }
    }
    assert_eq!(found, expected);
    assert_eq!(index.compactable_packs(usize::MAX).unwrap().len(), packs.len());
    let pack_bytes: u64 = packs.iter().map(|pack| pack.size).sum();
    assert_eq!(index.stored_bytes(), pack_bytes + objects.values().sum::<u64>());
}

#[test]
fn memory_stays_bounded_and_every_content_is_found_also_after_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("index");
    let mut index = open(&path);
    for number in 0..100 {
        let items: Vec<_> = (number * 4..number * 4 + 4).map(|id| item(id, id)).collect();
        put_pack(&index, number, &items);
        assert!(index.hints.read().count_in_memory() <= 2 * BOUNDS.hint_generation, "after pack {number}");
        if number % 23 == 0 {
            drop(index);
            index = open(&path);
        }
    }
    assert!((0..400).all(|content| locate(&index, content).is_some()));
    assert!((400..800).all(|content| locate(&index, content).is_none()));
}

#[test]
fn counts_stay_right_through_random_puts_deletions_and_restarts() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("index");
    let mut index = open(&path);
    let mut rng = StdRng::seed_from_u64(1);
    let mut held = Vec::new();
    for round in 0..60 {
        let mut items: Vec<_> = (0..6).map(|nth| item(round * 6 + nth, rng.random_range(0..90))).collect();
        let repeated = held.iter().copied().choose(&mut rng);
        held.extend(items.iter().copied());
        items.extend(repeated);
        put_pack(&index, round, &items);
        let doomed: Vec<_> = (0..4).map(|_| held.swap_remove(rng.random_range(0..held.len())).id).collect();
        index.delete_copies(&doomed).unwrap();
        drop_dead_packs(&index);
        if rng.random_ratio(1, 8) {
            drop(index);
            index = open(&path);
        }
        assert_counts_are_right(&index);
    }
    assert_eq!(index.records_from(0, usize::MAX).unwrap().len(), held.len());
}

#[test]
fn a_pinned_content_can_be_linked_to_after_its_last_copy_is_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let index = open(&dir.path().join("index"));
    put_pack(&index, 1, &[item(1, 7)]);
    let (locations, pins) = index.locate_and_pin(&[digest(7)]).unwrap();
    index.delete_copies(&[1]).unwrap();
    assert_eq!(drop_dead_packs(&index), []);

    let link = Link { item: item(2, 7), slice: locations[0].unwrap().slice.id };
    index.commit(&Update { linked: vec![link], ..Update::default() }).unwrap();
    drop(pins);
    assert_eq!(drop_dead_packs(&index), []);
    assert_counts_are_right(&index);

    index.delete_copies(&[2]).unwrap();
    assert_eq!(drop_dead_packs(&index), [pack_object(1, 1).item]);
}

#[test]
fn a_content_that_is_deleted_while_it_is_being_moved_does_not_come_back() {
    let dir = tempfile::tempdir().unwrap();
    let index = open(&dir.path().join("index"));
    put_pack(&index, 1, &[item(1, 7)]);
    let origin = Origin::Moved(locate(&index, 7).unwrap().slice.id);
    index.delete_copies(&[1]).unwrap();
    let pack = NewPack { object: pack_object(2, 1), slices: vec![NewSlice { entry: entry(0, digest(7)), origin }] };
    index.commit(&Update { pack: Some(pack), ..Update::default() }).unwrap();
    assert!(locate(&index, 7).is_none());
    assert_eq!(drop_dead_packs(&index).len(), 2);
}

/// Pack `n` has the contents `5n..5n + 6`, so each shares one with the next. Copies hold the contents below 40.
fn write_format_1(path: &Path) -> LocalDb {
    let db = LocalDb::open(path).unwrap();
    let write = |transaction: &redb::WriteTransaction| {
        let mut meta = transaction.open_table(META)?;
        meta.insert("format", 1)?;
        meta.insert("rebuild", 77)?;
        let mut packs = transaction.open_table(FORMAT_1_PACKS)?;
        for number in 0..9 {
            let entries = (0..6).map(|nth| entry(nth, digest(5 * number + nth as u64))).collect();
            packs.insert(number as u32, &*ListedPack::new(pack_object(number, 6), entries).encode_to_vec())?;
        }
        let mut records = transaction.open_table(RECORDS)?;
        for id in 0..50 {
            records.insert(id, Record::packed(item(id, id % 40)).as_row())?;
        }
        for id in [50, 51] {
            records.insert(id, Record { item: item(id, 999), place: Place::Hashed }.as_row())?;
        }
        crate::fence::add_tombstones(transaction, &[60])
    };
    db.write(write).unwrap();
    db
}

#[test]
fn a_migration_that_is_cut_after_any_step_ends_whole() {
    for steps in 0.. {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("index");
        let db = write_format_1(&path);
        db.write(begin_migration).unwrap();
        let cut = Index::load(&path, db, BOUNDS).unwrap();
        let was_unfinished = (0..steps).all(|_| cut.migrate_step().unwrap());
        drop(cut);

        let index = Index::open(&path, BOUNDS, |_| panic!("it must not be rebuilt")).unwrap();
        assert_counts_are_right(&index);
        assert_eq!(index.records_from(0, usize::MAX).unwrap().len(), 52);
        assert_eq!(locate(&index, 5).unwrap().pack.id, PACK_IDS + 1, "the later pack counts");
        assert_eq!(drop_dead_packs(&index), [pack_object(8, 6).item]);
        assert_eq!(index.rebuild(), 77);
        assert!(index.copy_states(&[60]).unwrap()[0].has_tombstone);
        if !was_unfinished {
            assert!(steps > 8);
            break;
        }
    }
}

#[test]
fn a_rebuild_that_is_cut_starts_again() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("index");
    let find_packs = |rebuild: &mut Rebuild| {
        for number in (0..20).rev() {
            let entries = (0..6).map(|nth| entry(nth, digest(5 * number + nth as u64))).collect();
            rebuild.add_pack(pack_object(number, 6), entries)?;
            rebuild.add_object(Record { item: item(number, 999), place: Place::Hashed }, LENGTH.into())?;
        }
        Ok(())
    };
    let cut = Index::open(&path, BOUNDS, |rebuild| find_packs(rebuild).and(Err(Fault::unavailable("cut"))));
    assert!(cut.is_err());

    let index = Index::open(&path, BOUNDS, find_packs).unwrap();
    assert_counts_are_right(&index);
    assert_eq!(index.records_from(SALVAGE_IDS, usize::MAX).unwrap().len(), 101);
    assert_eq!(locate(&index, 5).unwrap().pack.id, PACK_IDS + 1, "the later pack counts");

    let adopted: Vec<_> = (0..100).map(|content| item(1000 + content, content)).collect();
    index.adopt(&adopted).unwrap();
    index.finish_rebuild().unwrap();
    assert_counts_are_right(&index);
    assert_eq!(index.records_from(SALVAGE_IDS, usize::MAX).unwrap().len(), 1);
}

#[test]
fn damage_that_shows_after_the_start_has_the_database_rebuilt_and_condemns_no_copy() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("index");
    let index = open(&path);
    put_pack(&index, 1, &[item(1, 7)]);
    index.db.write(|transaction| Ok(transaction.open_table(PACKS)?.retain(|_, _| false)?)).unwrap();
    assert_eq!(index.locate(&[digest(7)]).err().map(|fault| fault.code), Some(Code::Aborted));
    assert!(index.check_fresh().is_err());
    drop(index);

    let index = open(&path);
    assert!(index.read(|transaction| Ok(transaction.open_table(RECORDS)?.is_empty()?)).unwrap());
    assert!(path.with_extension("damaged").exists());
}
