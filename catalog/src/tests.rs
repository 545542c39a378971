//! The catalogue against a model that is only a map.

use std::{collections::BTreeMap, ops::Bound::Unbounded};

use bytes::Bytes;
use drover_values::{Algorithm, Digest, Name, units::Time};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{ids::*, *};

fn name(number: u64) -> Name {
    format!("s:dir/{number:06}").parse().unwrap()
}

fn moment(commit: u64) -> Moment {
    Moment { commit: CommitNumber(commit), time: Time(commit as i64) }
}

fn regular() -> Attributes {
    Attributes { kind: Kind::Regular.into(), ..Attributes::default() }
}

fn content(id: u64, size: u64) -> Content {
    Content::new(ContentId(id), Digest::of(Algorithm::Blake3, &id.to_le_bytes()), size)
}

fn file(number: u64, content: Content) -> Entry {
    let mut entry = Entry::new(name(number));
    entry.begin_version(Version::new(moment(1), "one", regular(), content.id()));
    entry.set_content(content);
    entry
}

fn random_entry(number: u64, rng: &mut StdRng) -> Entry {
    let mut content = content(rng.random(), rng.random_range(0..1000));
    for location in 1..=rng.random_range(1..4) {
        let mut replica = Replica::uploaded(ReplicaId(rng.random()), LocationId(location), Time(5000));
        if rng.random_bool(0.99) {
            replica.lock(Lock { rule: RuleId(number / 700), account: AccountId::of("one"), in_grace: false });
        }
        match rng.random_range(0..400) {
            0 => replica.mark_pending(),
            1 => replica.mark_failed(FailureId(1)),
            _ => {}
        }
        content.add_replica(replica);
    }
    let mut entry = file(number, content);
    entry.live_mut().unwrap().set_datasets(vec![CollectionId(number / 900)]);
    entry
}

fn change(catalog: &mut Catalog, work: impl FnOnce(&mut Catalog)) -> Commit {
    let infallible = |catalog: &mut Catalog| {
        work(catalog);
        Ok::<_, ()>(())
    };
    transact(catalog, infallible).unwrap().1
}

/// Fills or empties a random run of names, so that shards split and merge.
fn random_commit(catalog: &mut Catalog, model: &mut BTreeMap<Name, Entry>, rng: &mut StdRng) -> Commit {
    let first = rng.random_range(0..3000);
    let fills = rng.random_bool(0.55);
    change(catalog, |catalog| {
        for number in first..first + rng.random_range(1..1100) {
            let entry = if fills { random_entry(number, rng) } else { Entry::new(name(number)) };
            catalog.put(&entry);
            if fills {
                model.insert(name(number), entry);
            } else {
                model.remove(&name(number));
            }
        }
    })
}

fn starts(catalog: &Catalog) -> Vec<Name> {
    catalog.shards_changed_since(None).cloned().collect()
}

#[track_caller]
fn assert_holds(catalog: &Catalog, model: &BTreeMap<Name, Entry>) {
    catalog.verify().unwrap();
    assert!(catalog.entries(Filter::All, Unbounded).eq(model.values().cloned()));
}

fn load(stored: &BTreeMap<Bytes, Bytes>, commit: CommitNumber) -> Result<Catalog, Corrupt> {
    let mut loader = Loader::new(Catalog::default(), commit);
    for (key, value) in stored {
        loader.add(key, value.clone())?;
    }
    loader.finish()
}

fn exported(catalog: &mut Catalog) -> BTreeMap<Bytes, Bytes> {
    let mut stored = BTreeMap::new();
    export(catalog, |key, value| stored.insert(key, value).map_or(Ok(()), Err)).unwrap();
    stored
}

