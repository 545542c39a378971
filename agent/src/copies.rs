//! The tasks on copies: making them, and verifying them.

use std::sync::Arc;

use async_trait::async_trait;
use drover_net::{Pulled, Sink};
use drover_proto::{
    Fault, Result,
    v1::{copy_verdict::Kind, *},
};
use tonic::Code;

use crate::{
    Node,
    backend::{self, Intake, Replica},
    cache::Cache,
    meter::{Progress, Throttle},
};

/// An intake behind the agent's bandwidth limit.
pub struct Inflow {
    pub intake: Box<dyn Intake>,
    pub throttle: Arc<Throttle>,
    pub progress: Progress,
}

#[async_trait]
impl Sink for Inflow {
    fn wants(&self, index: usize) -> Option<u64> {
        self.intake.wants(index)
    }

    async fn take(&mut self, pieces: Vec<Piece>) -> Result<Vec<usize>> {
        self.throttle.pass(pieces.iter().map(|piece| piece.data.len()).sum(), &self.progress).await;
        self.intake.write(pieces).await
    }
}

impl Node {
    /// Begins making copies, and links those whose content the location holds and can verify.
    async fn inflow(&self, location: u32, copies: &[Replica], progress: Progress) -> Result<Inflow> {
        let mut intake =
            self.locations.get(location).await?.intake(copies.to_vec(), Cache::Pass, progress.clone()).await?;
        intake.link(intake.held().into_iter().map(|index| (index, None, copies[index].item.digest)).collect()).await?;
        Ok(Inflow { intake, throttle: self.inbound.clone(), progress })
    }

    pub async fn dedup(&self, request: DedupRequest, progress: Progress) -> Result<CopiesResult> {
        let copies = Replica::parse_all(&request.copies)?;
        if request.sources.iter().flat_map(|source| &source.indexes).any(|index| *index as usize >= copies.len()) {
            return Err(Fault::invalid("a source names an item that the order does not have"));
        }
        let mut inflow = self.inflow(request.location, &copies, progress).await?;
        let pulled = drover_net::pull(&self.dialer, &request.sources, &mut inflow).await?;
        let results = inflow.intake.commit().await?;
        Ok(dedup_result(&copies, results, &pulled))
    }

    /// The copies that are not known to be good.
    pub async fn verify(
        &self,
        location: u32,
        copies: &[CopyRef],
        deep: bool,
        rate: u64,
        progress: &Progress,
    ) -> Result<Vec<CopyVerdict>> {
        let (backend, copies) = (self.locations.get(location).await?, Replica::parse_all(copies)?);
        let verdicts = backend::verify(&*backend, &copies, deep, &Throttle::new(rate), progress).await?;
        let bad = copies.iter().zip(verdicts).filter_map(|(copy, verdict)| {
            let fault = verdict.err()?;
            let kind = match fault.code {
                Code::NotFound => Kind::Missing,
                Code::DataLoss => Kind::Corrupt,
                Code::FailedPrecondition => Kind::Archived,
                _ => Kind::Failed,
            };
            Some(CopyVerdict { id: copy.item.id, kind: kind.into(), message: fault.message })
        });
        Ok(bad.collect())
    }
}

/// Keeps the destination's own failures apart from its sources', so that neither is blamed for the other.
fn dedup_result(copies: &[Replica], results: Vec<Option<Result<()>>>, pulled: &Pulled) -> CopiesResult {
    let verdicts = copies.iter().zip(results).zip(pulled.causes(copies.len())).filter_map(|((copy, result), cause)| {
        let (kind, message) = match result {
            Some(result) => (Kind::Failed, result.err()?.message),
            None if cause.is_empty() => (Kind::NoSource, "it has no source".into()),
            None => (Kind::NoSource, format!("no source gave it ({cause})")),
        };
        Some(CopyVerdict { id: copy.item.id, kind: kind.into(), message: drover_text::shorten(&message, 600) })
    });
    let suspicions =
        pulled.suspects().map(|(index, location)| Suspicion { id: copies[index].item.id, location: location.into() });
    CopiesResult { verdicts: verdicts.collect(), suspicions: suspicions.collect(), bytes_pulled: pulled.bytes }
}
