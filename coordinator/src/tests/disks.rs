//! What the simulated agents really hold, and how they carry out an order. Each has one location, of its own name.

use std::collections::BTreeSet;

use drover_proto::v1::{copy_verdict::Kind, report_request::Outcome, *};
use drover_trust::TicketKey;

use crate::scheduler::Request;

#[derive(Default)]
pub struct Disks {
    /// The ids of the replicas that exist, and of those among them that have rotted.
    pub held: BTreeSet<u64>,
    pub rotten: BTreeSet<u64>,
    /// Agents that nobody can reach.
    pub silent: BTreeSet<String>,
    /// Agents at which every write fails.
    pub failing: BTreeSet<String>,
    /// As on a real agent, a replica that has been deleted is never made again.
    tombstones: BTreeSet<u64>,
}

fn verdict(agent: &str, id: u64, kind: Kind) -> CopyVerdict {
    CopyVerdict { id, kind: kind.into(), message: format!("{kind:?} at {agent}") }
}

impl Disks {
    pub fn is_good(&self, id: u64) -> bool {
        self.held.contains(&id) && !self.rotten.contains(&id)
    }

    fn write(&mut self, id: u64) -> bool {
        if self.tombstones.contains(&id) {
            return false;
        }
        self.held.insert(id);
        self.rotten.remove(&id);
        true
    }

    /// Takes the bytes of an upload, and returns whether all are stored.
    pub fn upload(&mut self, target: &Source) -> bool {
        TicketKey::peek(&target.ticket).unwrap().copies.iter().all(|copy| self.write(copy.id))
    }

    pub fn carry_out(&mut self, agent: &str, request: &Request) -> Outcome {
        let mut result = CopiesResult::default();
        match request {
            Request::Dedup(request) => {
                for (index, copy) in (0..).zip(&request.copies) {
                    let has_source = self.is_good(copy.id) || self.find_source(request, index, &mut result.suspicions);
                    if !has_source && !self.failing.contains(agent) {
                        result.verdicts.push(verdict(agent, copy.id, Kind::NoSource));
                    } else if self.failing.contains(agent) || !self.write(copy.id) {
                        result.verdicts.push(verdict(agent, copy.id, Kind::Failed));
                    }
                }
            }
            Request::Collect(request) => {
                for copy in &request.copies {
                    self.held.remove(&copy.id);
                    self.tombstones.insert(copy.id);
                }
            }
            Request::Scrub(request) => {
                let bad = request.copies.iter().filter(|copy| !self.is_good(copy.id));
                result.verdicts.extend(bad.map(|copy| verdict(agent, copy.id, Kind::Corrupt)));
            }
            Request::Snapshot(_) | Request::Step(_) | Request::Prune(_) => unreachable!("there are no volumes"),
            Request::Dump(_) | Request::Load(_) => unreachable!("there are no dumps"),
        }
        Outcome::Copies(result)
    }

    /// Tries the sources of one of a request's copies in their order, and suspects each that is bad.
    fn find_source(&self, request: &DedupRequest, index: u32, suspicions: &mut Vec<Suspicion>) -> bool {
        for source in request.sources.iter().filter(|source| !self.silent.contains(&source.location)) {
            let Some(position) = source.indexes.iter().position(|other| *other == index) else { continue };
            if self.is_good(TicketKey::peek(&source.ticket).unwrap().copies[position].id) {
                return true;
            }
            suspicions.push(Suspicion { id: request.copies[index as usize].id, location: source.location.clone() });
        }
        false
    }
}
