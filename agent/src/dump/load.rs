//! A load's task: one batch's contents are uploaded as a put's are, and its names go to the leader once all of it has
//! proved whole.

use bytes::{Bytes, BytesMut};
use drover_blocks::{BLOCK_BYTES, Block, Compression, Encoder};
use drover_crashpoint::crash_point;
use drover_net::{Coordinators, Dialer, Push, blocking, call};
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
};
use crate::{leader::until_answered, meter::Progress};

pub struct Loader {
    roots: Roots,
    coordinators: Coordinators,
    dialer: Dialer,
}

/// A location's failure, which must not be taken for damage to the dump.
fn failed_at(target: &Source) -> impl Fn(Fault) -> Fault {
    move |fault| Fault::unavailable(format!("location {}: {fault}", target.location))
}

/// Returns the receipt, if every item is stored.
async fn finish(mut push: Push) -> Result<Bytes> {
    let mut stored = push.finish().await?;
    match stored.problems.pop() {
        Some(problem) => Err(problem.into()),
        None => Ok(stored.receipt),
    }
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

    /// Also returns what the location wants. A load proves nothing, so that is every item.
    async fn open(&self, target: &Source) -> Result<(Push, Vec<Want>)> {
        let mut push = Push::open(&self.dialer, target).await?;
        push.offer().await?;
        let wanted = push.prove(Vec::new()).await?;
        Ok((push, wanted))
    }

    async fn upload_small(&self, order: Option<Order>, files: SmallFiles, result: &mut LoadResult) -> Result<()> {
        for target in self.plan(order, files.specs).await? {
            let with_content = |want: Want| {
                let position = *target.indexes.get(want.index as usize)?;
                Some((want, files.contents.get(position as usize)?.clone()))
            };
            let upload = async {
                let (mut push, wanted) = self.open(&target).await?;
                push.send_contents(wanted.into_iter().filter_map(with_content).collect()).await?;
                finish(push).await
            };
            result.receipts.push(upload.await.map_err(failed_at(&target))?);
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
        let (mut push, wanted) = self.open(&target).await.map_err(failed_at(&target))?;
        if let Some(want) = wanted.first() {
            let compression = if push.should_compress() { Compression::IfShorter } else { Compression::Off };
            let mut encoder = Encoder::new(want.index, compression, want.signature.as_ref());
            let mut unsent = BytesMut::new();
            let mut offset = 0;
            while let Some(block) = next_block(batch, &mut unsent).await? {
                offset += block.length() as u64;
                if offset > want.offset {
                    let pieces;
                    (pieces, encoder) = blocking(move || (encoder.add(block), encoder)).await;
                    push.send(pieces).await.map_err(failed_at(&target))?;
                }
            }
            push.send(blocking(|| encoder.finish()).await).await.map_err(failed_at(&target))?;
        }
        result.receipts.push(finish(push).await.map_err(failed_at(&target))?);
        Ok(())
    }
}

/// The next block of the content that `batch` is at. `unsent` keeps what a chunk has beyond it.
async fn next_block(batch: &mut BatchReader, unsent: &mut BytesMut) -> Result<Option<Block>> {
    while unsent.len() < BLOCK_BYTES
        && let Some(chunk) = batch.next_chunk().await?
    {
        unsent.extend_from_slice(&chunk);
    }
    let block = unsent.split_to(unsent.len().min(BLOCK_BYTES));
    Ok((!block.is_empty()).then(|| Block::new(block.freeze())))
}
