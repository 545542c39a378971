//! The record of one location.

use std::collections::BTreeMap;

use drover_catalog::{
    Direction, Record,
    ids::{LocationId, ReplicaId},
};
use drover_proto::{
    Fault, Result,
    bucket::BucketUrl,
    limits,
    units::Time,
    v1::{self, Driver, LocationConfig, LocationState, Volume},
};
use drover_text::quoted;
use drover_values::Name;
use imbl::OrdSet;

use super::expression::is_word_char;

#[derive(Clone, PartialEq, prost::Message)]
pub struct Disk {
    #[prost(string, tag = "1")]
    pub path: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Bucket {
    #[prost(string, tag = "1")]
    pub url: String,
    #[prost(string, tag = "2")]
    pub endpoint: String,
    #[prost(string, tag = "3")]
    pub region: String,
}

/// One of the two is set.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Backend {
    #[prost(message, optional, tag = "1")]
    disk: Option<Disk>,
    #[prost(message, optional, tag = "2")]
    bucket: Option<Bucket>,
}

impl Backend {
    pub fn of_path(path: String) -> Result<Self> {
        limits::at_most("bytes in a path", path.len(), limits::NAME_BYTES)?;
        if !path.starts_with('/') {
            return Err(Fault::invalid(format!("the path {} is on the agent, so it must be absolute", quoted(&path))));
        }
        Ok(Self { disk: Some(Disk { path }), bucket: None })
    }
    pub fn parse(backend: Option<v1::Backend>) -> Result<Self> {
        match backend.and_then(|backend| backend.kind) {
            Some(v1::backend::Kind::Disk(v1::DiskBackend { path })) => Self::of_path(path),
            Some(v1::backend::Kind::S3(v1::S3Backend { url, endpoint, region })) => {
                url.parse::<BucketUrl>()?;
                limits::at_most("bytes in an endpoint and region", endpoint.len() + region.len(), limits::TEXT_BYTES)?;
                if endpoint.contains(['@', '?']) {
                    return Err(Fault::invalid(
                        "an endpoint cannot hold keys or a query; keys go in the agent's settings",
                    ));
                }
                Ok(Self { disk: None, bucket: Some(Bucket { url, endpoint, region }) })
            }
            None => Err(Fault::invalid("a location needs a path or an S3 URL")),
        }
    }

