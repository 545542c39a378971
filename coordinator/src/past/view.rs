//! Works out what a name was at some moment. The result goes to the reader and comes back with each of its requests, so
//! it outlives a leader.

use bytes::Bytes;
use drover_catalog::{
    Collection, Moment, Point,
    ids::{CollectionId, CommitNumber},
};
use drover_proto::{
    Fault, Result,
    units::{Span, Time},
    v1::{OpenViewResponse, When},
};
use drover_text::quoted;
use drover_values::Name;
use prost::Message;

use super::former_names::datasets_around;
use crate::{
    base::{Base, no_such_name},
    files::{parse_scope, to_spec},
    history::{Selection, Snapshot, Subject},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Shape {
    File = 0,
    /// A directory or a scope.
    Directory = 1,
    Collection = 2,
}

#[derive(Clone, PartialEq, Message)]
pub struct View {
    #[prost(oneof = "Point", tags = "1, 2")]
    point: Option<Point>,
    #[prost(fixed64, tag = "3")]
    id: u64,
    #[prost(enumeration = "Shape", tag = "4")]
    shape: i32,
    /// The name that it had then. For a directory or a scope, what the names in it began with.
    #[prost(bytes = "bytes", tag = "5")]
    name: Bytes,
    /// The collection itself, or the dataset that the name lay in.
    #[prost(message, optional, tag = "6")]
    collection: Option<CollectionId>,
    /// The label of that dataset's snapshot, if it is of one.
    #[prost(string, tag = "7")]
    snapshot: String,
    /// That of its horizon when it was made.
    #[prost(message, required, tag = "8")]
    horizon: CommitNumber,
}

fn find_snapshot<'a>(base: &'a Base, name: &Name, label: &str) -> Option<&'a Snapshot> {
    let around = datasets_around(base.catalog(), name).map(Collection::id);
    let entry = base.catalog().entry_or_new(name);
    let attached_to = entry.versions().iter().rev().flat_map(|version| version.datasets()).copied();
    around.chain(attached_to).find_map(|dataset| base.history.snapshots.get(dataset, label))
}

impl View {
    /// The name as it is now. It is quick.
    pub fn of_now(base: &Base, name: &[u8], id: u64) -> Result<Self> {
        let catalog = base.catalog();
        let view = Self { point: Some(Point::Commit(catalog.last_commit())), id, ..Self::default() };
        if let Some(scope) = parse_scope(base, name)? {
            return Ok(view.of(base, Shape::Directory, scope.as_bytes(), None));
        }
        let name = Name::parse_trimmed(name)?;
        let around = datasets_around(base.catalog(), &name)
            .map(Collection::id)
            .find(|id| catalog.collections().by_id(*id).is_some());
        if catalog.has_file(name.as_bytes()) {
            Ok(view.of(base, Shape::File, name.as_bytes(), around))
        } else if let Some(collection) = catalog.collections().get(name.as_bytes()) {
            Ok(view.of(base, Shape::Collection, name.as_bytes(), Some(collection.id())))
        } else if base.has_files_below(&name) {
            Ok(view.of(base, Shape::Directory, &name.prefix(), around))
        } else {
            Err(no_such_name(&name))
        }
    }

    /// The name as it was. It may have to look through many names, so it is for a snapshot.
    pub fn at(base: &Base, name: &[u8], when: &When, id: u64) -> Result<Self> {
        let scope = parse_scope(base, name)?;
        let parsed = scope.clone().map_or_else(|| Name::parse_trimmed(name), Ok)?;
        if let Some(snapshot) = find_snapshot(base, &parsed, &when.snapshot) {
            let point = Some(Point::Commit(snapshot.moment.commit));
            let view = Self { point, id, snapshot: snapshot.label.clone(), ..Self::default() };
            let missing = || Fault::not_found(format!("the snapshot {} does not have {parsed}", snapshot.label));
            return view.find(base, &parsed, Some(snapshot.dataset)).ok_or_else(missing);
        }
        let now = base.cx.now();
        let by_age = when.age_millis.map(|age| Time(now.0 - Span::from_millis(age).millis() as i64));
        let Some(time) = when.time_ms.map(Time).or(by_age) else {
            return Err(Fault::not_found(format!(
                "{} is no snapshot of {parsed}, and no time such as 2026-03-01 14:00 or age such as 3d; `drover snapshot \
                 ls` lists a dataset's snapshots",
                quoted(&when.snapshot)
            )));
        };
        if time >= now {
            return Self::of_now(base, name, id);
        }
        let view = Self { point: Some(Point::Time(time)), id, ..Self::default() };
        if let Some(scope) = scope {
            return Ok(view.of(base, Shape::Directory, scope.as_bytes(), None));
        }
        view.find(base, &parsed, None).ok_or_else(|| {
            let horizon = base.history.horizons.of_scope(parsed.scope()).time.max(base.history.horizons.start().time);
            match time < horizon {
                true => Fault::not_found(format!("nothing is kept of {parsed} as of {time}; {}", reach(horizon))),
                false => Fault::not_found(format!("there was no {parsed} at {time}")),
            }
        })
    }

    fn of(&self, base: &Base, shape: Shape, name: &[u8], collection: Option<CollectionId>) -> Self {
        let view = Self { shape: shape.into(), name: Bytes::copy_from_slice(name), collection, ..self.clone() };
        Self { horizon: view.horizon_now(base).commit, ..view }
    }

