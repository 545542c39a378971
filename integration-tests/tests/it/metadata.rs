//! One suite for both metadata stores, and for the fenced commits and the election on top of them.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_coordinator::metadata::{
    Change, MAX_BYTES, MAX_OPERATIONS, Metadata,
    journal::{Journal, LEADER_KEY},
};
use drover_integration_tests::{DEADLINE, trees::noise};

type Store = Arc<dyn Metadata>;

fn pairs(count: usize, bytes: usize) -> Vec<Change> {
    (0..count).map(|number| Change::put(format!("k/{number:05}"), noise(&number.to_string(), bytes))).collect()
}

fn as_changes(pairs: Vec<(Bytes, Bytes)>) -> Vec<Change> {
    pairs.into_iter().map(|(key, value)| Change::put(key, value)).collect()
}

async fn a_commit_applies_whole_or_not_at_all_by_its_guards(store: Store) {
    assert!(store.commit(&[(b"a", None)], &[Change::put("a", "1"), Change::put("b", "")]).await.unwrap());
    for guard in [(&b"a"[..], None), (b"a", Some(&b"2"[..])), (b"b", None), (b"c", Some(b""))] {
        assert!(
            !store.commit(&[(b"a", Some(b"1")), guard], &[Change::delete("a"), Change::put("c", "3")]).await.unwrap()
        );
    }
    assert!(
        store
            .commit(&[(b"a", Some(b"1")), (b"b", Some(b""))], &[Change::delete("b"), Change::delete("never")])
            .await
            .unwrap()
    );
    assert_eq!(as_changes(store.scan(b"").await.unwrap()), [Change::put("a", "1")]);
    assert_eq!((store.get(b"a").await.unwrap(), store.get(b"b").await.unwrap()), (Some("1".into()), None));
}

async fn the_limits_are_reached_and_not_passed(store: Store) {
    assert!(store.commit(&[(b"x", None)], &pairs(MAX_OPERATIONS, MAX_BYTES / MAX_OPERATIONS - 7)).await.unwrap());
    for too_much in [pairs(MAX_OPERATIONS + 1, 1), pairs(2, MAX_BYTES / 2), [pairs(1, 1), pairs(1, 1)].concat()] {
        assert_eq!(store.commit(&[], &too_much).await.unwrap_err().code, tonic::Code::InvalidArgument);
    }
}

async fn e1_a_scan_is_whole_ordered_and_of_one_moment(store: Store) {
    let all = pairs(1200, 9000);
    for batch in all.chunks(100) {
        store.commit(&[], batch).await.unwrap();
    }
    store.commit(&[], &[Change::put("j", ""), Change::put("k0", "")]).await.unwrap();
    assert!(as_changes(store.scan(b"k/").await.unwrap()) == all);
    let both_ends =
        |value: usize| [Change::put("k/00000", value.to_string()), Change::put("k/01199", value.to_string())];
    store.commit(&[], &both_ends(0)).await.unwrap();
    let write = async {
        for value in 1..100 {
            store.commit(&[], &both_ends(value)).await.unwrap();
        }
    };
    let scan = async {
        for _ in 0..5 {
            let seen = store.scan(b"k/").await.unwrap();
            assert_eq!(seen[0].1, seen[1199].1);
        }
    };
    tokio::join!(write, scan);
}

async fn a_leased_key_has_one_holder_and_goes_when_released_or_neglected(store: Store) {
    let lifetime = Duration::from_secs(2);
    let first = store.acquire(b"seat", b"one", lifetime).await.unwrap().unwrap();
    assert!(store.acquire(b"seat", b"two", lifetime).await.unwrap().is_none() && store.renew(first).await.unwrap());
    store.release(first).await.unwrap();
    let second = store.acquire(b"seat", b"two", lifetime).await.unwrap().unwrap();
    let lapse = async {
        while store.get(b"seat").await.unwrap().is_some() {
            store.wait_until_absent(b"seat").await;
        }
    };
    tokio::time::timeout(DEADLINE, lapse).await.unwrap();
    assert!(!store.renew(first).await.unwrap() && !store.renew(second).await.unwrap());
}

async fn lead(store: &Store, name: &'static str) -> (drover_coordinator::metadata::Lease, Journal, Vec<Change>) {
    let lease = store.acquire(LEADER_KEY, name.as_bytes(), DEADLINE).await.unwrap().unwrap();
    let (journal, records) = Journal::open(store.clone(), name.into()).await.unwrap();
    (lease, journal, as_changes(records))
}

async fn a_deposed_leader_commits_nothing(store: Store) {
    let (lease, mut old, _) = lead(&store, "old").await;
    old.commit(vec![Change::put("k", "old")]).await.unwrap();
    store.release(lease).await.unwrap();
    let (_, mut new, records) = lead(&store, "new").await;
    assert!(new.term() > old.term() && records == [Change::put("k", "old")]);
    assert!(old.commit(vec![Change::delete("k")]).await.is_err());
    assert!(Journal::open(store.clone(), "old".into()).await.is_err());
    new.commit(vec![Change::put("l", "new")]).await.unwrap();
    assert_eq!(store.get(b"k").await.unwrap(), Some("old".into()));
}

async fn e1_a_commit_of_any_size_is_all_or_nothing_wherever_its_leader_stops(store: Store) {
    let version = |round: usize| {
        let mut changes: Vec<_> =
            (0..600).map(|number| Change::put(format!("k/{number:03}"), round.to_string())).collect();
        changes.push(Change::put("long", noise(&round.to_string(), [3 << 20, 600 << 10, 10][round % 3])));
        changes
    };
    let (mut lease, mut journal, _) = lead(&store, "leader").await;
    let start = std::time::Instant::now();
    journal.commit(version(0)).await.unwrap();
    let (whole, mut current) = (start.elapsed(), 0);
    for round in 1..=20 {
        let finished = tokio::time::timeout(whole * round as u32 / 16, journal.commit(version(round))).await.is_ok();
        store.release(lease).await.unwrap();
        let records;
        (lease, journal, records) = lead(&store, if round % 2 == 0 { "leader" } else { "other" }).await;
        current = if finished || records == version(round) { round } else { current };
        assert!(records == version(current), "round {round}");
    }
}

async fn a_newer_format_is_refused(store: Store) {
    store.commit(&[], &[Change::put("format", "2")]).await.unwrap();
    assert!(Journal::open(store, "x".into()).await.err().unwrap().message.contains("format 2"));
}

macro_rules! suite {
    ($($test:ident,)*) => {
        mod embedded {$(
            #[test]
            fn $test() {
                let dir = tempfile::tempdir().unwrap();
                let open = async { drover_coordinator::metadata::open(dir.path(), &[], &Default::default()).await.unwrap() };
                drover_integration_tests::block_on(async { super::$test(open.await).await });
            }
        )*}

        mod etcd {$(
            #[test]
            fn $test() {
                let etcd = drover_integration_tests::etcd::Etcd::start(1);
                let store = drover_coordinator::metadata::Etcd::new(&etcd.urls, &Default::default()).unwrap();
                drover_integration_tests::block_on(super::$test(std::sync::Arc::new(store)));
            }
        )*}
    };
}

suite! {
    a_commit_applies_whole_or_not_at_all_by_its_guards,
    the_limits_are_reached_and_not_passed,
    e1_a_scan_is_whole_ordered_and_of_one_moment,
    a_leased_key_has_one_holder_and_goes_when_released_or_neglected,
    a_deposed_leader_commits_nothing,
    e1_a_commit_of_any_size_is_all_or_nothing_wherever_its_leader_stops,
    a_newer_format_is_refused,
}
