//! Downloads batches of files: locates them, pulls them, and tries again where that may help.

use std::{
    collections::{BTreeMap, HashSet},
    path::Path,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use drover_background::Backoff;
use drover_net::{Pulled, Sink};
use drover_proto::{Fault, Result, v1::*};
use drover_text::Escaped;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::{
    file::{Outcome, Target},
    output::Output,
    writer::{Context, Writer},
};
use crate::{
    client::Client,
    options::{GetOptions, GetReport},
    ranges::{Lookup, Stripes},
};

/// A file of this size is fetched in stripes. A smaller one is over before several connections would gain anything.
const LEAST_STRIPED_BYTES: u64 = 64 << 20;
/// Each has several stripes in memory. The other files of a tree come in one stream each meanwhile.
const STRIPED_FILES_AT_ONCE: usize = 2;
/// How often a file is looked up when every source lacks it, as after it has moved.
const LOOKUPS: usize = 3;

/// What all batches of one get share.
pub struct Job {
    client: Client,
    context: Context,
    /// The location to read from, or empty for any.
    from: String,
    /// Empty for the live versions.
    view: Bytes,
    /// Since when no batch has received anything. It is shared so that dead sources are waited for only once.
    stalled_since: Mutex<Option<Instant>>,
    striping: Semaphore,
}

impl Job {
    /// Errors name `dir` as the place that is written to.
    pub fn new(client: &Client, output: Output, dir: &Path, options: &GetOptions, view: Bytes) -> Arc<Self> {
        Arc::new(Self {
            client: client.clone(),
            context: Context { output, shown_dir: Escaped::path(dir).to_string(), progress: options.progress.clone() },
            from: options.from.clone().unwrap_or_default(),
            view,
            stalled_since: Mutex::new(None),
            striping: Semaphore::new(STRIPED_FILES_AT_ONCE),
        })
    }

    /// Gets the only file of a get. If that file fails, so does the get.
    pub async fn get_single_file(self: Arc<Self>, target: Target, size: u64) -> Result<GetReport> {
        self.context.progress.add_total(size);
        let name = target.name.clone();
        let mut report = self.get_batch(vec![target]).await?;
        match report.skipped.pop() {
            Some(skipped) => Err(skipped.why.about(name)),
            None => Ok(report),
        }
    }

    /// Pulls until every file is in place, or has failed at every source for a reason that waiting will not cure.
    pub async fn get_batch(self: Arc<Self>, mut targets: Vec<Target>) -> Result<GetReport> {
        let mut report = GetReport::default();
        let mut backoff = Backoff::default();
        let mut round = 0;
        while !targets.is_empty() {
            round += 1;
            let names = targets.iter().map(|target| target.name.to_wire()).collect();
            let located =
                self.client.locate(LocateRequest { names, from: self.from.clone(), view: self.view.clone() }).await?;
            let mut writer = Writer::start(self.context.clone(), targets, &located, round == 1).await?;
            if round == 1 {
                report.bytes_received += self.fetch_in_stripes(&located, &mut writer).await?;
            }
            let pulled = drover_net::pull(&self.client.dialer, &located.sources, &mut writer).await?;
            report.bytes_received += pulled.bytes;
            self.report_suspects(&located, &pulled).await;
            if let Some((_, location, fault)) = pulled.failures.last() {
                self.client.coordinators.outage().note(fault.clone().about(format_args!("location {location}")));
            }

            let has_patience = self.has_patience_after(&pulled);
            let transient_failures = pulled.failures.iter().filter(|(_, _, fault)| fault.is_transient());
            let failed_transiently: HashSet<usize> = transient_failures.map(|(index, _, _)| *index).collect();
            let causes = pulled.causes(located.files.len());
            targets = Vec::new();
            for (index, (target, outcome)) in writer.finish().await.into_iter().enumerate() {
                let may_retry = if failed_transiently.contains(&index) { has_patience } else { round < LOOKUPS };
                match outcome {
                    Outcome::InPlace { size } => {
                        report.files += 1;
                        report.bytes += size;
                    }
                    Outcome::Failed(why) => report.skip(&target.name, why),
                    Outcome::NotReceived if may_retry => targets.push(target),
                    Outcome::NotReceived => {
                        let why = Fault::unavailable(format!("no copy could be read ({})", causes[index]));
                        report.skip(&target.name, why);
                    }
                }
            }
            if !targets.is_empty() {
                backoff.pause().await;
            }
        }
        Ok(report)
    }

    /// Fetches a batch of one very large file from several connections and copies at once, for as long as that goes
    /// well. Returns the bytes that crossed the network. What it leaves is pulled like any other file.
    async fn fetch_in_stripes(&self, located: &LocateResponse, writer: &mut Writer) -> Result<u64> {
        let ([spec], Some(offset), None) = (&located.files[..], writer.wants(0), writer.signature(0)) else {
            return Ok(0);
        };
        let sources: Vec<_> = located.sources.iter().filter(|source| source.is_nearest_disk).cloned().collect();
        if spec.size < LEAST_STRIPED_BYTES || sources.is_empty() {
            return Ok(0);
        }
        let Ok(_turn) = self.striping.try_acquire() else { return Ok(0) };
        let lookup = Lookup { name: spec.name.clone(), from: self.from.clone(), view: self.view.clone() };
        let stripes = Stripes::new(&self.client, spec, sources, lookup, Duration::ZERO)?;
        let mut fetched = stripes.read(offset..spec.size);
        while let Some(Ok(stripe)) = fetched.next().await
            && writer.take_blocks(0, stripe.blocks).await?
            && writer.wants(0).is_some()
        {}
        Ok(stripes.bytes_received())
    }

    /// Notes whether a pull made progress, and says whether its failed sources are still worth waiting for.
    fn has_patience_after(&self, pulled: &Pulled) -> bool {
        let mut stalled_since = self.stalled_since.lock();
        // Bytes that came from a bad copy are no progress.
        if pulled.bytes > 0 && pulled.suspects().next().is_none() {
            *stalled_since = None;
        }
        if pulled.failures.is_empty() {
            return false;
        }
        stalled_since.get_or_insert_with(Instant::now).elapsed() < self.client.patience
    }

    /// Asks the coordinator to verify the copies that failed, so that bad ones are replaced.
    async fn report_suspects(&self, located: &LocateResponse, pulled: &Pulled) {
        let mut by_location = BTreeMap::<_, Vec<_>>::new();
        for (index, location) in pulled.suspects() {
            by_location.entry(location).or_default().push(located.files[index].name.clone());
        }
        for (location, names) in by_location {
            // The get does not depend on the answer.
            let _ = self.client.suspect_copies(SuspectCopiesRequest { location: location.into(), names }).await;
        }
    }
}
