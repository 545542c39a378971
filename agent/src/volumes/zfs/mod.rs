//! The `zfs` driver.
//!
//! ZFS acts on names, so each primitive reads the guid first, and a hold reads it again afterwards. Only a channel
//! program could do both at once, and that is for root alone and cannot hold.

mod command;
mod parse;

use std::{process::Stdio, sync::Arc};

use async_trait::async_trait;
use bytes::BytesMut;
pub use command::Zfs;
use drover_background::Backoff;
use drover_layout::volume::Marks;
use drover_proto::{
    Fault, Result,
    limits::FRAME_BYTES,
    v1::{SnapshotOrder, SnapshotResult, StepPlan, Version, VolumeListing},
};
use parse::{Failure, VERSION_FIELDS};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::ChildStdin,
};

use super::{Driver, stream::Stream};
use crate::meter::Progress;

/// Set on a parent that was made only so that a replica could be below it.
const PLACEHOLDER: &str = "drover:placeholder";

const LIST_ATTEMPTS: u32 = 3;
const RENAME_RETRIES: u32 = 10;
const MOST_NAME_BYTES: usize = 255;
/// What is read of `zfs send` for one message.
const SEND_BYTES: usize = FRAME_BYTES / 4;

pub struct Dataset {
    zfs: Arc<Zfs>,
    name: String,
}

impl Dataset {
    pub fn new(zfs: Arc<Zfs>, name: &str) -> Self {
        Self { zfs, name: name.into() }
    }

    fn full_name(&self, version: &Version) -> String {
        format!("{}{}{}", self.name, if version.bookmark { '#' } else { '@' }, version.name)
    }

    async fn guid(&self, full_name: &str) -> Result<Option<u64>> {
        Ok(self.zfs.get("guid", full_name).await?.and_then(|guid| guid.value.parse().ok()))
    }

    async fn is_there(&self, version: &Version) -> Result<bool> {
        Ok(self.guid(&self.full_name(version)).await? == Some(version.guid))
    }

    /// Children inherit properties, so only a local value counts.
    async fn is_on(&self, property: &str) -> Result<bool> {
        Ok(self.zfs.get(property, &self.name).await?.is_some_and(|found| found.is_local && found.value == "on"))
    }

    async fn is_placeholder(&self) -> Result<bool> {
        self.is_on(PLACEHOLDER).await
    }

    async fn make_placeholder(&self, name: &str) -> Result<()> {
        let mark = format!("{PLACEHOLDER}=on");
        self.zfs.ensure(&["create", "-o", &mark, "-o", "canmount=off", name], &[Failure::Already]).await?;
        Ok(())
    }

    /// Makes placeholders of the datasets that are missing between the pool and this one.
    async fn make_parents(&self) -> Result<()> {
        for (slash, _) in self.name.match_indices('/').skip(1) {
            let parent = &self.name[..slash];
            if self.guid(parent).await?.is_none() {
                self.make_placeholder(parent).await?;
            }
        }
        Ok(())
    }

    async fn is_encrypted(&self) -> Result<bool> {
        match self.zfs.run(&["get", "-H", "-o", "value", "encryption", &self.name]).await {
            Ok(value) => Ok(!["off", "-"].contains(&value.trim())),
            Err(failed) if failed.class == Failure::UnknownProperty => Ok(false),
            Err(failed) => Err(failed.fault),
        }
    }

    /// The snapshots and bookmarks, or `None` if there is no such dataset.
    async fn versions(&self) -> Result<Option<Vec<Version>>> {
        if self.zfs.abilities().await?.bookmarks {
            let fields = format!("name,{VERSION_FIELDS}");
            let list = ["list", "-H", "-p", "-t", "snapshot,bookmark", "-o", &fields, "-d", "1", &self.name];
            self.run_listing(&list).await?.map(|output| parse::versions_from_list(&self.name, &output)).transpose()
        } else {
            let get = ["get", "-H", "-p", "-d", "1", "-o", "name,property,value", VERSION_FIELDS, &self.name];
            self.run_listing(&get).await?.map(|output| parse::versions_from_get(&self.name, &output)).transpose()
        }
    }