#[test]
fn a_transaction_that_fails_changes_nothing_and_a_snapshot_sees_no_later_change() {
    let mut catalog = Catalog::default();
    let mut model = BTreeMap::new();
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..4 {
        random_commit(&mut catalog, &mut model, &mut rng);
    }
    let before = exported(&mut catalog);
    let failed = transact(&mut catalog, |catalog| {
        for number in 0..4000 {
            catalog.put(&random_entry(number, &mut rng));
        }
        catalog.collections_mut().add(name(9999), CollectionId(1), CollectionKind::Dataset, moment(1));
        Err::<(), _>("no")
    });
    assert!(failed.is_err() && exported(&mut catalog) == before);
    assert!(change(&mut catalog, |_| {}).is_empty());

    let snapshot = catalog.clone();
    for _ in 0..4 {
        random_commit(&mut catalog, &mut model.clone(), &mut rng);
    }
    assert_holds(&snapshot, &model);
}

#[test]
fn a_follower_of_the_log_has_the_same_entries_and_shards_however_commits_are_grouped() {
    let mut rng = StdRng::seed_from_u64(2);
    let mut leader = Catalog::default();
    let mut follower = Catalog::default();
    let mut model = BTreeMap::new();
    let mut shard_counts = Vec::new();
    for _ in 0..12 {
        let mut group = Commit::default();
        for _ in 0..rng.random_range(1..4) {
            group.absorb(random_commit(&mut leader, &mut model, &mut rng));
        }
        apply(&mut follower, &Commit::decode(&group.encode()).unwrap()).unwrap();
        assert_holds(&follower, &model);
        assert_eq!((starts(&follower), follower.last_commit()), (starts(&leader), leader.last_commit()));
        shard_counts.push(starts(&leader).len());
    }
    assert_holds(&leader, &model);
    assert!(shard_counts.iter().any(|count| *count > 5) && !shard_counts.is_sorted(), "{shard_counts:?}");
}

#[test]
fn a_checkpoint_that_is_cut_short_anywhere_and_the_log_give_the_whole_state() {
    let mut rng = StdRng::seed_from_u64(3);
    let mut catalog = Catalog::default();
    let mut model = BTreeMap::new();
    let mut stored = BTreeMap::new();
    let mut log = Commit::default();
    let mut saved = CommitNumber(0);
    for _ in 0..24 {
        log.absorb(random_commit(&mut catalog, &mut model, &mut rng));

        // Shards are written from the last to the first, and then those that are gone are deleted from the first on.
        let changed = catalog.shards_changed_since(Some(saved)).rev().map(|start| catalog.stored_shard(start));
        let mut writes: Vec<_> = changed.map(|(key, value)| (key, Some(value))).collect();
        writes.extend(log.merged_shards().map(|start| (shard_key(start), None)));
        let done = rng.random_range(0..=writes.len() + 1);
        for (key, value) in writes.iter().take(done).cloned() {
            match value {
                Some(value) => stored.insert(key, value),
                None => stored.remove(&key),
            };
        }
        if done >= writes.len() {
            saved = catalog.last_commit();
            log = Commit::empty(saved);
        }

        let mut recovered = load(&stored, saved).unwrap();
        apply(&mut recovered, &log).unwrap();
        assert_holds(&recovered, &model);
        assert_eq!(starts(&recovered), starts(&catalog));
        catalog = recovered;
    }
}

#[test]
fn every_filter_finds_what_the_model_does_in_steps_of_any_budget() {
    let mut rng = StdRng::seed_from_u64(4);
    let mut catalog = Catalog::default();
    let entries: Vec<_> = (0..3000).map(|number| random_entry(number, &mut rng)).collect();
    for entry in &entries {
        catalog.put(entry);
    }
    let second = LocationId(2);
    let filters = [
        Filter::Files,
        Filter::In(CollectionId(2)),
        Filter::At(second),
        Filter::PendingAt(second),
        Filter::Stuck(RuleId(1)),
        Filter::Collectable,
    ];
    for filter in filters {
        let mut found = Vec::new();
        let mut next = Some(Name::default());
        while let Some(from) = next {
            let most = rng.random_range(1..200);
            let step = catalog.step(filter, from.as_bytes(), None, &mut Budget::of(most));
            assert!(step.entries.len() <= most);
            found.extend(step.entries);
            next = step.next;
        }
        assert!(
            !found.is_empty() && found.iter().eq(entries.iter().filter(|entry| filter.matches(entry))),
            "{filter:?}"
        );
    }
}