    pub fn to_wire(&self) -> v1::Backend {
        let disk = self.disk.clone().map(|Disk { path }| v1::backend::Kind::Disk(v1::DiskBackend { path }));
        let bucket = self
            .bucket
            .clone()
            .map(|Bucket { url, endpoint, region }| v1::backend::Kind::S3(v1::S3Backend { url, endpoint, region }));
        v1::Backend { kind: disk.or(bucket) }
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Location {
    #[prost(message, required, tag = "1")]
    pub id: LocationId,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub agent: String,
    #[prost(message, required, tag = "4")]
    pub backend: Backend,
    #[prost(btree_map = "string, string", tag = "5")]
    pub attributes: BTreeMap<String, String>,
    #[prost(uint64, tag = "6")]
    pub capacity: u64,
    #[prost(bool, tag = "7")]
    pub transient: bool,
    #[prost(uint32, optional, tag = "8")]
    pub cost: Option<u32>,
    #[prost(uint64, tag = "9")]
    pub high_mark: u64,
    #[prost(uint64, tag = "10")]
    pub low_mark: u64,
    /// It has passed its high mark, and not yet fallen below its low mark.
    #[prost(bool, tag = "11")]
    pub full: bool,
    #[prost(enumeration = "LocationState", tag = "12")]
    pub state: i32,
    /// Its server GUID in the store. It is kept here so that an agent that lost everything still knows its holders.
    #[prost(bytes = "vec", tag = "13")]
    pub guid: Vec<u8>,
    #[prost(string, tag = "14")]
    pub store_id: String,
    #[prost(message, required, tag = "15")]
    pub created: Time,
    #[prost(message, required, tag = "17")]
    pub drain_began: Time,
    /// When the catalogue was restored or the disk moved, until a scrub has found which replicas are really there.
    #[prost(message, optional, tag = "18")]
    pub unconfirmed_since: Option<Time>,
    /// How often its disk has moved to another agent or path.
    #[prost(uint32, tag = "19")]
    pub moves: u32,
    /// The agent that served it before its last move, until that has let go of it.
    #[prost(string, tag = "20")]
    pub moved_from: String,
    /// Whether it keeps new copies compressed, if its admin has said.
    #[prost(bool, optional, tag = "21")]
    pub compression: Option<bool>,
}

#[derive(Clone, Default, PartialEq)]
pub struct LocationIndex {
    pub by_name: OrdSet<(String, LocationId)>,
    pub by_agent: OrdSet<(String, LocationId)>,
}

impl Record for Location {
    type Key = LocationId;
    type Index = LocationIndex;
    const PREFIX: &'static str = "locations/";

    fn key(&self) -> LocationId {
        self.id
    }

    fn index(&self, index: &mut LocationIndex, direction: Direction) {
        direction.mark(&mut index.by_name, (self.name.clone(), self.id));
        direction.mark(&mut index.by_agent, (self.agent.clone(), self.id));
    }
}

/// A transient location refuses puts above the high mark, until its use is below the low one.
#[derive(Clone, Copy, Default)]
pub struct Marks {
    pub high: u64,
    pub low: u64,
}

pub fn check_attribute_key(key: &str) -> Result<()> {
    limits::at_most("bytes in an attribute's key", key.len(), limits::TEXT_BYTES)?;
    if key.is_empty() || !key.chars().all(is_word_char) {
        return Err(Fault::invalid(format!("{} is not an attribute key: use letters, digits and . _ -", quoted(key))));
    }
    Ok(())
}

impl Location {
    pub fn check(&self) -> Result<()> {
        limits::at_most("attributes", self.attributes.len(), limits::ATTRIBUTES)?;
        for (key, value) in &self.attributes {
            check_attribute_key(key)?;
            limits::at_most("bytes in an attribute's value", value.len(), limits::TEXT_BYTES)?;
        }
        match self.marks(0) {
            Some(marks) if marks.low > marks.high => Err(Fault::invalid("the low mark is above the high mark")),
            None if self.high_mark > 0 || self.low_mark > 0 => Err(Fault::invalid(
                "marks are for a transient location, and a low mark needs a high mark or a capacity",
            )),
            _ => Ok(()),
        }
    }

    pub fn is_lost(&self) -> bool {
        self.state() == LocationState::Lost
    }

    pub fn is_paused(&self) -> bool {
        self.state() == LocationState::Paused
    }

    pub fn is_draining(&self) -> bool {
        self.state() == LocationState::Draining
    }

    pub fn bucket(&self) -> Option<&Bucket> {
        self.backend.bucket.as_ref()
    }

    pub fn is_s3(&self) -> bool {
        self.bucket().is_some()
    }

    /// Where a disk location's store is.
    pub fn directory(&self) -> Option<Volume> {
        let path = self.backend.disk.as_ref()?.path.trim_end_matches('/');
        Some(Volume { agent: self.agent.clone(), driver: Driver::Dir.into(), path: path.into() })
    }

    pub fn compresses(&self) -> bool {
        self.compression.unwrap_or(!self.is_s3())
    }

    pub fn read_cost(&self) -> u32 {
        self.cost.unwrap_or(if self.is_s3() { 100 } else { 0 })
    }

    /// The address of a replica in a bucket. `name` is the one that buckets have its content under.
    pub fn url_of(&self, name: &Name, replica: ReplicaId) -> Option<String> {
        let url: BucketUrl = self.bucket()?.url.parse().ok()?;
        Some(format!("s3://{}/{}", url.bucket, drover_layout::bucket::key(&url, &self.guid, name, replica.0)))
    }

    /// The marks of a transient location. `disk_bytes` is what its disk has for it, or 0 if that is not known.
    pub(super) fn marks(&self, disk_bytes: u64) -> Option<Marks> {
        let share = |bytes: u64, parts: u128, of: u128| (u128::from(bytes) * parts / of) as u64;
        let room = if self.capacity > 0 { self.capacity } else { disk_bytes };
        let high = if self.high_mark > 0 { self.high_mark } else { share(room, 9, 10) };
        let low = if self.low_mark > 0 { self.low_mark } else { share(high, 7, 9) };
        (self.transient && high > 0).then_some(Marks { high, low })
    }

    pub fn check_accepts_puts(&self) -> Result<()> {
        let state = match self.state() {
            LocationState::Paused => "paused",
            LocationState::Draining => "being drained",
            LocationState::Lost => "lost",
            _ => return Ok(()),
        };
        Err(Fault::refused(format!("location {} is {state}, and takes no puts", self.name)))
    }

    pub fn config(&self) -> LocationConfig {
        let backend = Some(self.backend.to_wire());
        LocationConfig {
            id: self.id.0,
            name: self.name.clone(),
            backend,
            guid: self.guid.clone().into(),
            moves: self.moves,
        }
    }
}
