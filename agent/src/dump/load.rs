//! A load's task: one batch's contents are uploaded as a put's are, and its names go to the leader once all of it has
//! proved whole.

use bytes::Bytes;
use drover_net::{call, sized};
use drover_proto::{
    Context, Fault, Result,
    limits::{self, FRAME_BYTES},
    v1::{
        data_client::DataClient,
        dump_entry::Record,
        fleet_client::FleetClient,
        upload_request::{Open, Pieces, Proofs, Step},
        upload_response::Step as Answer,
        *,
    },
};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{
    read::{BatchReader, is_damage},
    write::GROUP_BYTES,
};
use crate::{Node, Progress, runner::until_answered};

/// One call of `Data.Upload`.
struct Upload {
    location: String,
    sender: mpsc::Sender<UploadRequest>,
    answers: tonic::Streaming<UploadResponse>,
    wanted: Vec<Want>,
    frame: Vec<Piece>,
    frame_bytes: usize,
}

impl Upload {
    async fn open(node: &Node, target: &Source) -> Result<Self> {
        let (sender, receiver) = mpsc::channel(2);
        for step in [Step::Open(Open { ticket: target.ticket.clone(), simple: false }), Step::Proofs(Proofs::default())]
        {
            let _ = sender.try_send(UploadRequest { step: Some(step) });
        }
        let mut data = sized!(DataClient::new(node.dialer.agent(&target.endpoint.clone().unwrap_or_default())?));
        let answers = data
            .upload(ReceiverStream::new(receiver))
            .await
            .map_err(|status| failed(&target.location, status.into()))?;
        let (location, answers) = (target.location.clone(), answers.into_inner());
        let mut upload = Self { location, sender, answers, wanted: Vec::new(), frame: Vec::new(), frame_bytes: 0 };
        loop {
            if let Answer::Wanted(wanted) = answer(&mut upload.answers, &upload.location).await? {
                return Ok(Self { wanted: wanted.items, ..upload });
            }
        }
    }

    async fn send(&mut self, index: u32, data: Bytes) -> Result<()> {
        self.frame_bytes += data.len();
        self.frame.push(Piece { index, data, problem: None });
        if self.frame_bytes >= FRAME_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<()> {
        self.frame_bytes = 0;
        let step = Some(Step::Pieces(Pieces { pieces: std::mem::take(&mut self.frame) }));
        tokio::select! {
            Ok(()) = self.sender.send(UploadRequest { step }) => Ok(()),
            early = answer(&mut self.answers, &self.location) => {
                early.and(Err(failed(&self.location, Fault::unavailable("it ended the upload early"))))
            }
        }
    }

    /// Returns the receipt.
    async fn close(mut self) -> Result<Bytes> {
        if !self.frame.is_empty() {
            self.flush().await?;
        }
        drop(self.sender);
        match answer(&mut self.answers, &self.location).await? {
            Answer::Stored(mut stored) => {
                stored.problems.pop().map_or(Ok(stored.receipt), |problem| Err(problem.into()))
            }
            _ => Err(Fault::unavailable("it gave no receipt")),
        }
        .map_err(|fault| failed(&self.location, fault))
    }
}

/// A location's failure, which must not be taken for damage to the dump.
fn failed(location: &str, fault: Fault) -> Fault {
    Fault::unavailable(format!("location {location}: {fault}"))
}

async fn answer(answers: &mut tonic::Streaming<UploadResponse>, location: &str) -> Result<Answer> {
    let step =
        answers.message().await.map_err(|status| failed(location, status.into()))?.and_then(|answer| answer.step);
    step.ok_or_else(|| failed(location, Fault::unavailable("it ended the upload early")))
}

impl Node {
    pub async fn load(&self, request: LoadRequest, progress: Progress) -> Result<LoadResult> {
        let mut result = LoadResult::default();
        match self.load_batch(request, &mut result, progress).await {
            Err(fault) if is_damage(&fault) => Ok(LoadResult { entries: Vec::new(), damage: fault.message, ..result }),
            other => other.map(|()| result).inspect(|_| drover_crashpoint::crash_point("load.uploaded")),
        }
    }

