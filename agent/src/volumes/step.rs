//! One step: prepare, send and receive, wind down.
//!
//! Until the sender has heard that the receiver holds `to`, it keeps both `from` and `to`, and the receiver keeps
//! `from`. So whatever is cut and whatever a pruner does, the step can be run again. If the receiver had succeeded
//! unheard, that run sends nothing and only winds down.

use drover_crashpoint::crash_point;
use drover_layout::volume::Marks;
use drover_net::sized;
use drover_proto::{
    Fault, Result,
    v1::{
        data_client::DataClient,
        receive_step_message::{End, Offer, Part},
        *,
    },
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::{
    Driver,
    arrival::Arrival,
    diverged,
    line::{Line, out_of_turn},
};
use crate::{Node, meter::Progress};

/// A snapshot with this guid, or else a bookmark.
fn find(versions: &[Version], guid: u64) -> Option<&Version> {
    versions.iter().filter(|version| version.guid == guid).min_by_key(|version| version.bookmark)
}

/// For each version, removes those of `marks` that it has: as its holds, or as its own name if it is a bookmark.
pub(super) async fn clear(
    driver: &dyn Driver,
    versions: &[Version],
    marks: impl Fn(&Version) -> Vec<String>,
) -> Result<()> {
    for version in versions {
        for mark in marks(version) {
            if version.bookmark && version.name == mark {
                driver.destroy(version).await?;
            } else if !version.bookmark && version.hold_count > 0 {
                driver.release(version, &mark).await?;
            }
        }
    }
    Ok(())
}

/// Keeps a version from going while the step lasts.
async fn protect(driver: &dyn Driver, version: &Version, marks: Marks<'_>) -> Result<()> {
    if !version.bookmark {
        return driver.hold(version, &marks.step_hold()).await;
    }
    // Where bookmarks cannot be copied, only our own can be trusted to stay.
    if driver.bookmark(version, &marks.step_bookmark(version.guid)).await?
        || Marks::owner(&version.name) == Some(marks.0)
    {
        return Ok(());
    }
    Err(Fault::refused(format!("the step must start from the bookmark {}, which this ZFS cannot copy", version.name)))
}

/// Ends the protection of every step up to `to`, but for the guids in `except`. Later snapshots keep their holds,
/// since their steps are still to come.
async fn unprotect(driver: &dyn Driver, to: &Version, except: &[u64], marks: Marks<'_>) -> Result<()> {
    let mut versions = driver.list(&[]).await?.versions;
    versions.retain(|version| !except.contains(&version.guid) && (version.order <= to.order || version.set_aside));
    clear(driver, &versions, |version| {
        vec![if version.bookmark { marks.step_bookmark(version.guid) } else { marks.step_hold() }]
    })
    .await
}

/// Makes the new cursor before it destroys the old, so that there always is one.
async fn move_cursor(driver: &dyn Driver, to: &Version, marks: Marks<'_>) -> Result<()> {
    let cursor = marks.cursor(to.guid);
    if !driver.bookmark(to, &cursor).await? {
        if to.bookmark {
            return Ok(());
        }
        driver.hold(to, &cursor).await?;
    }
    crash_point("step.cursor_made");
    let mut others = driver.list(&[]).await?.versions;
    others.retain(|version| version.guid != to.guid);
    clear(driver, &others, |version| vec![marks.cursor(version.guid)]).await
}

impl Node {
    fn line(
        &self,
        outgoing: mpsc::Sender<ReceiveStepMessage>,
        incoming: Streaming<ReceiveStepMessage>,
        progress: Progress,
    ) -> Line {
        Line { outgoing, incoming, inbound: self.inbound.clone(), outbound: self.outbound.clone(), progress, sent: 0 }
    }

    pub async fn send_step(&self, request: StepRequest, progress: Progress) -> StepResult {
        let mut line = None;
        let result = self.run_step(request, progress, &mut line).await;
        result.as_ref().err().inspect(|fault| tracing::warn!("the step failed: {fault}"));
        let bytes_sent = line.map_or(0, |line| line.sent);
        match result {
            Ok(unwritten) => StepResult { bytes_sent, problem: None, unwritten },
            Err(fault) => StepResult { bytes_sent, problem: Some(fault.into()), unwritten: None },
        }
    }

    /// Returns what the receiver could not write.
    async fn run_step(
        &self,
        request: StepRequest,
        progress: Progress,
        line: &mut Option<Line>,
    ) -> Result<Option<Unwritten>> {
        let plan = request.plan.unwrap_or_default();
        let (source, marks) = (plan.source.clone().unwrap_or_default(), Marks(&plan.job_id));
        let (driver, _lock) =
            (self.volumes.driver(&source).await?, self.volumes.lock_live(&source, &plan.job_id).await?);
        let versions = driver.list(&[]).await?.versions;
        let gone = || Fault::not_found("a snapshot of the step has been destroyed");
        let (to, from) = (
            find(&versions, plan.to).ok_or_else(gone)?,
            plan.from.map(|guid| find(&versions, guid).ok_or_else(gone)).transpose()?,
        );
        for version in [to].into_iter().chain(from) {
            protect(&*driver, version, marks).await?;
        }
        crash_point("step.held");
        unprotect(&*driver, to, &[plan.to, plan.from.unwrap_or(plan.to)], marks).await?;

        let (outgoing, messages) = mpsc::channel(2);
        let _ = outgoing.try_send(ReceiveStepMessage { part: Some(Part::Ticket(request.ticket)) });
        let mut receiver = sized!(DataClient::new(self.dialer.agent(&request.receiver.unwrap_or_default())?));
        let line = line.insert(self.line(
            outgoing,
            receiver.receive_step(ReceiverStream::new(messages)).await?.into_inner(),
            progress,
        ));
        let Part::Offer(offer) = line.hear().await? else { return Err(out_of_turn()) };
        if !offer.has_snapshot {
            if to.bookmark {
                return Err(gone());
            }
            let resumed = !offer.resume_token.is_empty() && driver.can_resume(&offer.resume_token, &plan).await?;
            line.say(Part::Resumed(resumed)).await?;
            driver.send(from, to, resumed.then_some(&offer.resume_token), line).await?;
            line.end().await?;
            crash_point("step.sent");
        }
        let Part::End(End { unwritten }) = line.hear().await? else { return Err(out_of_turn()) };

        crash_point("step.heard");
        move_cursor(&*driver, to, marks).await?;
        crash_point("step.cursor_moved");
        unprotect(&*driver, to, &[], marks).await?;
        Ok(unwritten)
    }

    pub async fn receive_step(
        &self,
        plan: StepPlan,
        outgoing: mpsc::Sender<ReceiveStepMessage>,
        incoming: Streaming<ReceiveStepMessage>,
    ) -> Result<()> {
        let (target, marks, mut line) = (
            plan.target.clone().unwrap_or_default(),
            Marks(&plan.job_id),
            self.line(outgoing, incoming, Progress::default()),
        );
        let (driver, _lock) =
            (self.volumes.driver(&target).await?, self.volumes.lock_live(&target, &plan.job_id).await?);
        let newest = |listing: &VolumeListing| {
            listing.versions.iter().rfind(|version| !version.bookmark && !version.set_aside).cloned()
        };
        let mut listing = driver.list(&[]).await?;
        let tip = newest(&listing).map(|snapshot| snapshot.guid);
        if tip != Some(plan.to) && tip != plan.from {
            return Err(Fault::aborted("the target's snapshots have changed since the step was planned"));
        }
        let arrival = Arrival::at(&self.volumes.home, &target);
        let interrupted = arrival.job_id().await.as_ref() == Some(&plan.job_id);
        let receive = async {
            if listing.occupied {
                return Err(diverged("it has data and no snapshot"));
            }
            let resume_token = driver.resume_token().await?.unwrap_or_default();
            line.say(Part::Offer(Offer { has_snapshot: tip == Some(plan.to), resume_token })).await?;
            if tip != Some(plan.to) {
                let Part::Resumed(resumed) = line.hear().await? else { return Err(out_of_turn()) };
                if target.driver() == drover_proto::v1::Driver::Zfs {
                    arrival.open(&plan.job_id).await?;
                }
                driver.receive(&plan, resumed, &mut line).await?;
                crash_point("step.received");
            }
            Ok(())
        };
        match receive.await {
            Err(fault) if interrupted && fault.code == diverged("").code => {
                clear(&*driver, &listing.versions, |_| vec![marks.last_received()]).await?;
                let place = driver.set_aside().await?;
                arrival.close().await?;
                let why = "its newest snapshot was destroyed before it could be held, so the target starts over";
                return Err(Fault::unavailable(format!("{why}; its old data is now {place}")));
            }
            Err(fault) if !interrupted => return arrival.close().await.and(Err(fault)),
            other => other?,
        }
        if tip != Some(plan.to) {
            listing = driver.list(&[]).await?;
        }
        let arrived = newest(&listing).filter(|snapshot| snapshot.guid == plan.to);
        let arrived =
            arrived.ok_or_else(|| Fault::not_found("the snapshot was destroyed as soon as it had arrived"))?;
        driver.hold(&arrived, &marks.last_received()).await?;
        arrival.close().await?;
        crash_point("step.receiver_held");
        driver.finish_receiving(plan.restore).await?;
        listing.versions.retain(|version| version.name != arrived.name);
        clear(&*driver, &listing.versions, |_| vec![marks.last_received()]).await?;
        crash_point("step.receiver_done");
        line.say(Part::End(End { unwritten: Some(driver.unwritten().await?) })).await
    }
}
