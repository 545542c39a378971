//! Chooses locations for a rule.

use std::{cell::OnceCell, cmp::Reverse};

use drover_catalog::{
    Catalog, Lock, Totals,
    ids::{CollectionId, LocationId},
};
use drover_proto::{Fault, units::Size};
use drover_text::quoted;
use rand::{Rng, RngExt};

use super::{Rule, footprint::Footprint};
use crate::{
    base::{Base, Room},
    locations::{
        Location, Locations,
        expression::{Expression, number},
    },
};

/// Locations that are named when a rule cannot be met.
const SHOWN: usize = 30;

/// A location that a rule may use.
pub struct Candidate {
    pub id: LocationId,
    weight: f64,
    /// Its value of the rule's spread attribute.
    spread: Option<String>,
    /// Locations that share a store share their objects, so together they are one copy.
    store: String,
    is_preferred: bool,
    /// It is paused or does not answer, so it is a last resort.
    is_out_of_reach: bool,
    /// Its last write failed.
    is_failing: bool,
    room: Room,
    quota: Option<u64>,
}

/// A location that a rule may not use.
#[derive(Clone)]
pub struct Excluded {
    pub id: LocationId,
    pub reason: String,
    matches_expression: bool,
}

/// A rule and the locations that are open to it now.
pub struct Policy {
    pub rule: Rule,
    pub lock: Lock,
    /// In the order of their ids.
    pub candidates: Vec<Candidate>,
    pub excluded: Vec<Excluded>,
    /// A weight that is not a number. It refuses a new rule, and only excludes its location from an old one.
    pub bad_weight: Option<Fault>,
    datasets: OnceCell<Vec<CollectionId>>,
}

/// What a plan has given a location so far.
#[derive(Clone, Copy, Default)]
pub struct Booked {
    /// It is negative for the locks that the rule has already, which the plan takes to be released.
    pub locked_bytes: i128,
    pub arriving_bytes: u64,
}

/// The bytes that a location can still take.
struct Headroom {
    under_quota: u64,
    at_location: u64,
}

/// The order in which candidates are chosen, least first. The fields are compared from the top.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_not_preferred: bool,
    is_out_of_reach: bool,
    bytes_present: Reverse<Option<u64>>,
    bytes_complete: Reverse<u64>,
    is_failing: bool,
    bytes_alike: Reverse<u64>,
    /// The bits of a positive number, which order as it does.
    draw: u64,
}

impl Policy {
    pub fn new(base: &Base, rule: Rule) -> Self {
        let expression = rule.expression.parse::<Expression>().ok();
        let mut policy = Self {
            lock: rule.lock(),
            rule,
            candidates: Vec::new(),
            excluded: Vec::new(),
            bad_weight: None,
            datasets: OnceCell::new(),
        };
        for location in base.locations.iter() {
            let matches =
                expression.as_ref().is_some_and(|parsed| parsed.matches(&location.name, &location.attributes));
            let admitted =
                if matches { policy.admit(base, location) } else { Err("does not match the expression".into()) };
            match admitted {
                Ok(candidate) => policy.candidates.push(candidate),
                Err(reason) => policy.excluded.push(Excluded { id: location.id, reason, matches_expression: matches }),
            }
        }
        policy
    }

    /// The error is why the rule may not use the location.
    fn admit(&mut self, base: &Base, location: &Location) -> Result<Candidate, String> {
        let exclusions = [
            (location.is_draining(), "is being drained"),
            (location.is_lost(), "is lost"),
            (location.transient, "is transient"),
            (base.locations.is_written_off(location.id), "has been out of reach for too long"),
        ];
        if let Some((_, reason)) = exclusions.into_iter().find(|(applies, _)| *applies) {
            return Err(reason.into());
        }
        let rule = &self.rule;
        let attribute = |key: &String| match location.attributes.get(key) {
            None if !key.is_empty() => Err(format!("has no attribute {key}")),
            value => Ok(value),
        };
        let mut weight = 1.0;
        if let Some(text) = attribute(&rule.weight)? {
            let Some(number) = number(text).filter(|weight| *weight >= 0.0) else {
                let reason =
                    format!("has the weight {}={}, which is not a number of 0 or more", rule.weight, quoted(text));
                self.bad_weight = Some(Fault::invalid(format!("location {} {reason}", location.name)));
                return Err(reason);
            };
            weight = number;
        }
        Ok(Candidate {
            id: location.id,
            weight,
            spread: attribute(&rule.spread)?.cloned(),
            store: location.store_id.clone(),
            is_preferred: rule.prefer == location.name,
            is_out_of_reach: location.is_paused() || base.locations.is_offline(location.id),
            is_failing: base.locations.last_failure(location.id).is_some(),
            room: base.room(location),
            quota: base.accounts.quota(&rule.account, location.id),
        })
    }

    pub fn copies(&self) -> usize {
        self.rule.copies as usize
    }

    /// The datasets under its name, in the order of their ids.
    pub fn datasets(&self, catalog: &Catalog) -> &[CollectionId] {
        self.datasets.get_or_init(|| catalog.collections().datasets_under(&self.rule.name))
    }

    pub fn candidate(&self, id: LocationId) -> Option<&Candidate> {
        let position = self.candidates.binary_search_by_key(&id, |candidate| candidate.id).ok()?;
        Some(&self.candidates[position])
    }