    /// What a command that lists the dataset prints, or `None` if there is no such dataset.
    async fn run_listing(&self, arguments: &[&str]) -> Result<Option<String>> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            match self.zfs.run(arguments).await {
                Ok(output) => return Ok(Some(output)),
                Err(failed) if failed.class == Failure::Missing && self.guid(&self.name).await?.is_none() => {
                    return Ok(None);
                }
                // The dataset has appeared since, or one of its snapshots was destroyed during the listing.
                Err(failed) if failed.class == Failure::Missing && attempts < LIST_ATTEMPTS => {}
                Err(failed) => return Err(Fault::unavailable(failed.fault.message)),
            }
        }
    }

    /// A ZFS that cannot list holds is asked for each that these jobs could have, by taking it.
    async fn holds_on(&self, snapshot: &Version, job_ids: &[String]) -> Result<Vec<String>> {
        let full = self.full_name(snapshot);
        if self.zfs.abilities().await?.lists_holds {
            let output = match self.zfs.run(&["holds", "-H", &full]).await {
                Err(failed) if failed.class == Failure::Missing => return Ok(Vec::new()),
                other => other?,
            };
            let tags = parse::holds(&output).map(|(_snapshot, tag)| tag);
            return Ok(tags.filter(|tag| Marks::owner(tag).is_some()).map(String::from).collect());
        }
        let _holding = self.zfs.lock_holds().await;
        let mut found = Vec::new();
        for tag in job_ids.iter().flat_map(|job_id| Marks(job_id).holds(snapshot.guid)) {
            let refusal = self.zfs.ensure(&["hold", &tag, &full], &[Failure::Already, Failure::Missing]).await?;
            if refusal == Some(Failure::Already) {
                found.push(tag);
            } else {
                self.zfs.ensure(&["release", &tag, &full], &[Failure::Missing]).await?;
            }
        }
        Ok(found)
    }

    /// zfs-fuse finds a dataset busy for a moment after it was mounted or used.
    async fn rename(&self, from: &str, to: &str) -> Result<()> {
        let mut backoff = Backoff::default();
        for _ in 0..RENAME_RETRIES {
            if self.zfs.ensure(&["rename", from, to], &[Failure::Busy]).await?.is_none() {
                return Ok(());
            }
            backoff.pause().await;
        }
        self.zfs.run(&["rename", from, to]).await?;
        Ok(())
    }
}

#[derive(PartialEq)]
enum Fed {
    All,
    UntilZfsStopped,
}

/// Passes the stream's data on to `zfs receive`, and then closes its input.
async fn feed(mut stdin: ChildStdin, stream: &mut Stream) -> Result<Fed> {
    while let Some(data) = stream.receive_data().await? {
        if stdin.write_all(&data).await.is_err() {
            return Ok(Fed::UntilZfsStopped);
        }
    }
    Ok(Fed::All)
}

#[async_trait]
impl Driver for Dataset {
    async fn list(&self, holds_of: &[String]) -> Result<VolumeListing> {
        let abilities = self.zfs.abilities().await?;
        let mut notes = Vec::new();
        if !abilities.bookmarks {
            notes.push("its ZFS has no bookmarks, so the cursor is a hold".into());
        }
        if !abilities.resumes {
            notes.push("its ZFS cannot resume, so a step that is cut starts over".into());
        }
        let Some(mut versions) = self.versions().await? else {
            return Ok(VolumeListing { notes, ..VolumeListing::default() });
        };
        if !holds_of.is_empty() {
            for snapshot in versions.iter_mut().filter(|version| version.hold_count > 0) {
                snapshot.holds = self.holds_on(snapshot, holds_of).await?;
            }
        }
        let partial = self.resume_token().await?.is_some();
        let occupied = versions.iter().all(|version| version.bookmark) && !partial && !self.is_placeholder().await?;
        Ok(VolumeListing { exists: true, versions, partial, occupied, notes, ..VolumeListing::default() })
    }

    async fn snapshot(&self, order: &SnapshotOrder, _: &Progress) -> Result<SnapshotResult> {
        let full = format!("{}@{}", self.name, order.name);
        self.zfs.ensure(&["snapshot", &full], &[Failure::Already]).await?;
        let guid = self
            .guid(&full)
            .await?
            .ok_or_else(|| Fault::not_found("the snapshot was destroyed as soon as it was made"))?;
        Ok(SnapshotResult { guid, ..SnapshotResult::default() })
    }

