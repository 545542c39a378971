//! Which coordinators the cluster has, and which of them are running.
//!
//! Each writes its own two keys in etcd: one that stays until the operator removes it, and one under a lease. Renewing
//! a lease writes nothing. The keys begin with a byte that puts them past the end of the scan for records, so they are
//! in no export, and a coordinator that keeps no roster can share the prefix.

use std::{sync::Arc, time::Duration};

use drover_background::Backoff;
use drover_proto::{Fault, Result, units::Time};
use drover_text::{quoted, suggestion};
use prost::Message;
use tokio_util::sync::CancellationToken;

use crate::metadata::{Change, Metadata, lease::Lease};

const ALL: &[u8] = b"\xffcoordinators/";
const KNOWN: &[u8] = b"\xffcoordinators/known/";
const RUNNING: &[u8] = b"\xffcoordinators/running/";
/// How long a coordinator that is stopping tries to say so.
const FAREWELL_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, PartialEq, Message)]
struct Known {
    #[prost(message, optional, tag = "1")]
    stopped: Option<Time>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attendance {
    Running,
    /// It was told to stop, at this time.
    Stopped(Time),
    /// It has died, is frozen, or cannot reach etcd.
    Missing,
}

pub struct Entry {
    pub address: String,
    pub attendance: Attendance,
}

#[derive(Clone)]
pub struct Roster(pub Arc<dyn Metadata>);

fn key(kind: &[u8], address: &str) -> Vec<u8> {
    [kind, address.as_bytes()].concat()
}

impl Roster {
    pub async fn read(&self) -> Result<Vec<Entry>> {
        let pairs = self.0.scan(ALL).await?;
        let mut entries = Vec::new();
        for (stored_key, value) in &pairs {
            let Some(address) = stored_key.strip_prefix(KNOWN) else { continue };
            let address = String::from_utf8_lossy(address).into_owned();
            let running_key = key(RUNNING, &address);
            let attendance = if pairs.iter().any(|(other, _)| *other == running_key) {
                Attendance::Running
            } else {
                Known::decode(&**value)?.stopped.map_or(Attendance::Missing, Attendance::Stopped)
            };
            entries.push(Entry { address, attendance });
        }
        Ok(entries)
    }

    /// Forgets a coordinator that is not running. If it starts again, it is listed again.
    pub async fn remove(&self, address: &str) -> Result<()> {
        let entries = self.read().await?;
        if !entries.iter().any(|entry| entry.address == address) {
            let nearest = suggestion(address, entries.iter().map(|entry| &*entry.address));
            return Err(Fault::not_found(format!("there is no coordinator {}{nearest}", quoted(address))));
        }
        let running_key = key(RUNNING, address);
        if !self.0.commit(&[(&running_key, None)], &[Change::delete(key(KNOWN, address))]).await? {
            return Err(Fault::refused(format!("coordinator {address} is running; stop it first")));
        }
        Ok(())
    }

    /// Shows the coordinator at `address` as running until it is `ending`. Returns its last hold on the leased key.
    pub async fn attend(&self, address: &str, lifetime: Duration, ending: &CancellationToken) -> Option<Lease> {
        let mut held = None;
        let stay = async {
            let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
            loop {
                let Err(fault) = self.sign_in(address, lifetime, &mut held).await;
                tracing::debug!("not on the roster of coordinators: {fault}");
                backoff.pause().await;
            }
        };
        ending.run_until_cancelled(stay).await;
        held
    }

    /// Shows the coordinator at `address` as stopped on purpose.
    pub async fn sign_out(&self, address: &str, held: Option<Lease>) {
        let farewell = async {
            if let Err(fault) = self.write(address, Known { stopped: Some(Time::now()) }).await {
                tracing::warn!("status will show this coordinator as missing, and not as stopped: {fault}");
            }
            if let Some(lease) = held {
                lease.release().await;
            }
        };
        let _ = tokio::time::timeout(FAREWELL_TIME, farewell).await;
    }

    /// Takes the leased key, and keeps it until that fails.
    async fn sign_in(
        &self,
        address: &str,
        lifetime: Duration,
        held: &mut Option<Lease>,
    ) -> Result<std::convert::Infallible> {
        let running_key = key(RUNNING, address);
        let lease = loop {
            match Lease::acquire_key(self.0.clone(), &running_key, address, lifetime).await? {
                Some(lease) => break held.insert(lease),
                // The lease of this coordinator's last run has yet to end.
                None => self.0.wait_until_absent(&running_key).await,
            }
        };
        self.write(address, Known { stopped: None }).await?;
        Err(lease.keep().await)
    }

    async fn write(&self, address: &str, known: Known) -> Result<()> {
        self.0.commit(&[], &[Change::put(key(KNOWN, address), known.encode_to_vec())]).await.map(drop)
    }
}