    async fn load_batch(&self, request: LoadRequest, result: &mut LoadResult, progress: Progress) -> Result<()> {
        let LoadRequest { order, root, job, part, range } = request;
        let (root, range) = (self.dump_root(root, &job)?, range.unwrap_or_default());
        // Without it the root is away, which is no damage.
        root.size(super::manifest::JOB_FILE).await.map_err(|fault| Fault::unavailable(fault.message))?;
        let mut batch = BatchReader::open(&root, part.unwrap_or_default(), false, progress).await?;
        let (mut group, mut group_bytes, mut entry_bytes) = (Vec::new(), 0, 0);
        while let Some(entry) = batch.entry().await? {
            if !range.contains(&entry.name) {
                continue;
            }
            entry_bytes += entry.encoded_len();
            if result.entries.len() == limits::BATCH_ITEMS || entry_bytes > limits::MESSAGE_BYTES / 2 {
                return Err(batch.damage("it has more names than a batch can"));
            }
            if let Some(Record::File(file)) = entry.record.as_ref().filter(|_| !entry.name.ends_with(b"/")) {
                let spec = FileSpec { name: entry.name.clone(), ..file.clone() };
                if spec.size > GROUP_BYTES {
                    self.load_large(order, spec, &mut batch, result).await?;
                } else {
                    let mut content = Vec::with_capacity(spec.size as usize);
                    while let Some(chunk) = batch.chunk().await? {
                        content.extend_from_slice(&chunk);
                    }
                    group_bytes += spec.size;
                    group.push((spec, content.into()));
                }
            }
            result.entries.push(entry);
            if group_bytes >= GROUP_BYTES {
                group_bytes = 0;
                self.load_small(order, std::mem::take(&mut group), result).await?;
            }
        }
        self.load_small(order, group, result).await
    }

    /// Where those of the files go whose contents the cluster needs.
    async fn plan_load(&self, order: Option<Order>, files: Vec<FileSpec>) -> Result<Vec<Source>> {
        let ask = PlanLoadRequest { order, files };
        let planned = until_answered(|| call!(self.coordinators, FleetClient, plan_load, ask.clone())).await;
        planned.map(|plan| plan.targets).map_err(|fault| Fault::unavailable(fault.message)).about("no place to load to")
    }

    async fn load_small(
        &self,
        order: Option<Order>,
        group: Vec<(FileSpec, Bytes)>,
        result: &mut LoadResult,
    ) -> Result<()> {
        let (files, contents): (Vec<_>, Vec<_>) = group.into_iter().unzip();
        for target in self.plan_load(order, files).await? {
            let mut upload = Upload::open(self, &target).await?;
            for Want { index, offset } in std::mem::take(&mut upload.wanted) {
                let content = target.indexes.get(index as usize).and_then(|at| contents.get(*at as usize));
                let mut rest =
                    content.ok_or_else(|| Fault::internal("an upload wants an item that it does not have"))?.clone();
                let _ = rest.split_to(rest.len().min(offset as usize));
                loop {
                    upload.send(index, rest.split_to(rest.len().min(FRAME_BYTES))).await?;
                    if rest.is_empty() {
                        break;
                    }
                }
            }
            result.receipts.push(upload.close().await?);
        }
        Ok(())
    }

    async fn load_large(
        &self,
        order: Option<Order>,
        file: FileSpec,
        batch: &mut BatchReader,
        result: &mut LoadResult,
    ) -> Result<()> {
        let Some(target) = self.plan_load(order, vec![file]).await?.pop() else { return Ok(()) };
        result.tickets.push(target.ticket.clone());
        let mut upload = Upload::open(self, &target).await?;
        let mut skip = upload.wanted.first().map_or(u64::MAX, |want| want.offset);
        while let Some(mut chunk) = batch.chunk().await? {
            skip -= chunk.split_to(skip.min(chunk.len() as u64) as usize).len() as u64;
            if !chunk.is_empty() {
                upload.send(0, chunk).await?;
            }
        }
        result.receipts.push(upload.close().await?);
        Ok(())
    }
}
