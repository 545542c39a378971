//! Kills, freezes and cuts off every kind of process, fills, breaks and unmounts disks, flips stored bits and spoils
//! S3's answers, up to three at once.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use rustix::{io::Errno, process::Signal};

use super::site::Site;
use crate::{
    Cluster,
    faulty_disk::Operation,
    process::Process,
    proxy::{Link, Proxy},
    trees,
};

const MOST_FAULTS_AT_ONCE: usize = 3;

/// A process, and the links that join it to the others.
struct Party {
    process: Process,
    links: Vec<Proxy>,
}

impl Party {
    fn set_links(&self, state: Link) {
        for link in &self.links {
            link.set(state);
        }
    }
}

/// A fault that has been inflicted and not yet undone.
#[derive(Clone, Copy, PartialEq)]
struct ActiveFault {
    fault: Fault,
    ends: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill(usize),
    Freeze(usize),
    Partition(usize),
    Fill(usize),
    /// Always at a3. No put lands there and every file has a rule of two copies, so no last copy is hit.
    Flip(u32),
    /// A third of these operations on the contents at a2 fail. The number seeds which.
    FailOperation(Operation, u64),
    SpoilS3(u64),
    /// The disk inside a source goes away.
    Unmount,
}

impl Fault {
    fn kind(self) -> &'static str {
        match self {
            Self::Kill(_) => "kills",
            Self::Freeze(_) => "freezes",
            Self::Partition(_) => "partitions",
            Self::Fill(_) => "full disks",
            Self::Flip(_) => "bit flips",
            Self::FailOperation(..) => "failing disks",
            Self::SpoilS3(_) => "S3 faults",
            Self::Unmount => "unmounts",
        }
    }
}

pub struct Nemesis<'a> {
    /// Three each of coordinators, agents and etcd members.
    parties: Vec<Party>,
    site: &'a Site,
}

fn addresses(links: &[Proxy], scheme: &str) -> Vec<String> {
    links.iter().map(|link| format!("{scheme}{}", link.address)).collect()
}

impl<'a> Nemesis<'a> {
    /// Restarts the cluster's processes behind proxies, and takes them from it.
    pub fn take_over(cluster: &mut Cluster, site: &'a Site) -> Self {
        let mut links = Vec::new();
        let members = cluster.etcd.as_ref().unwrap().urls.clone();
        for number in 0..cluster.coordinators.len() {
            let own: Vec<_> = members.iter().map(|url| Proxy::start(url.trim_start_matches("http://"))).collect();
            cluster.restart_coordinator(number, &addresses(&own, "http://"));
            links.push(own);
        }
        for name in ["a1", "a2", "a3"] {
            let mut own: Vec<_> = cluster.addresses.iter().map(|address| Proxy::start(address)).collect();
            let leaders = addresses(&own, "").join(",");
            let inbound = Proxy::start(&cluster.agent_address(name));
            cluster.restart_agent(name, &format!("--advertise {} --coordinator {leaders}", inbound.address));
            own.push(inbound);
            links.push(own);
        }
        let etcd = cluster.etcd.as_mut().unwrap();
        links.extend(etcd.peer_links.drain(..).map(|link| vec![link]));
        let processes = cluster
            .coordinators
            .drain(..)
            .chain(std::mem::take(&mut cluster.agents).into_values())
            .chain(etcd.members.drain(..));
        let parties = processes.zip(links).map(|(process, links)| Party { process, links }).collect();
        Self { parties, site }
    }

