//! The first half of a put: choosing where files land, and reserving the room.

use std::collections::BTreeMap;

use drover_proto::{
    Algorithm, Fault, Hasher, Name, Result, limits,
    units::Size,
    v1::{grant::Direction, *},
};

use super::File;
use crate::{
    accounts::Caller,
    locations::{Location, Marks},
    rules::{Judge, Rule},
    state::{State, ids::*, table::record},
};

/// Copy ids that a writer may fill. Unless they are committed in time, they are collected.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Upload {
    #[prost(message, required, tag = "1")]
    pub id: UploadId,
    #[prost(message, required, tag = "2")]
    pub location: LocationId,
    #[prost(string, tag = "3")]
    pub account: String,
    /// The copies have the ids that follow the upload's own.
    #[prost(uint64, tag = "4")]
    pub count: u64,
    #[prost(uint64, tag = "5")]
    pub bytes: u64,
    /// Of the account, names and digests. A writer that comes back with the same files goes on with this upload.
    #[prost(bytes = "vec", tag = "6")]
    pub fingerprint: Vec<u8>,
    /// Only where the location needs them.
    #[prost(message, repeated, tag = "7")]
    pub names: Vec<Name>,
}
record!(Upload, "uploads/", id: UploadId);

impl Upload {
    pub fn copy_ids(&self) -> std::ops::Range<u64> {
        self.id.0 + 1..self.id.0 + 1 + self.count
    }
}

fn fingerprint<'a>(account: &str, files: impl Iterator<Item = &'a (Name, File)>) -> Vec<u8> {
    let mut hasher = Hasher::new(Algorithm::Blake3);
    hasher.update(account.as_bytes());
    for (name, file) in files {
        [b"\0", name.as_bytes(), b"\0", file.digest.as_bytes(), &file.size.to_le_bytes()]
            .iter()
            .for_each(|part| hasher.update(part));
    }
    hasher.finish().hash().into()
}

impl State {
    pub fn begin_put(&mut self, caller: &Caller, request: BeginPutRequest) -> Result<BeginPutResponse> {
        let name = Name::parse(&request.name)?;
        self.check_write(caller, name.scope())?;
        if let Some(to) = self.optional_location(&request.to)? {
            self.locations[&to].check_accepts_puts()?;
        }
        match self.collections.get(&name) {
            Some(other) if !request.tree || !other.is_dataset() => {
                return Err(Fault::exists(format!(
                    "{name} is a {}; remove it first, or choose another name",
                    other.noun()
                )));
            }
            Some(_) => {}
            None if request.tree => self.check_collection_name(&name)?,
            None => self.check_file_name(&name)?,
        }
        let mut response = BeginPutResponse { algorithm: self.algorithm_of(name.scope()).into(), ..Default::default() };
        let rule =
            request.rule.map(|spec| self.new_rule(caller, RuleSpec { name: name.to_wire(), ..spec })).transpose()?;
        if let Some(rule) = &rule {
            response.warnings = self.expression_warnings(&rule.expression);
            if self.stand_in_for(rule)?.is_none() {
                self.plan_rule(rule, request.total_bytes)?;
            }
        }
        if request.dry_run {
            return Ok(response);
        }
        self.claim_scope(caller, name.scope());
        if request.tree {
            if !self.collections.contains_key(&name) {
                let id = self.create_collection(&name, CollectionKind::Dataset);
                let present: Vec<_> = self.catalogue.below(&name.prefix(), b"").map(|(name, _)| name.clone()).collect();
                self.relink(&present, id, true);
            }
            if let Some(rule) = rule {
                response.rule_id = self.ensure_rule(rule, request.total_bytes).to_string();
            }
        }
        self.audit(name);
        Ok(response)
    }

    pub fn plan_upload(&mut self, caller: &Caller, request: PlanUploadRequest) -> Result<PlanUploadResponse> {
        self.plan_landing(caller, request, Self::check_algorithm)
    }

