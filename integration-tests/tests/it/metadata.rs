//! One suite for both metadata stores, and for the log, the checkpoints and the election on top of them.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_catalog::{Catalog, Logged, StoredTable, Table, record, transact};
use drover_coordinator::metadata::{
    Change, Fetch, LeaseId, MAX_BYTES, MAX_OPERATIONS, Metadata, PAGE_KEYS,
    checkpoint::{CheckpointWriter, Unsaved},
    fence::Authority,
    follower::{Follower, Progress, Recovered},
    layout::{LEADER_KEY, read_format},
    log::LogWriter,
};
use drover_integration_tests::{DEADLINE, trees::noise};
use drover_proto::{Fault, Result, units::Time};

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

async fn a_scan_is_whole_ordered_and_of_one_moment(store: Store) {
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
    let first = store.acquire(b"lead", b"one", lifetime).await.unwrap().unwrap();
    assert!(store.acquire(b"lead", b"two", lifetime).await.unwrap().is_none() && store.renew(first).await.unwrap());
    store.release(first).await.unwrap();
    let second = store.acquire(b"lead", b"two", lifetime).await.unwrap().unwrap();
    let lapse = async {
        while store.get(b"lead").await.unwrap().is_some() {
            store.wait_until_absent(b"lead").await;
        }
    };
    tokio::time::timeout(DEADLINE, lapse).await.unwrap();
    assert!(!store.renew(first).await.unwrap() && !store.renew(second).await.unwrap());
}

async fn a_page_begins_and_ends_where_it_is_told_and_says_whether_more_follows(store: Store) {
    let all = pairs(PAGE_KEYS + 100, 10);
    for batch in all.chunks(100) {
        store.commit(&[], batch).await.unwrap();
    }
    let few = store.page(b"k/00003", b"k/00006", Fetch::Values).await.unwrap();
    assert!(!few.has_more);
    assert_eq!(as_changes(few.pairs), all[3..6]);
    let many = store.page(b"k/", b"k0", Fetch::KeysOnly).await.unwrap();
    assert!(many.has_more && !many.pairs.is_empty());
    for ((key, value), stored) in many.pairs.iter().zip(&all) {
        assert!(*key == stored.key && value.is_empty());
    }
}

/// A record of any length, to fill a log and a checkpoint with.
#[derive(Clone, PartialEq, prost::Message)]
struct Note {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "vec", tag = "2")]
    text: Vec<u8>,
}

record!(Note, "notes/", name: String);

#[derive(Clone, Default)]
struct Notes {
    catalog: Catalog,
    notes: Table<Note>,
}

impl Logged for Notes {
    fn catalog(&mut self) -> &mut Catalog {
        &mut self.catalog
    }

    fn tables(&mut self) -> Vec<&mut dyn StoredTable> {
        self.catalog.tables().into_iter().chain([&mut self.notes as &mut dyn StoredTable]).collect()
    }
}

/// A leader with no more than it needs to write.
struct Term {
    lease: LeaseId,
    authority: Authority,
    log: LogWriter,
    state: Notes,
    unsaved: Unsaved,
}

impl Term {
    async fn begin(store: &Store, name: &str) -> Self {
        let lease = store.acquire(LEADER_KEY, name.as_bytes(), DEADLINE).await.unwrap().unwrap();
        let authority = Authority::new(store.clone(), name.to_owned().into());
        let Recovered { state, unsaved, .. } = Follower::recover(None, &**store, Notes::default()).await.unwrap();
        let log = LogWriter::open(authority.clone(), Time::now()).await.unwrap();
        Self { lease, authority, log, state, unsaved }
    }

    fn notes(&self) -> Vec<Note> {
        self.state.notes.iter().cloned().collect()
    }

    async fn commit(&mut self, notes: Vec<Note>) -> Result<()> {
        let insert = |state: &mut Notes| {
            for note in notes {
                state.notes.insert(note);
            }
            Ok::<_, Fault>(())
        };
        let ((), commit) = transact(&mut self.state, insert)?;
        self.unsaved.add(&commit, self.log.append(&commit).await?);
        Ok(())
    }

    async fn checkpoint(&mut self) -> Result<()> {
        let mut writer = CheckpointWriter::open(self.authority.clone()).await?;
        writer.write(self.state.catalog.clone(), self.unsaved.clone(), self.log.end()).await?;
        writer.trim_log(self.log.end().position).await
    }
}

fn note(name: &str, text: impl Into<Vec<u8>>) -> Note {
    Note { name: name.into(), text: text.into() }
}

async fn a_deposed_leader_writes_nothing(store: Store) {
    let mut old = Term::begin(&store, "old").await;
    old.commit(vec![note("k", "old")]).await.unwrap();
    store.release(old.lease).await.unwrap();
    let mut new = Term::begin(&store, "new").await;
    assert!(new.log.term() > old.log.term());
    assert_eq!(new.notes(), [note("k", "old")]);

    let before = store.scan(b"").await.unwrap();
    assert!(old.commit(vec![note("k", "late")]).await.is_err());
    assert!(old.checkpoint().await.is_err());
    assert_eq!(store.scan(b"").await.unwrap(), before);

    new.commit(vec![note("l", "new")]).await.unwrap();
    store.release(new.lease).await.unwrap();
    assert_eq!(Term::begin(&store, "next").await.notes(), [note("k", "old"), note("l", "new")]);
}