    /// Finds what `name` was at the view's point. A dataset that it lies in may have had another name then.
    fn find(&self, base: &Base, name: &Name, snapshot_of: Option<CollectionId>) -> Option<Self> {
        let point = self.point();
        let catalog = base.catalog();
        let collections = catalog.collections();
        let was_there = |collection: &&Collection| match snapshot_of {
            Some(dataset) => collection.id() == dataset,
            None => collections.existed_at(collection, point),
        };
        let named = collections.ever_named(name.as_bytes()).filter(was_there);
        if let Some(collection) = named.min_by_key(|collection| collection.name_at(point) != name) {
            return Some(self.of(base, Shape::Collection, collection.name_at(point).as_bytes(), Some(collection.id())));
        }
        let find_as = |then: &Name, dataset: Option<CollectionId>| {
            let file = self.of(base, Shape::File, then.as_bytes(), dataset);
            let directory = self.of(base, Shape::Directory, &then.prefix(), dataset);
            [file, directory].into_iter().find(|view| view.selection(base).files(catalog, b"").next().is_some())
        };
        let in_a_dataset = datasets_around(base.catalog(), name).filter(was_there).find_map(|dataset| {
            let rest = &name.as_bytes()[dataset.name().as_bytes().len()..];
            find_as(&Name::unchecked(&[dataset.name_at(point).as_bytes(), rest].concat()), Some(dataset.id()))
        });
        in_a_dataset.or_else(|| find_as(name, snapshot_of))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let view = Self::decode(bytes).ok().filter(|view| view.point.is_some());
        view.ok_or_else(|| Fault::invalid("the view is not one that OpenView has given"))
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn point(&self) -> Point {
        self.point.unwrap_or(Point::Commit(CommitNumber(0)))
    }

    /// The name that it had then.
    pub fn name(&self) -> Name {
        Name::unchecked(&self.name)
    }

    /// The dataset or container, if it is of one.
    pub fn collection<'a>(&self, base: &'a Base) -> Option<&'a Collection> {
        if self.shape() == Shape::Collection { base.catalog().collections().ever(self.collection?) } else { None }
    }

    /// What the names of its own files began with.
    pub fn prefixes(&self, base: &Base) -> Vec<Vec<u8>> {
        match self.collection(base) {
            Some(collection) => collection.roots_at(self.point()).iter().map(Name::prefix).collect(),
            None => vec![self.name.to_vec()],
        }
    }

    pub fn selection(&self, base: &Base) -> Selection {
        let point = self.point();
        let subject = match self.shape() {
            Shape::File => Subject::File(self.name()),
            Shape::Directory => Subject::Below(self.name()),
            Shape::Collection => {
                let datasets =
                    base.catalog().collections().datasets_under_at(self.collection.unwrap_or_default(), point);
                Subject::Datasets(datasets.into())
            }
        };
        Selection { point, subject }
    }

    /// The latest end of a forgotten version that it might have had.
    fn horizon_now(&self, base: &Base) -> Moment {
        let horizons = &base.history.horizons;
        let own = match (self.selection(base).subject, self.collection) {
            (Subject::Datasets(datasets), _) => datasets.iter().map(|id| horizons.of_dataset(*id)).collect(),
            (_, Some(dataset)) => vec![horizons.of_dataset(dataset)],
            (_, None) => vec![horizons.of_scope(self.name().scope())],
        };
        own.into_iter().chain([horizons.start()]).max_by_key(|moment| moment.commit).unwrap_or_default()
    }

    /// Why it may lack files that were there at its point.
    pub fn why_incomplete(&self, base: &Base) -> Option<String> {
        let horizon = if self.shape() == Shape::File { base.history.horizons.start() } else { self.horizon_now(base) };
        (self.snapshot.is_empty() && !self.point().has_seen(horizon)).then(|| reach(horizon.time))
    }

    /// Its versions, unless it has not been open all the time and one of them may have been forgotten.
    pub fn checked_selection(&self, base: &Base) -> Result<Selection> {
        if let Some(selection) = base.history.views.get(self.id) {
            return Ok(selection.clone());
        }
        let is_intact = if self.snapshot.is_empty() {
            let horizon = self.horizon_now(base);
            let is_collection_gone = self.shape() == Shape::Collection && self.collection(base).is_none();
            !is_collection_gone && (horizon.commit == self.horizon || self.point().has_seen(horizon))
        } else {
            self.collection.is_some_and(|dataset| base.history.snapshots.get(dataset, &self.snapshot).is_some())
        };
        if !is_intact {
            return Err(Fault::aborted("versions that were being read are no longer kept; run the command again"));
        }
        Ok(self.selection(base))
    }

    /// Opens it, or keeps it open.
    pub fn keep(&self, base: &mut Base, account: &str) -> Result<()> {
        let selection = self.checked_selection(base)?;
        base.history.views.keep(&base.cx, self.id, account, selection)
    }

    pub fn describe(&self, base: &Base) -> OpenViewResponse {
        let catalog = base.catalog();
        let is_now = self.point() == Point::Commit(catalog.last_commit());
        let size_of = |collection: &Collection| match base.history.snapshots.get(collection.id(), &self.snapshot) {
            Some(snapshot) => snapshot.bytes,
            None if is_now => catalog.totals().files_in(collection.id()).bytes,
            None => 0,
        };
        let mut response = OpenViewResponse {
            view: self.encode_to_vec().into(),
            bytes: self.collection(base).map_or(0, size_of),
            incomplete: self.why_incomplete(base).unwrap_or_default(),
            ..OpenViewResponse::default()
        };
        match self.shape() {
            Shape::File => response.file = self.selection(base).file(catalog, &self.name).as_ref().map(to_spec),
            _ => response.prefixes = self.prefixes(base).into_iter().map(Bytes::from).collect(),
        }
        response
    }
}

fn reach(horizon: Time) -> String {
    // Up to the next second, so that the time as it is shown is within reach.
    format!("its history is whole only from {} on", Time(horizon.0 + 999))
}