    /// Plans the upload of files that each pass `admit`.
    pub fn plan_landing(
        &mut self,
        caller: &Caller,
        request: PlanUploadRequest,
        admit: fn(&Self, &Name, &File) -> Result<()>,
    ) -> Result<PlanUploadResponse> {
        limits::at_most("files in an upload", request.files.len(), limits::BATCH_ITEMS)?;
        let mut files = request.files.iter().map(File::from_spec).collect::<Result<Vec<_>>>()?;
        for (name, file) in &mut files {
            if file.is_directory() {
                return Err(Fault::invalid(format!("{name}: a directory has nothing to upload")));
            }
            self.check_write(caller, name.scope())?;
            admit(self, name, file)?;
            file.parents = self.parents_for(name);
        }
        let rule = match (request.rule, files.first()) {
            (Some(spec), Some((name, _))) => Some(self.new_rule(caller, RuleSpec { name: name.to_wire(), ..spec })?),
            _ => None,
        };
        let to = self.optional_location(&request.to)?;
        let allowed = |at: &Location| to.map_or(!request.avoid.contains(&at.name), |to| to == at.id);
        let whole = fingerprint(&caller.account, files.iter());
        let earlier = self.uploads.values().find(|upload| upload.fingerprint == whole).map(|upload| upload.location);
        let earlier = earlier.filter(|id| {
            self.locations
                .get(id)
                .is_some_and(|at| allowed(at) && at.check_accepts_puts().is_ok() && !self.is_offline(*id))
        });
        let mut groups: BTreeMap<LocationId, Vec<u32>> = BTreeMap::new();
        match earlier.or(to) {
            Some(location) => drop(groups.insert(location, (0..files.len() as u32).collect())),
            None => {
                for (index, location) in self.choose_landings(&files, rule, &request.avoid)?.into_iter().enumerate() {
                    groups.entry(location).or_default().push(index as u32);
                }
            }
        }
        let mut uploads = Vec::new();
        for (location, indexes) in groups.into_iter().filter(|(_, indexes)| !indexes.is_empty()) {
            let files: Vec<_> = indexes.iter().map(|index| &files[*index as usize]).collect();
            uploads.push((self.upload_for(caller, location, &files)?, indexes));
        }
        let targets = uploads.into_iter().filter_map(|(upload, indexes)| {
            let copies = indexes.iter().zip(upload.copy_ids()).map(|(index, id)| {
                let (name, file) = &files[*index as usize];
                self.copy_ref(
                    name,
                    file,
                    &super::Replica::new(CopyId(id), upload.location, CopyState::Pending, self.now),
                )
            });
            let (account, direction) = (caller.account.clone(), Direction::Upload.into());
            let grant = Grant { direction, copies: copies.collect(), account, upload: upload.id.0, ..Grant::default() };
            let target = self.ticketed(upload.location, indexes, grant);
            self.live.fleet.touch_upload(upload.id, self.live.uptime);
            self.uploads.insert(upload);
            target
        });
        Ok(PlanUploadResponse { targets: targets.collect() })
    }

    /// The upload that these files had before, or a new one, not yet stored, if the location has room.
    fn upload_for(&mut self, caller: &Caller, location: LocationId, files: &[&(Name, File)]) -> Result<Upload> {
        self.locations[&location].check_accepts_puts()?;
        if let Some(why) = self.why_offline(location) {
            let fault = if self.is_offline(location) { Fault::refused } else { Fault::unavailable };
            return Err(fault(format!("location {}: {why}", self.location_name(location))));
        }
        let fingerprint = fingerprint(&caller.account, files.iter().copied());
        if let Some(upload) = self.uploads.values().find(|up| up.fingerprint == fingerprint && up.location == location)
        {
            return Ok(upload.clone());
        }
        let bytes = files.iter().map(|(_, file)| file.size).sum();
        self.admit_bytes(location, bytes, files.len() == 1)?;
        let names = files.iter().filter(|_| self.needs_names(location)).map(|(name, _)| name.clone()).collect();
        let (count, account) = (files.len() as u64, caller.account.clone());
        Ok(Upload { id: UploadId(self.new_ids(count + 1)), location, account, count, bytes, fingerprint, names })
    }

