//! One step: prepare, send and receive, wind down.
//!
//! Until the sender knows that the receiver holds `to`, it keeps both `from` and `to`, and the receiver keeps
//! `from`. So whatever is cut and whatever a pruner does, the step can be run again. If the receiver had succeeded
//! without the sender learning of it, that run sends nothing and only winds down.

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_layout::volume::Marks;
use drover_net::Messages;
use drover_proto::{
    Fault, Result,
    v1::{
        receive_step_message::{End, Offer, Part},
        *,
    },
};
use tokio::sync::mpsc;

use super::{
    Driver, Volumes,
    arrival::Arrival,
    diverged, is_diverged,
    stream::{Stream, out_of_turn},
};
use crate::meter::Progress;

/// A snapshot with this guid, or else a bookmark.
fn find(versions: &[Version], guid: u64) -> Option<&Version> {
    versions.iter().filter(|version| version.guid == guid).min_by_key(|version| version.bookmark)
}

/// For each version, removes those of `marks` that it has: as its holds, or as its own name if it is a bookmark.
pub(super) async fn remove_marks(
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
    remove_marks(driver, &versions, |version| {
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
    remove_marks(driver, &others, |version| vec![marks.cursor(version.guid)]).await
}

fn snapshot_gone() -> Fault {
    Fault::not_found("a snapshot of the step has been destroyed")
}

fn newest_snapshot(listing: &VolumeListing) -> Option<&Version> {
    listing.versions.iter().rfind(|version| !version.bookmark && !version.set_aside)
}

/// The sender's half of the conversation. Returns what the receiver could not write.
async fn send_snapshot(
    driver: &dyn Driver,
    plan: &StepPlan,
    from: Option<&Version>,
    to: &Version,
    stream: &mut Stream,
) -> Result<Option<Unwritten>> {
    let Part::Offer(offer) = stream.receive().await? else { return Err(out_of_turn()) };
    if !offer.has_snapshot {
        if to.bookmark {
            return Err(snapshot_gone());
        }
        let resumed = !offer.resume_token.is_empty() && driver.can_resume(&offer.resume_token, plan).await?;
        stream.send(Part::Resumed(resumed)).await?;
        driver.send(from, to, resumed.then_some(&offer.resume_token), stream).await?;
        stream.end_data().await?;
        crash_point("step.sent");
    }
    let Part::End(End { unwritten }) = stream.receive().await? else { return Err(out_of_turn()) };
    Ok(unwritten)
}

/// The receiver's half of a step, under its job's lock.
struct Receiver<'a> {
    plan: &'a StepPlan,
    driver: &'a dyn Driver,
    is_zfs: bool,
    arrival: Arrival,
    stream: Stream,
}

impl Receiver<'_> {
    async fn run(mut self) -> Result<()> {
        let mut listing = self.driver.list(&[]).await?;
        let newest = newest_snapshot(&listing).map(|snapshot| snapshot.guid);
        let has_snapshot = newest == Some(self.plan.to);
        if !has_snapshot && newest != self.plan.from {
            return Err(Fault::aborted("the target's snapshots have changed since the step was planned"));
        }
        let was_interrupted = self.arrival.job_id().await.as_ref() == Some(&self.plan.job_id);
        if let Err(fault) = self.receive_snapshot(&listing, has_snapshot).await {
            if !was_interrupted {
                self.arrival.clear().await?;
            } else if is_diverged(&fault) {
                let place = self.start_over(&listing).await?;
                let why = "its newest snapshot was destroyed before it could be held, so the target starts over";
                return Err(Fault::unavailable(format!("{why}; its old data is now {place}")));
            }
            return Err(fault);
        }
        if !has_snapshot {
            listing = self.driver.list(&[]).await?;
        }
        self.wind_down(listing).await
    }

    async fn receive_snapshot(&mut self, listing: &VolumeListing, has_snapshot: bool) -> Result<()> {
        if listing.occupied {
            return Err(diverged("it has data and no snapshot"));
        }
        let resume_token = self.driver.resume_token().await?.unwrap_or_default();
        self.stream.send(Part::Offer(Offer { has_snapshot, resume_token })).await?;
        if has_snapshot {
            return Ok(());
        }
        let Part::Resumed(resumed) = self.stream.receive().await? else { return Err(out_of_turn()) };
        if self.is_zfs {
            self.arrival.record(&self.plan.job_id).await?;
        }
        self.driver.receive(self.plan, resumed, &mut self.stream).await?;
        crash_point("step.received");
        Ok(())
    }

    /// Sets the target's data aside, and says where to.
    async fn start_over(&mut self, listing: &VolumeListing) -> Result<String> {
        let hold = Marks(&self.plan.job_id).last_received();
        remove_marks(self.driver, &listing.versions, |_| vec![hold.clone()]).await?;
        let place = self.driver.set_aside().await?;
        self.arrival.clear().await?;
        Ok(place)
    }

    /// Moves the job's hold to the snapshot that has arrived, and tells the sender.
    async fn wind_down(&mut self, mut listing: VolumeListing) -> Result<()> {
        let arrived = match newest_snapshot(&listing) {
            Some(snapshot) if snapshot.guid == self.plan.to => snapshot.clone(),
            _ => return Err(Fault::not_found("the snapshot was destroyed as soon as it had arrived")),
        };
        let hold = Marks(&self.plan.job_id).last_received();
        self.driver.hold(&arrived, &hold).await?;
        self.arrival.clear().await?;
        crash_point("step.receiver_held");
        self.driver.finish_receiving(self.plan.restore).await?;
        listing.versions.retain(|version| version.name != arrived.name);
        remove_marks(self.driver, &listing.versions, |_| vec![hold.clone()]).await?;
        crash_point("step.receiver_done");
        let unwritten = Some(self.driver.unwritten().await?);
        self.stream.send(Part::End(End { unwritten })).await
    }
}

