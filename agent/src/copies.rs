//! The tasks on copies: making them, and verifying them.

use std::sync::Arc;

use drover_net::{Dialer, Pulled};
use drover_proto::{
    Code, Fault, Result,
    v1::{CopiesResult, CopyRef, CopyVerdict, DedupRequest, Suspicion, copy_verdict::Kind},
};

use crate::{
    backend::{LinkTest, Replica, ThrottledIntake},
    cache::Cache,
    fence,
    locations::Locations,
    meter::{Progress, Throttle},
    store::{Item, Keeping},
    verification,
};

const MOST_VERDICT_CHARACTERS: usize = 600;

/// Which copies to verify, and how.
pub struct Verification {
    pub location: u32,
    pub copies: Vec<CopyRef>,
    /// They are read and hashed too.
    pub deep: bool,
    /// In bytes a second. 0 is no limit.
    pub rate: u64,
}

pub struct Copies {
    locations: Arc<Locations>,
    dialer: Dialer,
    inbound: Arc<Throttle>,
}

impl Copies {
    pub fn new(locations: Arc<Locations>, dialer: Dialer, inbound: Arc<Throttle>) -> Self {
        Self { locations, dialer, inbound }
    }

    /// Makes copies. Those whose content the location holds and can verify are linked, and the rest are pulled.
    pub async fn dedup(&self, request: DedupRequest, progress: Progress) -> Result<CopiesResult> {
        let copies = Replica::parse_all(&request.copies)?;
        if request.sources.iter().flat_map(|source| &source.indexes).any(|index| *index as usize >= copies.len()) {
            return Err(Fault::invalid("a source names an item that the order does not have"));
        }
        let backend = self.locations.get(request.location).await?;
        let keeping = Keeping { cache: Cache::Pass, compresses: request.compresses };
        let mut intake = backend.intake(copies.clone(), keeping, progress.clone()).await?;
        let test = |index: usize| LinkTest { index, key: None, expected: copies[index].item.digest };
        intake.link(intake.held().into_iter().map(test).collect()).await?;
        progress
            .add(copies.iter().enumerate().map(|(index, copy)| intake.wants(index).unwrap_or(copy.item.size)).sum());
        let signatures = intake.signatures().await?;
        let mut intake = ThrottledIntake::new(intake, self.inbound.clone(), progress);
        intake.signatures = signatures;
        let pulled = drover_net::pull(&self.dialer, &request.sources, &mut intake).await?;
        let results = intake.commit().await?;
        Ok(dedup_result(&copies, results, &pulled))
    }

    /// The copies that are not known to be good.
    pub async fn verify(&self, verification: Verification, progress: &Progress) -> Result<Vec<CopyVerdict>> {
        let backend = self.locations.get(verification.location).await?;
        let copies = Replica::parse_all(&verification.copies)?;
        let throttle = Throttle::new(verification.rate);
        let results = verification::verify(&*backend, &copies, verification.deep, &throttle, progress).await?;
        let mut verdicts = Vec::new();
        for (copy, result) in copies.iter().zip(results) {
            let Err(fault) = result else { continue };
            let kind = match fault.code {
                Code::NotFound => Kind::Missing,
                Code::DataLoss => Kind::Corrupt,
                Code::FailedPrecondition => Kind::Archived,
                _ => Kind::Failed,
            };
            verdicts.push(CopyVerdict { id: copy.item.id, kind: kind.into(), message: fault.message });
        }
        Ok(verdicts)
    }
}

/// Keeps the destination's own failures apart from its sources', so that neither is blamed for the other.
fn dedup_result(copies: &[Replica], results: Vec<Option<Result<Item>>>, pulled: &Pulled) -> CopiesResult {
    let mut verdicts = Vec::new();
    for ((copy, result), cause) in copies.iter().zip(results).zip(pulled.causes(copies.len())) {
        let (kind, message) = match result {
            Some(Ok(_)) => continue,
            Some(Err(fault)) if fault == fence::cancelled() => (Kind::Cancelled, fault.message),
            Some(Err(fault)) => (Kind::Failed, fault.message),
            None if cause.is_empty() => (Kind::NoSource, "it has no source".into()),
            None => (Kind::NoSource, format!("no source gave it ({cause})")),
        };
        let message = drover_text::shorten(&message, MOST_VERDICT_CHARACTERS);
        verdicts.push(CopyVerdict { id: copy.item.id, kind: kind.into(), message });
    }
    let suspicions =
        pulled.suspects().map(|(index, location)| Suspicion { id: copies[index].item.id, location: location.into() });
    CopiesResult { verdicts, suspicions: suspicions.collect(), bytes_pulled: pulled.bytes }
}
