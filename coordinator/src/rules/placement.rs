//! Chooses locations for a rule.

use std::{cell::OnceCell, cmp::Reverse, collections::BTreeMap};

use drover_proto::{Fault, Result, units::Size, v1::LocationState};
use drover_text::quoted;
use rand::{Rng, RngExt};

use super::{
    Rule,
    expression::{Expression, number},
};
use crate::{
    files::File,
    locations::{Location, Room},
    state::{
        State,
        ids::{CollectionId, LocationId},
        index::Index,
    },
};

/// A location that a rule may use.
pub struct Candidate {
    pub id: LocationId,
    weight: f64,
    /// Its value of the rule's spread attribute.
    spread: Option<String>,
    /// Locations that share a store share their objects, so together they are one copy.
    store: String,
    preferred: bool,
    /// It is paused or does not answer, so it is a last resort.
    out_of_reach: bool,
    /// Its last write failed.
    failing: bool,
    room: Room,
    quota: Option<u64>,
}

/// A rule and the locations that are open to it now.
pub struct Policy {
    pub rule: Rule,
    pub candidates: Vec<Candidate>,
    /// Why each other location is not open to it.
    pub excluded: Vec<(LocationId, String)>,
    /// Whether the expression matches any location at all.
    pub matches_any: bool,
    /// A weight that is not a number. It refuses a new rule, and only excludes its location from an old one.
    pub bad_weight: Option<Fault>,
    /// The datasets under its name, once something has needed them.
    pub datasets: OnceCell<Vec<CollectionId>>,
}

/// Files that are placed together, and where their bytes are now.
#[derive(Default)]
pub struct Profile {
    pub files: u64,
    pub bytes: u64,
    /// Bytes of these files' own copies.
    present: BTreeMap<LocationId, u64>,
    /// Bytes of the same contents under any name, which a store would only need to link.
    alike: BTreeMap<LocationId, u64>,
    /// The part of `bytes` that has been looked at.
    seen: u64,
}

impl Profile {
    pub fn add(&mut self, file: &File, index: &Index) {
        if file.is_directory() {
            return;
        }
        self.files += 1;
        self.bytes += file.size;
        self.seen += file.size;
        for copy in &file.copies {
            *self.present.entry(copy.location).or_default() += file.size;
        }
        for holder in index.holders(&file.digest) {
            *self.alike.entry(holder).or_default() += file.size;
        }
    }

    pub fn of(file: &File, index: &Index) -> Self {
        let mut profile = Self::default();
        profile.add(file, index);
        profile
    }

    /// Counts all of the contents as being at `location`.
    pub fn expect_content_at(&mut self, location: LocationId) {
        self.alike.insert(location, self.seen);
    }

    pub fn missing_at(&self, location: LocationId) -> u64 {
        self.bytes - self.present.get(&location).copied().unwrap_or(0)
    }

    /// How well a location suits: first by the bytes that it has, even none for an empty file, and then by whether
    /// it has a good part of the contents. Less than a quarter is chance, such as a licence file.
    fn affinity(&self, location: LocationId, by_content: bool) -> (Option<u64>, u64) {
        let alike = self.alike.get(&location).copied().filter(|alike| by_content && *alike >= self.seen / 4);
        (self.present.get(&location).copied(), alike.unwrap_or(0))
    }
}

/// What a plan has given a location so far: bytes locked, and bytes that would arrive.
#[derive(Clone, Copy, Default)]
pub struct Booked {
    pub locked: i128,
    pub arriving: u64,
}

impl Policy {
    pub fn new(state: &State, rule: Rule) -> Self {
        let expression = rule.expression.parse::<Expression>().ok();
        let mut policy = Self {
            rule,
            candidates: Vec::new(),
            excluded: Vec::new(),
            matches_any: false,
            bad_weight: None,
            datasets: OnceCell::new(),
        };
        for location in state.locations.values() {
            let matches = expression.as_ref().is_some_and(|e| e.matches(&location.name, &location.attributes));
            policy.matches_any |= matches;
            match if matches { policy.admit(state, location) } else { Err("does not match the expression".into()) } {
                Ok(candidate) => policy.candidates.push(candidate),
                Err(reason) => policy.excluded.push((location.id, reason)),
            }
        }
        policy
    }

    fn admit(&mut self, state: &State, location: &Location) -> Result<Candidate, String> {
        let rule = &self.rule;
        match location.state() {
            LocationState::Draining => return Err("is being drained".into()),
            LocationState::Lost => return Err("is lost".into()),
            _ if location.transient => return Err("is transient".into()),
            _ if state.is_written_off(location.id) => return Err("has been out of reach for too long".into()),
            _ => {}
        }
        let attribute = |key: &String| match location.attributes.get(key) {
            None if !key.is_empty() => Err(format!("has no attribute {key}")),
            value => Ok(value),
        };
        let weight = match attribute(&rule.weight)? {
            None => 1.0,
            Some(text) => number(text).filter(|weight| *weight >= 0.0).ok_or_else(|| {
                let reason =
                    format!("has the weight {}={}, which is not a number of 0 or more", rule.weight, quoted(text));
                self.bad_weight = Some(Fault::invalid(format!("location {} {reason}", location.name)));
                reason
            })?,
        };
        Ok(Candidate {
            id: location.id,
            weight,
            spread: attribute(&rule.spread)?.cloned(),
            store: location.store_id.clone(),
            preferred: rule.prefer == location.name,
            out_of_reach: location.state() == LocationState::Paused || state.is_offline(location.id),
            failing: state.last_failure(location.id).is_some(),
            room: state.room(location),
            quota: state.accounts.get(&rule.account).and_then(|account| account.quotas.get(&location.id.0).copied()),
        })
    }