    /// For each file: a disk that its rules want, else a transient location, else a bucket that they want, else
    /// any place with room.
    fn choose_landings(
        &mut self,
        files: &[(Name, File)],
        rule: Option<Rule>,
        avoid: &[String],
    ) -> Result<Vec<LocationId>> {
        let wanted = Judge::default().targets_for(self, files, rule);
        let bytes: u64 = files.iter().map(|(_, file)| file.size).sum();
        let usable =
            |at: &&Location| at.check_accepts_puts().is_ok() && self.is_online(at.id) && !avoid.contains(&at.name);
        let mut open: Vec<_> = self.locations.values().filter(usable).collect();
        if open.is_empty() {
            let advice = "`drover location ls` shows why, and `drover location add` makes one";
            let fault =
                if self.locations.keys().any(|id| self.is_unheard(*id)) { Fault::unavailable } else { Fault::refused };
            return Err(fault(format!("no location can take a put now; {advice}")));
        }
        // Without a rule a tree stays together, and goes where its content is already.
        let home = files.first().map(|(name, _)| name.ancestors().next().unwrap_or(name.as_bytes()));
        open.sort_by_cached_key(|at| {
            let held: u64 = files
                .iter()
                .filter(|(_, f)| self.index.holders(&f.digest).any(|id| id == at.id))
                .map(|(_, f)| f.size)
                .sum();
            let draw =
                drover_proto::Digest::of(Algorithm::Blake3, &[home.unwrap_or_default(), at.name.as_bytes()].concat());
            (self.room(at).left(self.index.load(at.id)) < bytes, at.transient, at.is_s3(), held * 4 < bytes, draw)
        });
        let landing = |(wanted, (_, file)): (&Vec<LocationId>, &(Name, File))| {
            let can_hold = |at: &Location| self.marks(at).is_none_or(|marks| file.size <= marks.high);
            let targets = || wanted.iter().filter_map(|id| open.iter().find(|at| at.id == *id));
            let transient =
                open.iter().filter(|at| at.transient && !wanted.is_empty() && can_hold(at)).min_by_key(|at| at.full);
            targets().find(|at| !at.is_s3()).or(transient).or(targets().next()).unwrap_or(&open[0]).id
        };
        Ok(wanted.iter().zip(files).map(landing).collect())
    }

    /// Refuses bytes that a location has no room for. Reservations count, so concurrent puts cannot overshoot.
    /// Only a refused single file marks a transient location full, because a writer splits a refused batch.
    fn admit_bytes(&mut self, id: LocationId, bytes: u64, single: bool) -> Result<()> {
        self.reopen_if_drained(id);
        let location = &self.locations[&id];
        let (name, used) = (location.name.clone(), self.occupied(id));
        if let Some(Marks { high, low }) =
            self.marks(location).filter(|marks| location.full || used + bytes > marks.high)
        {
            if bytes > high && single {
                return Err(Fault::refused(format!(
                    "{} is more than the high mark of {name}, {}",
                    Size(bytes),
                    Size(high)
                )));
            }
            if let Some(location) =
                Some(id).filter(|_| single && !location.full).and_then(|id| self.locations.edit(&id))
            {
                location.full = true;
            }
            return Err(Fault::full(format!(
                "the transient location {name} is full: it holds {} and its high mark is {}; try again when \
                 replication has brought it below {}",
                Size(used),
                Size(high),
                Size(low)
            )));
        }
        let room = self.room(location).left(self.index.load(id));
        if room < bytes {
            return Err(Fault::full(format!(
                "location {name} is full: it has room for {}, not {}; free some space there, or use another",
                Size(room),
                Size(bytes)
            )));
        }
        Ok(())
    }

    /// Gives up an upload, and queues what it may have written, but for the copies that are `kept`.
    pub fn end_upload(&mut self, id: UploadId, kept: impl Fn(u64) -> bool) {
        let Some(upload) = self.uploads.remove(&id) else { return };
        self.live.fleet.forget_upload(id);
        for (at, id) in upload.copy_ids().enumerate().filter(|(_, id)| !kept(*id)) {
            let name = upload.names.get(at).map(Name::to_wire).unwrap_or_default();
            self.live.garbage.entry(upload.location).or_default().push(CopyRef { id, name, ..CopyRef::default() });
        }
    }
}