    /// Returns with every fault undone but the flipped bits, and says how many of each kind there were.
    pub fn run(&mut self, rng: &mut StdRng, faults: usize) -> BTreeMap<&'static str, usize> {
        let mut counts = BTreeMap::new();
        let mut active: Vec<ActiveFault> = Vec::new();
        for _ in 0..faults {
            let fault = self.choose_fault(rng);
            let pause = Duration::from_millis(rng.random_range(300..1500));
            let duration = Duration::from_millis(rng.random_range(100..6000));
            std::thread::sleep(pause);

            let now = Instant::now();
            let crowded_out = if active.len() == MOST_FAULTS_AT_ONCE { Some(active[0]) } else { None };
            let is_over = |other: &mut ActiveFault| {
                other.ends < now || Some(*other) == crowded_out || victim(other.fault) == victim(fault)
            };
            for over in active.extract_if(.., is_over) {
                self.undo(over.fault);
            }
            self.inflict(fault);
            *counts.entry(fault.kind()).or_default() += 1;
            active.push(ActiveFault { fault, ends: now + duration });
        }
        std::thread::sleep(Duration::from_secs(1));
        for remaining in active {
            self.undo(remaining.fault);
        }
        for Party { process, .. } in &mut self.parties {
            assert_eq!(process.ended(), None, "{} ended by itself", process.log.display());
            let log = fs::read_to_string(&process.log).unwrap();
            assert!(!log.contains("panicked at"), "{}", process.log.display());
        }
        counts
    }

    fn choose_fault(&self, rng: &mut StdRng) -> Fault {
        let party = rng.random_range(0..self.parties.len());
        let disk = rng.random_range(0..self.site.disks.len());
        let place = rng.random();
        let operation = *[Operation::Open, Operation::Read, Operation::Sync, Operation::Close].choose(rng).unwrap();
        let weighted = [
            (Fault::Kill(party), 6),
            (Fault::Freeze(party), 4),
            (Fault::Partition(party), 4),
            (Fault::Fill(disk), 2),
            (Fault::Flip(place), 3),
            (Fault::FailOperation(operation, place.into()), 5),
            (Fault::SpoilS3(place.into()), 3),
            (Fault::Unmount, 2),
        ];
        let (fault, _) = weighted.choose_weighted(rng, |(_, weight)| *weight).unwrap();
        *fault
    }

    fn inflict(&mut self, fault: Fault) {
        match fault {
            Fault::Kill(party) => self.parties[party].process.kill(),
            Fault::Freeze(party) => self.parties[party].process.signal(Signal::STOP),
            Fault::Partition(party) => self.parties[party].set_links(Link::Silent),
            Fault::Fill(disk) => {
                self.site.disks[disk].fill();
            }
            Fault::FailOperation(failing, seed) => {
                let mut rng = StdRng::seed_from_u64(seed);
                let cause = if failing == Operation::Close { Errno::DQUOT } else { Errno::IO };
                self.site.faulty.fail_when(move |operation, path| {
                    let is_content = path.ends_with("content") || path.ends_with("content.zst");
                    (operation == failing && is_content && rng.random_ratio(1, 3)).then_some(cause)
                });
            }
            Fault::SpoilS3(seed) => self.site.s3_proxy.misbehave(seed),
            Fault::Unmount => self.site.removable.unmount(),
            Fault::Flip(place) => self.flip_bits(place as usize),
        }
    }

    /// Flips one bit in every fourth content at a3. `place` chooses the first content and the offset.
    fn flip_bits(&self, place: usize) {
        let files = trees::contents(&self.site.disks[2].path);
        let first = place % files.len().clamp(1, 4);
        for (path, size) in files.iter().skip(first).step_by(4) {
            if *size == 0 {
                continue;
            }
            // It may have been collected since it was listed.
            let Ok(file) = fs::File::options().read(true).write(true).open(path) else { continue };
            let offset = place as u64 % size;
            let mut byte = [0];
            if file.read_exact_at(&mut byte, offset).is_ok() {
                let _ = file.write_all_at(&[byte[0] ^ 1], offset);
            }
        }
    }

    fn undo(&mut self, fault: Fault) {
        match fault {
            Fault::Kill(party) => self.parties[party].process.start(),
            Fault::Freeze(party) => self.parties[party].process.signal(Signal::CONT),
            Fault::Partition(party) => self.parties[party].set_links(Link::Open),
            Fault::Fill(disk) => fs::remove_file(self.site.disks[disk].path.join("filler")).unwrap(),
            Fault::Flip(_) => {}
            Fault::FailOperation(..) => self.site.faulty.mend(),
            Fault::SpoilS3(_) => self.site.s3_proxy.behave(),
            Fault::Unmount => self.site.removable.mount(),
        }
    }
}

/// Two faults with the same victim do not overlap.
fn victim(fault: Fault) -> Fault {
    match fault {
        Fault::Freeze(party) | Fault::Partition(party) => Fault::Kill(party),
        Fault::FailOperation(..) => Fault::FailOperation(Operation::Open, 0),
        Fault::SpoilS3(_) => Fault::SpoilS3(0),
        other => other,
    }
}