    async fn hold(&self, snapshot: &Version, tag: &str) -> Result<()> {
        let full = self.full_name(snapshot);
        let _holding = self.zfs.lock_holds().await;
        let had_it = self.zfs.ensure(&["hold", tag, &full], &[Failure::Already]).await?.is_some();
        if self.is_there(snapshot).await? {
            return Ok(());
        }
        if !had_it {
            self.zfs.ensure(&["release", tag, &full], &[Failure::Missing]).await?;
        }
        Err(Fault::not_found(format!("{full} is now another snapshot")))
    }

    async fn release(&self, snapshot: &Version, tag: &str) -> Result<()> {
        let _holding = self.zfs.lock_holds().await;
        if self.is_there(snapshot).await? {
            self.zfs.ensure(&["release", tag, &self.full_name(snapshot)], &[Failure::Missing]).await?;
        }
        Ok(())
    }

    async fn bookmark(&self, of: &Version, name: &str) -> Result<bool> {
        let abilities = self.zfs.abilities().await?;
        let new = format!("{}#{name}", self.name);
        if abilities.bookmarks && self.guid(&new).await? == Some(of.guid) {
            return Ok(true);
        }
        let is_able = if of.bookmark { abilities.copies_bookmarks } else { abilities.bookmarks };
        // A long dataset name can leave no room for the bookmark's.
        if !is_able || new.len() > MOST_NAME_BYTES {
            return Ok(false);
        }
        let harmless = [Failure::Already, Failure::Unsupported];
        // A pool can lack the feature.
        if self.zfs.ensure(&["bookmark", &self.full_name(of), &new], &harmless).await? == Some(Failure::Unsupported) {
            return Ok(false);
        }
        if self.guid(&new).await? != Some(of.guid) {
            self.zfs.ensure(&["destroy", &new], &[Failure::Missing]).await?;
            return Err(Fault::not_found(format!("{new} had another guid than its name says")));
        }
        Ok(true)
    }

    async fn destroy(&self, version: &Version) -> Result<()> {
        if self.is_there(version).await? {
            self.zfs.ensure(&["destroy", &self.full_name(version)], &[Failure::Missing, Failure::Busy]).await?;
        }
        Ok(())
    }

    async fn reclaim_space(&self, _: bool, _: &Progress) -> Result<()> {
        Ok(())
    }

    async fn resume_token(&self) -> Result<Option<String>> {
        if !self.zfs.abilities().await?.resumes {
            return Ok(None);
        }
        let token = self.zfs.get("receive_resume_token", &self.name).await?;
        Ok(token.map(|token| token.value).filter(|token| token != "-"))
    }

