//! Shards: the entries of a range of names, a few hundred at a time.
//!
//! A shard stays [`packed`] in memory, at about 70 bytes an entry. Reading expands its [`page`] into a bounded cache.
//! Writing opens it, and it is packed again once enough others have been opened. Its [`summary`] feeds the totals, and
//! an index of which shards have what.

mod packed;
mod page;
mod summary;

use std::{
    ops::Bound::{Excluded, Unbounded},
    sync::Arc,
};

use bytes::Bytes;
use drover_values::Name;
use imbl::{OrdMap, OrdSet, Vector};
use packed::PageCache;
pub(crate) use packed::{Loaded, Packed};
pub(crate) use page::{Page, Row};
use summary::{Effect, Summary};

use crate::{
    counters::{Amount, Counter, Totals},
    error::Corrupt,
    ids::CommitNumber,
    replica::ReplicaState,
};

/// What the keys of shards begin with. The first name of the shard's range follows.
pub const SHARD_PREFIX: &str = "names/";

/// A shard with more rows or bytes than this is split in two.
const MOST_ROWS: usize = 512;
const MOST_BYTES: usize = 256 << 10;
/// A shard with fewer rows joins the one before it, if they fit in three quarters of a shard.
const LEAST_ROWS: usize = 64;
/// About 16 MiB of them.
const MOST_OPEN: usize = 256;

pub fn shard_key(start: &Name) -> Bytes {
    [SHARD_PREFIX.as_bytes(), start.as_bytes()].concat().into()
}

/// The names from `start` on and before `end`. The first shard starts at the empty name, and the last has no end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardRange {
    pub start: Name,
    pub end: Option<Name>,
}

#[derive(Clone)]
enum Body {
    Packed(Packed),
    Open(Open),
}

#[derive(Clone, Default)]
struct Open {
    page: Arc<Page>,
    summary: Arc<Summary>,
}

#[derive(Clone)]
struct Shard {
    body: Body,
    /// The last commit that changed its rows or its range, or 0 if it is as a checkpoint has it.
    changed: CommitNumber,
}

/// How the ranges of the shards should change.
pub(crate) enum Reshape {
    SplitAt(Name),
    MergeAt(Name),
}

/// All the shards, by the start of their ranges.
#[derive(Clone)]
pub(crate) struct Shards {
    shards: OrdMap<Name, Shard>,
    /// The starts of the open shards, oldest first.
    open: Vector<Name>,
    /// For each counter that is searched by, the shards in which it is not 0.
    index: OrdSet<(Counter, Name)>,
    totals: Totals,
    cache: PageCache,
}

fn is_indexed(counter: &Counter) -> bool {
    matches!(
        counter,
        Counter::Files
            | Counter::Directories
            | Counter::Ended
            | Counter::EndedIn(_)
            | Counter::GraceSince(..)
            | Counter::Members(_)
            | Counter::Collectable
            | Counter::ReplicasAt(_)
            | Counter::Replicas(_, ReplicaState::Pending)
            | Counter::Stuck(_)
    )
}

impl Default for Shards {
    fn default() -> Self {
        let empty = Packed::pack(&Page::default(), &Summary::default());
        let first = Shard { body: Body::Packed(empty), changed: CommitNumber::default() };
        Self {
            shards: OrdMap::unit(Name::default(), first),
            open: Vector::new(),
            index: OrdSet::new(),
            totals: Totals::default(),
            cache: PageCache::default(),
        }
    }
}

impl Shards {
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    fn holding(&self, name: &[u8]) -> (&Name, &Shard) {
        self.shards.get_prev(name).expect("the first shard starts before every name")
    }

    pub fn start_of(&self, name: &[u8]) -> &Name {
        self.holding(name).0
    }

    /// The start of the first shard that starts after `name`.
    pub fn start_after(&self, name: &[u8]) -> Option<&Name> {
        self.shards.range::<_, [u8]>((Excluded(name), Unbounded)).next().map(|(start, _)| start)
    }

    fn start_before(&self, start: &Name) -> Option<&Name> {
        self.shards.range::<_, Name>(..start).next_back().map(|(start, _)| start)
    }

    /// The first shard from the one at `start` on in which `counter` is not 0.
    pub fn next_with(&self, counter: &Counter, start: &Name) -> Option<&Name> {
        let (found, start) = self.index.get_next(&(counter.clone(), start.clone()))?;
        (found == counter).then_some(start)
    }