async fn a_commit_of_any_size_is_all_or_nothing_wherever_its_log_or_checkpoint_is_cut(store: Store) {
    let version = |round: usize| {
        let mut notes: Vec<_> = (0..600).map(|number| note(&format!("k{number:03}"), round.to_string())).collect();
        notes.push(note("long", noise(&round.to_string(), [3 << 20, 600 << 10, 10][round % 3])));
        notes
    };
    let mut term = Term::begin(&store, "first").await;
    let start = std::time::Instant::now();
    term.commit(version(0)).await.unwrap();
    term.checkpoint().await.unwrap();
    let whole = start.elapsed();
    let mut current = 0;
    for round in 1..=20 {
        let mut is_acknowledged = false;
        let write = async {
            term.commit(version(round)).await.unwrap();
            is_acknowledged = true;
            term.checkpoint().await.unwrap();
        };
        let _cut_short = tokio::time::timeout(whole * round as u32 / 16, write).await;
        store.release(term.lease).await.unwrap();
        term = Term::begin(&store, &format!("leader {round}")).await;
        if is_acknowledged || term.notes() == version(round) {
            current = round;
        }
        assert!(term.notes() == version(current), "round {round}");
    }
}

async fn a_checkpoint_keeps_only_the_parts_of_current_values(store: Store) {
    let mut term = Term::begin(&store, "leader").await;
    term.commit(vec![note("other", noise("other", 600 << 10))]).await.unwrap();
    for (bytes, parts) in [(1200 << 10, 3), (1200 << 10, 3), (600 << 10, 2), (10, 0)] {
        term.commit(vec![note("long", noise("long", bytes))]).await.unwrap();
        term.checkpoint().await.unwrap();
        assert_eq!(store.scan(b"parts/").await.unwrap().len(), 2 + parts, "with {bytes} bytes");
        let loaded = Follower::recover(None, &*store, Notes::default()).await.unwrap();
        assert!(loaded.state.notes.iter().eq(term.state.notes.iter()));
    }
}

async fn a_follower_keeps_up_with_the_log_and_notices_when_it_is_cut_off(store: Store) {
    let mut term = Term::begin(&store, "leader").await;
    let mut follower = Follower::load(&*store, Notes::default()).await.unwrap();
    for number in 0..100 {
        term.commit(vec![note("k", number.to_string())]).await.unwrap();
    }
    assert_eq!(follower.catch_up(&*store).await.unwrap(), Progress::CaughtUp);
    assert_eq!(follower.state_mut().notes.get("k"), Some(&note("k", "99")));

    term.commit(vec![note("k", "missed")]).await.unwrap();
    term.checkpoint().await.unwrap();
    assert_eq!(store.scan(b"log/").await.unwrap(), []);
    assert_eq!(follower.catch_up(&*store).await.unwrap(), Progress::CutOff);
    let recovered = Follower::recover(Some(follower), &*store, Notes::default()).await.unwrap();
    assert_eq!(recovered.state.notes.get("k"), Some(&note("k", "missed")));
}

/// Puts back the keys as they were, as a restore of etcd from a snapshot does.
async fn restore(store: &Store, snapshot: Vec<(Bytes, Bytes)>) {
    for (key, _) in store.scan(b"").await.unwrap().into_iter().filter(|(key, _)| key != LEADER_KEY) {
        store.commit(&[], &[Change::delete(key)]).await.unwrap();
    }
    for change in as_changes(snapshot).into_iter().filter(|change| change.key != LEADER_KEY) {
        store.commit(&[], &[change]).await.unwrap();
    }
}

async fn nobody_builds_on_a_checkpoint_or_a_log_that_a_restore_has_taken_back(store: Store) {
    let mut term = Term::begin(&store, "leader").await;
    term.commit(vec![note("k", "first")]).await.unwrap();
    let snapshot = store.scan(b"").await.unwrap();
    term.checkpoint().await.unwrap();
    let mut follower = Follower::load(&*store, Notes::default()).await.unwrap();
    restore(&store, snapshot.clone()).await;
    assert_eq!(follower.catch_up(&*store).await.unwrap(), Progress::CutOff);

    term.commit(vec![note("k", "second")]).await.unwrap();
    restore(&store, snapshot.clone()).await;
    assert!(term.checkpoint().await.is_err());
    assert_eq!(store.scan(b"").await.unwrap(), snapshot);
}

async fn a_newer_format_is_refused(store: Store) {
    store.commit(&[], &[Change::put("format", "3")]).await.unwrap();
    assert!(read_format(&*store).await.unwrap_err().message.contains("format 3"));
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
    a_scan_is_whole_ordered_and_of_one_moment,
    a_leased_key_has_one_holder_and_goes_when_released_or_neglected,
    a_page_begins_and_ends_where_it_is_told_and_says_whether_more_follows,
    a_deposed_leader_writes_nothing,
    a_commit_of_any_size_is_all_or_nothing_wherever_its_log_or_checkpoint_is_cut,
    a_checkpoint_keeps_only_the_parts_of_current_values,
    a_follower_keeps_up_with_the_log_and_notices_when_it_is_cut_off,
    nobody_builds_on_a_checkpoint_or_a_log_that_a_restore_has_taken_back,
    a_newer_format_is_refused,
}
