//! Downloads batches of files: locates them, pulls them, and tries again where that may help.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use drover_background::Backoff;
use drover_net::{Pulled, Sink, blocking};
use drover_proto::{Fault, Result, v1::*};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::{existing::settle_all, file::Outcome, output::Context, target::Target, writer::Writer};
use crate::{
    batches::{Batcher, InFlight, attribute_bytes},
    client::Client,
    options::GetReport,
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
    pub fn new(client: &Client, context: &Context, view: Bytes) -> Arc<Self> {
        Arc::new(Self {
            client: client.clone(),
            context: context.clone(),
            from: context.options.from.clone().unwrap_or_default(),
            view,
            stalled_since: Mutex::new(None),
            striping: Semaphore::new(STRIPED_FILES_AT_ONCE),
        })
    }

    /// Gets files in as many batches as they need.
    pub async fn get_all(self: &Arc<Self>, targets: Vec<Target>, report: &mut GetReport) -> Result<()> {
        let mut batches = Batches::new(self.clone());
        for target in targets {
            if let Some(batch) = batches.add(target) {
                batches.start(batch, report).await?;
            }
        }
        batches.finish(report).await
    }

    /// Pulls until every file is in place, or has failed at every source for a reason that waiting will not cure.
    pub async fn get_batch(self: Arc<Self>, targets: Vec<Target>) -> Result<GetReport> {
        let mut context = self.context.clone();
        let mut report = GetReport::default();
        let settle = move || settle_all(&mut context, targets, &mut report).map(|rest| (rest, report));
        let (mut targets, mut report) = blocking(settle).await?;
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
                    Outcome::InPlace { size } => self.context.note_in_place(target, size, &mut report),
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

/// The batch that is being gathered, and those that are running.
pub struct Batches {
    job: Arc<Job>,
    batcher: Batcher<Target>,
    running: InFlight<GetReport>,
}

impl Batches {
    pub fn new(job: Arc<Job>) -> Self {
        Self { job, batcher: Batcher::new(), running: InFlight::new() }
    }

    /// Returns a batch if one is ready to start.
    pub fn add(&mut self, target: Target) -> Option<Vec<Target>> {
        let bytes = target.size + attribute_bytes(&target.attributes);
        self.batcher.push(target, bytes)
    }

    pub async fn start(&mut self, batch: Vec<Target>, report: &mut GetReport) -> Result<()> {
        if let Some(finished) = self.running.start(self.job.clone().get_batch(batch)).await? {
            report.add(finished);
        }
        Ok(())
    }

    /// Starts what is left, and waits for all of it.
    pub async fn finish(mut self, report: &mut GetReport) -> Result<()> {
        if let Some(batch) = self.batcher.flush() {
            self.start(batch, report).await?;
        }
        while let Some(finished) = self.running.next().await? {
            report.add(finished);
        }
        Ok(())
    }
}