#[test]
fn a_damaged_or_missing_shard_is_refused_by_its_key() {
    let mut catalog = Catalog::default();
    for number in 0..1500 {
        catalog.put(&file(number, content(number, 1)));
    }
    let stored = exported(&mut catalog);
    for (key, value) in stored.iter().skip(1) {
        let mut damaged = stored.clone();
        damaged.insert(key.clone(), value.iter().rev().copied().collect());
        let message = load(&damaged, CommitNumber(1)).err().unwrap().to_string();
        assert!(message.contains(str::from_utf8(key).unwrap()) && message.contains("checksum"), "{message}");
        damaged.remove(key);
        assert!(load(&damaged, CommitNumber(1)).err().unwrap().to_string().contains("missing"));
    }
}

#[test]
fn an_ended_version_is_found_at_its_commit_and_keeps_its_content_until_it_is_forgotten() {
    let mut entry = file(1, content(10, 100));
    entry.set_content(content(11, 200));
    entry.begin_version(Version::new(moment(5), "two", regular(), ContentId(11)));
    entry.end_version(moment(9), Ending::Removed);
    let at = |commit| entry.version_at(Point::Commit(CommitNumber(commit))).map(|version| version.content().0);
    assert_eq!([0, 1, 4, 5, 8, 9].map(at), [None, Some(10), Some(10), Some(11), Some(11), None]);
    assert!(entry.live().is_none() && entry.take_unused_contents().is_empty());

    assert_eq!(entry.forget_versions(|version| version.account() == "one").len(), 1);
    assert_eq!(entry.take_unused_contents(), [content(10, 100)]);
    assert_eq!(entry.forget_versions(|_| true).len(), 1);
    assert_eq!(entry.take_unused_contents(), [content(11, 200)]);
    assert!(entry.is_empty());
}

#[test]
fn a_shared_content_outlives_its_first_name_and_goes_with_its_last() {
    let mut catalog = Catalog::default();
    let mut origin = file(1, content(10, 100));
    let mut other = Entry::new(name(2));
    let link = origin.add_link(ContentId(10), other.name()).unwrap();
    other.begin_version(Version::linked(moment(2), "one", regular(), link));
    origin.end_version(moment(2), Ending::Moved);
    assert!(origin.forget_versions(|_| true).len() == 1 && origin.take_unused_contents().is_empty());
    catalog.put(&origin);
    catalog.put(&other);

    assert!(catalog.file(name(1).as_bytes()).is_none());
    let moved = catalog.file(name(2).as_bytes()).unwrap();
    assert_eq!((moved.origin(), moved.size()), (&name(1), 100));
    assert_eq!(catalog.totals().files(), Amount { count: 1, bytes: 100 });

    other.end_version(moment(3), Ending::Removed);
    for version in other.forget_versions(|_| true) {
        origin.remove_link(version.content(), other.name());
    }
    assert_eq!(origin.take_unused_contents().len(), 1);
    assert!(origin.is_empty() && other.is_empty());
}

#[test]
fn holdings_follow_changes_that_are_made_while_they_are_read_after_a_load() {
    let at = |number: u64, location: u32| {
        let mut content = content(number, 100);
        content.add_replica(Replica::uploaded(ReplicaId(number), LocationId(location), Time(0)));
        file(number, content)
    };
    let mut catalog = Catalog::default();
    for number in 0..100 {
        catalog.put(&at(number, 1));
    }
    let mut catalog = load(&exported(&mut catalog), CommitNumber(1)).unwrap();
    assert!(catalog.read_holdings(&mut Budget::of(50)));
    catalog.put(&at(10, 2));
    catalog.put(&at(90, 2));
    assert!(!catalog.read_holdings(&mut Budget::of(50)));
    let holders = |number| Vec::from_iter(catalog.holdings().holders(&content(number, 0).digest(), 100).map(|id| id.0));
    assert_eq!([9, 10, 89, 90].map(holders), [[1], [2], [1], [2]]);
}