    /// Why `candidate` cannot be a further copy beside those `taken`.
    pub fn clash(&self, candidate: &Candidate, taken: &[LocationId]) -> Option<&'static str> {
        for other in taken.iter().filter_map(|id| self.candidate(*id)) {
            if other.id == candidate.id {
                return Some("has a copy already");
            }
            if other.store == candidate.store {
                return Some("shares its store with another copy");
            }
            if other.spread.is_some() && other.spread == candidate.spread {
                return Some("is no different in the spread attribute");
            }
        }
        None
    }

    fn headroom(&self, totals: &Totals, candidate: &Candidate, footprint: &Footprint, booked: Booked) -> Headroom {
        if footprint.in_grace {
            let at_location = candidate.room.left(totals).saturating_sub(booked.arriving_bytes);
            return Headroom { under_quota: u64::MAX, at_location };
        }
        let at_location = candidate.room.left_without_grace(totals).saturating_sub(booked.arriving_bytes);
        Headroom { under_quota: self.quota_left(totals, candidate, booked), at_location }
    }

    pub fn quota_left(&self, totals: &Totals, candidate: &Candidate, booked: Booked) -> u64 {
        candidate.quota.map_or(u64::MAX, |quota| {
            let used = i128::from(totals.usage_at(self.lock.account, candidate.id)) + booked.locked_bytes;
            u64::try_from(i128::from(quota) - used).unwrap_or(0)
        })
    }

    pub fn fits(&self, totals: &Totals, candidate: &Candidate, footprint: &Footprint, booked: Booked) -> bool {
        let headroom = self.headroom(totals, candidate, footprint, booked);
        footprint.bytes <= headroom.under_quota && footprint.missing_at(candidate.id) <= headroom.at_location
    }

    /// Why a candidate was not among those `taken` for `footprint`.
    pub fn why_not(
        &self,
        totals: &Totals,
        candidate: &Candidate,
        footprint: &Footprint,
        booked: Booked,
        taken: &[LocationId],
    ) -> String {
        let Headroom { under_quota, at_location } = self.headroom(totals, candidate, footprint, booked);
        let missing = footprint.missing_at(candidate.id);
        if let Some(clash) = self.clash(candidate, taken) {
            clash.into()
        } else if footprint.bytes > under_quota {
            let account = &self.rule.account;
            format!("has {} left of the quota of {account}, and needs {}", Size(under_quota), Size(footprint.bytes))
        } else if missing > at_location {
            format!("has room for {}, and needs {}", Size(at_location), Size(missing))
        } else if candidate.is_out_of_reach {
            "is paused or does not answer".into()
        } else if taken.iter().all(|other| footprint.affinity(candidate.id) < footprint.affinity(*other)) {
            "holds less of the data".into()
        } else if candidate.weight == 0.0 {
            "has the weight 0".into()
        } else {
            "lost the random draw".into()
        }
    }

    /// Adds the best of the candidates that are usable to `taken`, until the rule has its copies.
    pub fn choose(
        &self,
        footprint: &Footprint,
        taken: &mut Vec<LocationId>,
        is_usable: impl Fn(&Candidate) -> bool,
        rng: &mut impl Rng,
    ) {
        if taken.len() >= self.copies() {
            return;
        }
        let mut ranked: Vec<_> = self.candidates.iter().filter(|candidate| is_usable(candidate)).collect();
        ranked.sort_by_cached_key(|candidate| {
            // The smallest of these exponential draws wins in proportion to its weight.
            let draw = -(1.0 - rng.random::<f64>()).ln() / candidate.weight.max(1e-300);
            let affinity = footprint.affinity(candidate.id);
            Rank {
                is_not_preferred: !candidate.is_preferred,
                is_out_of_reach: candidate.is_out_of_reach,
                bytes_present: Reverse(affinity.present),
                bytes_complete: Reverse(affinity.complete),
                is_failing: candidate.is_failing,
                // Whoever gives weights wants them followed.
                bytes_alike: Reverse(if self.rule.weight.is_empty() { affinity.alike } else { 0 }),
                draw: draw.abs().to_bits(),
            }
        });
        self.take_in_order(ranked.into_iter(), taken);
    }

    pub fn take_in_order<'a>(&self, candidates: impl Iterator<Item = &'a Candidate>, taken: &mut Vec<LocationId>) {
        for candidate in candidates {
            if taken.len() >= self.copies() {
                break;
            }
            if self.clash(candidate, taken).is_none() {
                taken.push(candidate.id);
            }
        }
    }

    /// Says why only the locations `taken` were found, with a reason for each other one.
    pub fn shortfall(
        &self,
        locations: &Locations,
        taken: &[LocationId],
        why_not: impl Fn(&Candidate) -> String,
    ) -> String {
        if self.candidates.is_empty() && !self.excluded.iter().any(|excluded| excluded.matches_expression) {
            return format!("the expression {} matches no location", quoted(&self.rule.expression));
        }
        let passed_over = self.candidates.iter().filter(|candidate| !taken.contains(&candidate.id));
        let passed_over =
            passed_over.map(|other| Excluded { id: other.id, reason: why_not(other), matches_expression: true });
        let mut others: Vec<_> = passed_over.chain(self.excluded.iter().cloned()).collect();
        others.sort_by_key(|other| !other.matches_expression);

        let mut text = format!("only {} of the {} locations needed can be found", taken.len(), self.rule.copies);
        for id in taken.iter().take(SHOWN) {
            text += &format!("; {} will do", locations.name_of(*id));
        }
        for other in others.iter().take(SHOWN) {
            text += &format!("; {} {}", locations.name_of(other.id), other.reason);
        }
        if others.len() > SHOWN {
            text += &format!("; and {} more", others.len() - SHOWN);
        }
        text
    }
}