    /// A token names what to send and how, and it comes from the other side. So all of that is checked.
    async fn can_resume(&self, token: &str, plan: &StepPlan) -> Result<bool> {
        if !self.zfs.abilities().await?.resumes || !token.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-') {
            return Ok(false);
        }
        let wanted =
            parse::Token { from: plan.from, to: plan.to, raw: self.is_encrypted().await?, dataset: self.name.clone() };
        match self.zfs.run(&["send", "-nvP", "-t", token]).await {
            Ok(output) => Ok(parse::token(&output) == Some(wanted)),
            Err(failed) if failed.class == Failure::BadToken => Ok(false),
            Err(failed) => Err(failed.fault),
        }
    }

    async fn send(&self, from: Option<&Version>, to: &Version, token: Option<&str>, stream: &mut Stream) -> Result<()> {
        let abilities = self.zfs.abilities().await?;
        let encrypted = self.is_encrypted().await?;
        if encrypted && !abilities.sends_raw {
            return Err(Fault::refused("the dataset is encrypted, and this ZFS cannot send it without decrypting it"));
        }
        let from = from.map(|from| self.full_name(from));
        let to = self.full_name(to);
        let mut arguments = vec!["send"];
        if let Some(token) = token {
            arguments.extend(["-t", token]);
        } else {
            if encrypted {
                arguments.push("-w");
            }
            if let Some(from) = &from {
                arguments.extend(["-i", from]);
            }
            arguments.push(&to);
        }
        let mut child = self.zfs.spawn(&arguments, Stdio::null())?;
        let mut stdout = child.stdout.take().ok_or_else(|| Fault::internal("zfs has no stdout"))?;
        loop {
            let mut frame = BytesMut::with_capacity(SEND_BYTES);
            while frame.len() < SEND_BYTES && stdout.read_buf(&mut frame).await? > 0 {}
            if frame.is_empty() {
                command::finish(child).await?;
                return Ok(());
            }
            stream.send_data(frame.freeze()).await?;
        }
    }

    async fn receive(&self, plan: &StepPlan, resumed: bool, stream: &mut Stream) -> Result<()> {
        if !resumed && self.resume_token().await?.is_some() {
            self.zfs.ensure(&["receive", "-A", &self.name], &[Failure::Missing]).await?;
        }
        let mut arguments = vec!["receive", "-u"];
        if self.zfs.abilities().await?.resumes {
            arguments.push("-s");
        }
        if plan.from.is_none() {
            self.make_parents().await?;
            // The only thing that is ever overwritten is a placeholder, which cannot be mounted and so holds no files.
            if self.is_placeholder().await? {
                arguments.push("-F");
            }
        }
        arguments.push(&self.name);
        let mut child = self.zfs.spawn(&arguments, Stdio::piped())?;
        let stdin = child.stdin.take().ok_or_else(|| Fault::internal("zfs has no stdin"))?;
        let fed = feed(stdin, stream).await;
        // It is waited for also after a cut, so that it saves its partial state.
        if let Err(failed) = command::finish(child).await {
            fed?;
            return Err(failed.fault);
        }
        // The snapshot has arrived and needs its hold, also if the connection has been cut since its last byte.
        if fed == Ok(Fed::UntilZfsStopped) {
            while let Ok(Some(_)) = stream.receive_data().await {}
        }
        Ok(())
    }

    async fn finish_receiving(&self, restore: bool) -> Result<()> {
        if self.is_placeholder().await? {
            self.zfs.run(&["set", "canmount=on", &self.name]).await?;
            self.zfs.run(&["set", &format!("{PLACEHOLDER}=off"), &self.name]).await?;
        }
        if restore {
            // A volume cannot be mounted, and only root may mount.
            let _ = self.zfs.run(&["mount", &self.name]).await;
        } else if !self.is_on("readonly").await? {
            self.zfs.run(&["set", "readonly=on", &self.name]).await?;
        }
        Ok(())
    }

    /// Datasets below it may be other jobs' targets, so they move back, under a placeholder.
    async fn set_aside(&self) -> Result<String> {
        if self.guid(&self.name).await?.is_none() {
            return Ok(String::new());
        }
        let aside = format!("{}_{}", self.name, super::aside_suffix());
        let listed =
            self.zfs.run(&["list", "-H", "-o", "name", "-t", "filesystem,volume", "-d", "1", &self.name]).await?;
        self.rename(&self.name, &aside).await?;
        let suffixes = listed.lines().filter_map(|name| name.strip_prefix(&self.name));
        for child in suffixes.filter(|suffix| suffix.starts_with('/')) {
            self.make_placeholder(&self.name).await?;
            self.rename(&format!("{aside}{child}"), &format!("{}{child}", self.name)).await?;
        }
        Ok(aside)
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::PermissionsExt};

    use super::*;

    const ZFS_THAT_ROUNDS: &str = "#!/bin/sh\nprintf 'receive\\npool/a@1\\tguid\\t6.2E\\n'\n";

    #[tokio::test]
    async fn a_listing_that_cannot_be_read_is_not_taken_for_a_transient_fault() {
        let dir = tempfile::tempdir().unwrap();
        let program = dir.path().join("zfs");
        fs::write(&program, ZFS_THAT_ROUNDS).unwrap();
        fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
        let dataset = Dataset::new(Arc::new(Zfs::new(program.to_str().unwrap())), "pool/a");
        assert_eq!(dataset.versions().await, Err(Fault::internal("zfs listed @1 with numbers that cannot be read")));
    }
}
