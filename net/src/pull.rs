//! Downloads a batch from a list of sources, falling over from one to the next.

use std::time::Duration;

use async_trait::async_trait;
use drover_proto::{
    Fault, Result,
    v1::{DownloadRequest, Piece, Source, Want, data_client::DataClient},
};
use tonic::Code;

use crate::Dialer;

/// A source that sends nothing for this long is given up.
const IDLE_LIMIT: Duration = Duration::from_secs(120);

/// Where pulled bytes go. Items are numbered by their position in the batch.
#[async_trait]
pub trait Sink: Send {
    /// The offset from which the item is still wanted, or `None` if it is done with.
    fn wants(&self, index: usize) -> Option<u64>;

    /// Takes each piece at its item's wanted offset, and returns the items whose last byte came and whose digest
    /// then failed. Those are wanted from 0 again. An error is the sink's own and ends the pull.
    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>>;
}

#[derive(Default)]
pub struct Pulled {
    /// Bytes that crossed the network.
    pub bytes: u64,
    /// Each failure of a source to give an item: the item, the location and the cause.
    pub failures: Vec<(usize, String, Fault)>,
}

impl Pulled {
    /// The failures which suggest that the source's copy is bad or archived, as opposed to out of reach.
    pub fn suspects(&self) -> impl Iterator<Item = (usize, &str)> {
        let is_about_the_copy = |code| matches!(code, Code::DataLoss | Code::NotFound | Code::FailedPrecondition);
        let bad = self.failures.iter().filter(move |(_, _, fault)| is_about_the_copy(fault.code));
        bad.map(|(index, location, _)| (*index, &**location))
    }

    /// For each of `count` items, why its sources failed it.
    pub fn causes(&self, count: usize) -> Vec<String> {
        let mut causes = vec![String::new(); count];
        for (index, location, fault) in &self.failures {
            let cause = &mut causes[*index];
            *cause += &format!("{}{location}: {fault}", if cause.is_empty() { "" } else { "; " });
        }
        causes
    }
}

/// Asks each source in turn for the items that `sink` still wants, and goes on from where the last one stopped.
pub async fn pull(dialer: &Dialer, sources: &[Source], sink: &mut dyn Sink) -> Result<Pulled> {
    let mut pulled = Pulled::default();
    for source in sources {
        let all = (0..source.indexes.len()).collect();
        // When a continued item fails its digest, the bytes from before may be at fault. It gets one clean try.
        let tainted = pull_from(dialer, source, all, sink, &mut pulled).await?;
        pull_from(dialer, source, tainted, sink, &mut pulled).await?;
    }
    Ok(pulled)
}

/// Pulls the `slots` of one source's ticket. Returns those that were continued and then failed their digest.
async fn pull_from(
    dialer: &Dialer,
    source: &Source,
    slots: Vec<usize>,
    sink: &mut dyn Sink,
    pulled: &mut Pulled,
) -> Result<Vec<usize>> {
    let item = |slot: usize| source.indexes[slot] as usize;
    let wants: Vec<_> = slots
        .into_iter()
        .filter_map(|slot| Some(Want { index: slot as u32, offset: sink.wants(item(slot))? }))
        .collect();
    let mut tainted = Vec::new();
    if wants.is_empty() {
        return Ok(tainted);
    }
    let mut open = vec![false; source.indexes.len()];
    wants.iter().for_each(|want| open[want.index as usize] = true);
    let request = DownloadRequest { ticket: source.ticket.clone(), items: wants.clone(), caller_verifies: true };
    let start = async {
        let channel = dialer.source(&source.endpoint.clone().unwrap_or_default()).await?;
        Ok(crate::sized!(DataClient::new(channel)).download(request).await?.into_inner())
    };
    let cause = match in_time(start).await {
        Err(fault) => fault,
        Ok(mut stream) => loop {
            let mut pieces = match in_time(async { Ok(stream.message().await?) }).await {
                Ok(Some(frame)) => frame.pieces,
                Ok(None) => break Fault::unavailable("the stream ended early"),
                Err(fault) => break fault,
            };
            pieces.retain_mut(|piece| {
                let slot = piece.index as usize;
                if open.get(slot) != Some(&true) {
                    return false;
                }
                piece.index = source.indexes[slot];
                pulled.bytes += piece.data.len() as u64;
                if let Some(problem) = piece.problem.take() {
                    open[slot] = false;
                    pulled.failures.push((item(slot), source.location.clone(), problem.into()));
                }
                open[slot]
            });
            for bad in sink.take(pieces).await? {
                let Some(want) = wants.iter().find(|want| item(want.index as usize) == bad) else { continue };
                open[want.index as usize] = false;
                if want.offset > 0 {
                    tainted.push(want.index as usize);
                } else {
                    pulled.failures.push((bad, source.location.clone(), Fault::corrupt("its bytes fail their digest")));
                }
            }
        },
    };
    // A failure of the whole stream says nothing about the copies themselves.
    let cause = Fault::unavailable(cause.message);
    let unfinished = (0..open.len()).filter(|&slot| open[slot] && sink.wants(item(slot)).is_some());
    pulled.failures.extend(unfinished.map(|slot| (item(slot), source.location.clone(), cause.clone())));
    Ok(tainted)
}

async fn in_time<T>(step: impl Future<Output = Result<T>>) -> Result<T> {
    let idle = |_| Fault::timed_out(format!("nothing came for {} s", IDLE_LIMIT.as_secs()));
    tokio::time::timeout(IDLE_LIMIT, step).await.map_err(idle)?
}
