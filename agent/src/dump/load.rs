//! A load's task: one batch's contents are uploaded as a put's are, and its names go to the leader once all of it has
//! proved whole.

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::{Coordinators, Dialer, call};
use drover_proto::{
    Context, Fault, Result, limits,
    v1::{fleet_client::FleetClient, *},
};
use prost::Message;

use super::{
    Roots,
    gather::GROUP_BYTES,
    manifest::JOB_FILE,
    read::{BatchReader, SampleCheck, file_with_content, is_damage},
    upload::Upload,
};
use crate::{leader::until_answered, meter::Progress};

pub struct Loader {
    roots: Roots,
    coordinators: Coordinators,
    dialer: Dialer,
}

/// Small files that wait in memory to be uploaded together.
#[derive(Default)]
struct SmallFiles {
    specs: Vec<FileSpec>,
    contents: Vec<Bytes>,
    bytes: u64,
}

impl SmallFiles {
    /// Adds the file whose content `batch` is at.
    async fn add(&mut self, spec: FileSpec, batch: &mut BatchReader) -> Result<()> {
        let mut content = Vec::with_capacity(spec.size as usize);
        while let Some(chunk) = batch.next_chunk().await? {
            content.extend_from_slice(&chunk);
        }
        self.bytes += spec.size;
        self.specs.push(spec);
        self.contents.push(content.into());
        Ok(())
    }
}

impl Loader {
    pub(crate) fn new(roots: Roots, coordinators: Coordinators, dialer: Dialer) -> Self {
        Self { roots, coordinators, dialer }
    }

    pub async fn load(&self, request: LoadRequest, progress: Progress) -> Result<LoadResult> {
        let mut result = LoadResult::default();
        match self.load_batch(request, &mut result, progress).await {
            Ok(()) => {
                crash_point("load.uploaded");
                Ok(result)
            }
            Err(fault) if is_damage(&fault) => Ok(LoadResult { entries: Vec::new(), damage: fault.message, ..result }),
            Err(fault) => Err(fault),
        }
    }

    async fn load_batch(&self, request: LoadRequest, result: &mut LoadResult, progress: Progress) -> Result<()> {
        let LoadRequest { order, root, job, part, range } = request;
        let root = self.roots.open(root, &job)?;
        let range = range.unwrap_or_default();
        // Without it the root is away, which is no damage.
        root.size(JOB_FILE).await.map_err(|fault| Fault::unavailable(fault.message))?;
        let mut batch = BatchReader::open(&root, part.unwrap_or_default(), SampleCheck::Skip, progress).await?;
        let mut small = SmallFiles::default();
        let mut entry_bytes = 0;
        while let Some(entry) = batch.next_entry().await? {
            if !range.contains(&entry.name) {
                continue;
            }
            entry_bytes += entry.encoded_len();
            if result.entries.len() == limits::BATCH_ITEMS || entry_bytes > limits::MESSAGE_BYTES / 2 {
                return Err(batch.damage("it has more names than a batch can"));
            }
            if let Some(file) = file_with_content(&entry) {
                let spec = FileSpec { name: entry.name.clone(), ..file.clone() };
                if spec.size > GROUP_BYTES {
                    self.upload_large(order, spec, &mut batch, result).await?;
                } else {
                    small.add(spec, &mut batch).await?;
                }
            }
            result.entries.push(entry);
            if small.bytes >= GROUP_BYTES {
                self.upload_small(order, std::mem::take(&mut small), result).await?;
            }
        }
        self.upload_small(order, small, result).await
    }

    /// Asks the leader where to upload those of the files whose contents the cluster needs.
    async fn plan(&self, order: Option<Order>, files: Vec<FileSpec>) -> Result<Vec<Source>> {
        let request = PlanLoadRequest { order, files };
        match until_answered(|| call!(self.coordinators, FleetClient, plan_load, request.clone())).await {
            Ok(plan) => Ok(plan.targets),
            Err(fault) => Err(Fault::unavailable(fault.message)).about("no place to load to"),
        }
    }

    async fn upload_small(&self, order: Option<Order>, files: SmallFiles, result: &mut LoadResult) -> Result<()> {
        for target in self.plan(order, files.specs).await? {
            let (mut upload, wanted) = Upload::open(&self.dialer, &target).await?;
            for Want { index, offset } in wanted {
                let position = target.indexes.get(index as usize);
                let Some(content) = position.and_then(|position| files.contents.get(*position as usize)) else {
                    return Err(Fault::internal("an upload wants an item that it does not have"));
                };
                upload.send(index, content.slice(content.len().min(offset as usize)..)).await?;
            }
            result.receipts.push(upload.close().await?);
        }
        Ok(())
    }

    async fn upload_large(
        &self,
        order: Option<Order>,
        file: FileSpec,
        batch: &mut BatchReader,
        result: &mut LoadResult,
    ) -> Result<()> {
        let Some(target) = self.plan(order, vec![file]).await?.pop() else { return Ok(()) };
        result.tickets.push(target.ticket.clone());
        let (mut upload, wanted) = Upload::open(&self.dialer, &target).await?;
        let mut to_skip = wanted.first().map_or(u64::MAX, |want| want.offset);
        while let Some(chunk) = batch.next_chunk().await? {
            let skipped = to_skip.min(chunk.len() as u64);
            to_skip -= skipped;
            if skipped < chunk.len() as u64 {
                upload.send(0, chunk.slice(skipped as usize..)).await?;
            }
        }
        result.receipts.push(upload.close().await?);
        Ok(())
    }
}