    pub fn candidate(&self, id: LocationId) -> Option<&Candidate> {
        self.candidates.binary_search_by_key(&id, |candidate| candidate.id).ok().map(|at| &self.candidates[at])
    }

    /// Why `candidate` cannot be a further copy beside those `taken`.
    pub fn clash(&self, candidate: &Candidate, taken: &[LocationId]) -> Option<&'static str> {
        taken.iter().filter_map(|id| self.candidate(*id)).find_map(|other| match () {
            () if other.id == candidate.id => Some("has a copy already"),
            () if other.store == candidate.store => Some("shares its store with another copy"),
            () if other.spread.is_some() && other.spread == candidate.spread => {
                Some("is no different in the spread attribute")
            }
            () => None,
        })
    }

    /// The bytes left under the quota and at the location, after what is `booked`.
    fn headroom(&self, index: &Index, candidate: &Candidate, booked: Booked) -> (u64, u64) {
        let used = i128::from(index.used_by(&self.rule.account, candidate.id)) + booked.locked;
        let quota = candidate.quota.map_or(u64::MAX, |quota| u64::try_from(i128::from(quota) - used).unwrap_or(0));
        (quota, candidate.room.left(index.load(candidate.id)).saturating_sub(booked.arriving))
    }

    pub fn fits(&self, index: &Index, candidate: &Candidate, profile: &Profile, booked: Booked) -> bool {
        let (quota, room) = self.headroom(index, candidate, booked);
        profile.bytes <= quota && profile.missing_at(candidate.id) <= room
    }

    /// Why a candidate was not among those `taken` for `profile`.
    pub fn why_not(
        &self,
        index: &Index,
        candidate: &Candidate,
        profile: &Profile,
        booked: Booked,
        taken: &[LocationId],
    ) -> String {
        let (quota, room) = self.headroom(index, candidate, booked);
        let missing = profile.missing_at(candidate.id);
        let has_less = |other: &LocationId| profile.affinity(candidate.id, true) < profile.affinity(*other, true);
        match self.clash(candidate, taken) {
            Some(clash) => clash.into(),
            None if profile.bytes > quota => {
                format!(
                    "has {} left of the quota of {}, and needs {}",
                    Size(quota),
                    self.rule.account,
                    Size(profile.bytes)
                )
            }
            None if missing > room => format!("has room for {}, and needs {}", Size(room), Size(missing)),
            None if candidate.out_of_reach => "is paused or does not answer".into(),
            None if taken.iter().all(has_less) => "holds less of the data".into(),
            None if candidate.weight == 0.0 => "has the weight 0".into(),
            None => "lost the random draw".into(),
        }
    }

    /// Adds the best of the candidates that are `usable` to `taken`, until the rule has its copies.
    pub fn choose(
        &self,
        profile: &Profile,
        taken: &mut Vec<LocationId>,
        usable: impl Fn(&Candidate) -> bool,
        rng: &mut impl Rng,
    ) {
        if taken.len() >= self.rule.copies as usize {
            return;
        }
        let mut ranked: Vec<_> = self.candidates.iter().filter(|candidate| usable(candidate)).collect();
        ranked.sort_by_cached_key(|candidate| {
            // The smallest of these exponential draws wins in proportion to its weight.
            let draw = -(1.0 - rng.random::<f64>()).ln() / candidate.weight.max(1e-300);
            let (present, alike) = profile.affinity(candidate.id, self.rule.weight.is_empty());
            let Candidate { preferred, out_of_reach, failing, .. } = **candidate;
            (!preferred, out_of_reach, Reverse(present), failing, Reverse(alike), draw.abs().to_bits())
        });
        self.take_in_order(ranked.into_iter(), taken);
    }

    pub fn take_in_order<'a>(&self, candidates: impl Iterator<Item = &'a Candidate>, taken: &mut Vec<LocationId>) {
        for candidate in candidates {
            if taken.len() < self.rule.copies as usize && self.clash(candidate, taken).is_none() {
                taken.push(candidate.id);
            }
        }
    }

    /// Says why only the locations `taken` were found, with a reason for each other one.
    pub fn shortfall(&self, state: &State, taken: &[LocationId], why_not: impl Fn(&Candidate) -> String) -> String {
        const SHOWN: usize = 30;
        let Rule { copies, expression, .. } = &self.rule;
        if !self.matches_any {
            return format!("the expression {} matches no location", quoted(expression));
        }
        let passed_over = self.candidates.iter().filter(|candidate| !taken.contains(&candidate.id));
        let mut reasons: Vec<_> =
            passed_over.map(|c| (c.id, why_not(c))).chain(self.excluded.iter().cloned()).collect();
        reasons.sort_by_key(|(_, reason)| reason.starts_with("does not match"));
        let mut text = format!("only {} of the {copies} locations needed can be found", taken.len());
        for id in taken.iter().take(SHOWN) {
            text += &format!("; {} will do", state.location_name(*id));
        }
        for (id, reason) in reasons.iter().take(SHOWN) {
            text += &format!("; {} {reason}", state.location_name(*id));
        }
        if reasons.len() > SHOWN {
            text += &format!("; and {} more", reasons.len() - SHOWN);
        }
        text
    }
}