    /// The page of the shard that holds `name`.
    pub fn page(&self, name: &[u8]) -> Arc<Page> {
        match &self.holding(name).1.body {
            Body::Packed(packed) => self.cache.page(packed),
            Body::Open(open) => open.page.clone(),
        }
    }

    /// Makes the shard at `start` ready to be changed in `commit`.
    fn open(&mut self, start: &Name, commit: CommitNumber) -> &mut Open {
        let shard = self.shards.get_mut(start).expect("a shard starts there");
        shard.changed = commit;
        if let Body::Packed(packed) = &shard.body {
            shard.body = Body::Open(Open { page: self.cache.page(packed), summary: Arc::new(packed.summary()) });
            self.open.push_back(start.clone());
        }
        match &mut shard.body {
            Body::Open(open) => open,
            Body::Packed(_) => unreachable!("it has just been opened"),
        }
    }

    fn pack_oldest(&mut self) {
        while self.open.len() > MOST_OPEN
            && let Some(start) = self.open.pop_front()
        {
            if let Some(shard) = self.shards.get_mut(&start)
                && let Body::Open(open) = &shard.body
            {
                shard.body = Body::Packed(Packed::pack(&open.page, &open.summary));
            }
        }
    }

    /// Changes the summary of the shard at `start`, and the index with it.
    fn count<'a>(&mut self, start: &Name, commit: CommitNumber, changes: impl Iterator<Item = (&'a Counter, Amount)>) {
        let summary = Arc::make_mut(&mut self.open(start, commit).summary);
        let mut effects = Vec::new();
        for (counter, amount) in changes {
            let effect = summary.add(counter, amount);
            if effect != Effect::Changed && is_indexed(counter) {
                effects.push((counter, effect));
            }
        }
        for (counter, effect) in effects {
            let key = (counter.clone(), start.clone());
            if effect == Effect::Appeared {
                self.index.insert(key);
            } else {
                self.index.remove(&key);
            }
        }
    }

    /// Gives a name its row. `changes` say what that does to the counters.
    pub fn set(&mut self, name: &[u8], row: Option<Row>, changes: &[(Counter, Amount)], commit: CommitNumber) {
        let start = self.start_of(name).clone();
        Arc::make_mut(&mut self.open(&start, commit).page).set(name, row);
        self.count(&start, commit, changes.iter().map(|(counter, amount)| (counter, *amount)));
        for (counter, amount) in changes {
            self.totals.add(counter, *amount);
        }
        self.pack_oldest();
    }

    /// Whether the shard that holds `name` has grown too large or too small.
    pub fn wanted_reshape(&self, name: &[u8], has_shrunk: bool) -> Option<Reshape> {
        let page = self.page(name);
        let rows = page.rows();
        if rows.len() > MOST_ROWS || (page.bytes() > MOST_BYTES && rows.len() > 1) {
            return Some(Reshape::SplitAt(Name::unchecked(rows[rows.len() / 2].name())));
        }
        if !has_shrunk || rows.len() >= LEAST_ROWS {
            return None;
        }
        let start = self.start_of(name);
        let before = self.page(self.start_before(start)?.as_bytes());
        let fits = before.rows().len() + rows.len() <= MOST_ROWS * 3 / 4
            && before.bytes() + page.bytes() <= MOST_BYTES * 3 / 4;
        (fits || rows.is_empty()).then(|| Reshape::MergeAt(start.clone()))
    }

    /// Makes a shard start at `at`. If one does already, both sides of it only count as changed.
    pub fn split(&mut self, at: &Name, commit: CommitNumber) {
        let Some(before) = self.start_before(at).cloned() else { return };
        let page = Arc::make_mut(&mut self.open(&before, commit).page).split_off(at.as_bytes());
        if self.shards.contains_key(at) {
            self.open(at, commit);
        } else {
            let moved = Summary::of(&page);
            let open = Open { page: Arc::new(page), summary: Arc::default() };
            self.shards.insert(at.clone(), Shard { body: Body::Open(open), changed: commit });
            self.open.push_back(at.clone());
            self.count(&before, commit, moved.sums().map(|(counter, amount)| (counter, amount.negated())));
            self.count(at, commit, moved.sums());
        }
        self.pack_oldest();
    }

    /// Joins the shard at `at` to the one before it. If none starts there, the one that holds `at` counts as changed.
    pub fn merge(&mut self, at: &Name, commit: CommitNumber) {
        let Some(before) = self.start_before(at).cloned() else { return };
        self.open(&before, commit);
        if self.shards.contains_key(at) {
            let Open { page, summary } = self.open(at, commit).clone();
            self.count(at, commit, summary.sums().map(|(counter, amount)| (counter, amount.negated())));
            self.shards.remove(at);
            Arc::make_mut(&mut self.open(&before, commit).page).append(&page);
            self.count(&before, commit, summary.sums());
        }
        self.pack_oldest();
    }

    /// Adds a shard from a checkpoint. `end` is where the next one that was read starts.
    ///
    /// A checkpoint is written a few shards at a time. So a shard from before it may reach into the range of one from
    /// after, which has the newer rows. The log has every change that either lacks.
    pub fn load(&mut self, range: ShardRange, loaded: Loaded, next_commit: CommitNumber) -> Result<(), Corrupt> {
        let mut shard = Shard { body: Body::Packed(loaded.packed.clone()), changed: CommitNumber::default() };
        let mut summary = loaded.summary;
        if loaded.end != range.end {
            let cut = range.end.filter(|end| loaded.end.as_ref().is_none_or(|own_end| own_end > end));
            let cut = cut.ok_or_else(|| Corrupt::new("the shard after it is missing"))?;
            let mut page = loaded.packed.try_expand()?;
            page.split_off(cut.as_bytes());
            summary = Summary::of(&page);
            shard = Shard { body: Body::Packed(Packed::pack(&page, &summary)), changed: next_commit };
        }
        for (counter, amount) in summary.sums() {
            self.totals.add(counter, amount);
            if is_indexed(counter) {
                self.index.insert((counter.clone(), range.start.clone()));
            }
        }
        self.shards.insert(range.start, shard);
        Ok(())
    }

    /// The starts of the shards that have changed since `commit`, or with `None` of all.
    pub fn changed_since(&self, commit: Option<CommitNumber>) -> impl DoubleEndedIterator<Item = &Name> {
        self.shards.iter().filter(move |(_, shard)| Some(shard.changed) > commit).map(|(start, _)| start)
    }

    /// About how large the stored value of the shard at `start` is.
    pub fn stored_bytes(&self, start: &Name) -> usize {
        match &self.holding(start.as_bytes()).1.body {
            Body::Packed(packed) => packed.bytes(),
            Body::Open(open) => open.page.bytes() / 3,
        }
    }

    /// The value of the shard at `start`, for a checkpoint.
    pub fn to_stored(&self, start: &Name) -> Bytes {
        let end = self.start_after(start.as_bytes());
        match &self.holding(start.as_bytes()).1.body {
            Body::Packed(packed) => packed.to_stored(end),
            Body::Open(open) => Packed::pack(&open.page, &open.summary).to_stored(end),
        }
    }

    /// Decodes every row, and recomputes the summaries, the index and the totals.
    pub fn verify(&self) -> Result<(), Corrupt> {
        let mut index = OrdSet::new();
        let mut totals = Totals::default();
        for (start, shard) in &self.shards {
            let (page, stored_summary) = match &shard.body {
                Body::Packed(packed) => (Arc::new(packed.try_expand()?), Arc::new(packed.summary())),
                Body::Open(open) => (open.page.clone(), open.summary.clone()),
            };
            let range = ShardRange { start: start.clone(), end: self.start_after(start.as_bytes()).cloned() };
            let summary = verify_page(&page, &range).map_err(|corrupt| corrupt.at_key(&shard_key(start)))?;
            if summary != *stored_summary {
                return Err(Corrupt::new("its summary differs from its entries").at_key(&shard_key(start)));
            }
            for (counter, amount) in summary.sums() {
                totals.add(counter, amount);
                if is_indexed(counter) {
                    index.insert((counter.clone(), start.clone()));
                }
            }
        }
        if index != self.index || totals != self.totals {
            return Err(Corrupt::new("the totals or the index differ from the shards"));
        }
        Ok(())
    }
}

/// Checks that the rows are sound, in order and within the range, and sums them up.
fn verify_page(page: &Page, range: &ShardRange) -> Result<Summary, Corrupt> {
    let is_within = |row: &Row| {
        row.name() >= range.start.as_bytes() && range.end.as_ref().is_none_or(|end| row.name() < end.as_bytes())
    };
    if !page.rows().is_sorted_by(|a, b| a.name() < b.name()) || !page.rows().iter().all(is_within) {
        return Err(Corrupt::new("its names are out of order"));
    }
    let mut summary = Summary::default();
    for row in page.rows() {
        crate::counters::count_entry(&row.try_decode()?, &mut |counter, amount| {
            summary.add(&counter, amount);
        });
    }
    Ok(summary)
}