impl Volumes {
    pub async fn send_step(&self, request: StepRequest, progress: Progress) -> StepResult {
        let mut bytes_sent = 0;
        match self.try_send_step(request, progress, &mut bytes_sent).await {
            Ok(unwritten) => StepResult { bytes_sent, problem: None, unwritten },
            Err(fault) => {
                tracing::warn!("the step failed: {fault}");
                StepResult { bytes_sent, problem: Some(fault.into()), unwritten: None }
            }
        }
    }

    /// Returns what the receiver could not write.
    async fn try_send_step(
        &self,
        request: StepRequest,
        progress: Progress,
        bytes_sent: &mut u64,
    ) -> Result<Option<Unwritten>> {
        let plan = request.plan.unwrap_or_default();
        let source = plan.source.clone().unwrap_or_default();
        let marks = Marks(&plan.job_id);
        let driver = self.driver(&source).await?;
        let _job = self.lock_live_job(&source, &plan.job_id).await?;

        let versions = driver.list(&[]).await?.versions;
        let find = |guid| find(&versions, guid).ok_or_else(snapshot_gone);
        let to = find(plan.to)?;
        let from = plan.from.map(find).transpose()?;
        protect(&*driver, to, marks).await?;
        if let Some(from) = from {
            protect(&*driver, from, marks).await?;
        }
        crash_point("step.held");
        unprotect(&*driver, to, &[plan.to, plan.from.unwrap_or(plan.to)], marks).await?;

        let mut stream = self.connect(&request.receiver.unwrap_or_default(), request.ticket, progress).await?;
        let sent = send_snapshot(&*driver, &plan, from, to, &mut stream).await;
        *bytes_sent = stream.bytes_sent();
        let unwritten = sent?;

        crash_point("step.heard");
        move_cursor(&*driver, to, marks).await?;
        crash_point("step.cursor_moved");
        unprotect(&*driver, to, &[], marks).await?;
        Ok(unwritten)
    }

    async fn connect(&self, receiver: &Endpoint, ticket: Bytes, progress: Progress) -> Result<Stream> {
        let call = self.dialer.step(receiver, ReceiveStepMessage { part: Some(Part::Ticket(ticket)) }).await?;
        Ok(Stream::new(call.requests, call.responses, self.bandwidth.clone(), progress))
    }

    pub async fn receive_step(
        &self,
        plan: StepPlan,
        outgoing: mpsc::Sender<ReceiveStepMessage>,
        incoming: Messages<ReceiveStepMessage>,
    ) -> Result<()> {
        let target = plan.target.clone().unwrap_or_default();
        let driver = self.driver(&target).await?;
        let _job = self.lock_live_job(&target, &plan.job_id).await?;
        let receiver = Receiver {
            plan: &plan,
            driver: &*driver,
            is_zfs: target.driver() == drover_proto::v1::Driver::Zfs,
            arrival: Arrival::at(&self.home, &target),
            stream: Stream::new(outgoing, incoming, self.bandwidth.clone(), Progress::default()),
        };
        receiver.run().await
    }
}
