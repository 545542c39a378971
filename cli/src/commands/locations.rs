//! `location`.

use clap::{Args, Subcommand};
use drover_proto::{
    Fault,
    units::{Size, Span},
    v1::*,
};
use drover_text::{Escaped, count, printable, word};
use serde_json::{Value, json};

use super::{DryRun, Outcome, Session};
use crate::{
    Exit, args,
    output::{self, As, Column, named, time},
    waiting::POLL,
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a directory on an agent's host, or an S3 bucket
    ///
    /// Example: drover location add h1-ssd --agent h1 --path /srv/drover --attr ssd=true --attr rack=r1
    Add(Add),
    /// List locations
    ///
    /// Example: drover location ls 'ssd&rack=r1'
    Ls {
        /// Only those that this expression matches
        expression: Option<String>,
    },
    /// Show a location, its backlog and its last scrub
    ///
    /// Example: drover location show h1-ssd
    Show { name: String },
    /// Change a location; rules follow its attributes
    ///
    /// Example: drover location set h1-ssd --attr rack=r2 --capacity 4TB
    Set {
        name: String,
        #[command(flatten)]
        traits: Traits,
        /// Remove an attribute
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
        /// Hand a bucket to another agent
        #[arg(long)]
        agent: Option<String>,
    },
    /// Stop copying to it and deleting from it; work in flight finishes, and it still serves reads
    ///
    /// Example: drover location pause h1-ssd
    Pause { name: String },
    /// End a pause or a drain
    ///
    /// Example: drover location resume h1-ssd
    Resume { name: String },
    /// Move everything off it
    ///
    /// Example: drover location drain h1-ssd --wait
    Drain {
        name: String,
        /// Return once it is empty
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Declare its copies gone for good, rebuild them elsewhere, and list the files that had no other
    ///
    /// Example: drover location lost h1-ssd --dry-run
    Lost {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Read and verify every copy, replace the bad ones, and look for data that the catalogue does not know
    ///
    /// Example: drover location scrub h1-ssd --wait
    Scrub {
        name: String,
        /// Return once it is done, with its findings
        #[arg(long)]
        wait: bool,
        /// Delete the data that the catalogue does not know
        #[arg(long)]
        collect_uncatalogued: bool,
        /// Scrub, and only list what --collect-uncatalogued would delete
        #[arg(long, requires = "collect_uncatalogued")]
        dry_run: bool,
    },
    /// Remove a location that is empty or lost
    ///
    /// Example: drover location rm h1-ssd
    Rm {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Args)]
pub struct Add {
    name: String,
    /// The agent that does its I/O; for a bucket, any that can reach it is the default
    #[arg(long, required_unless_present = "s3")]
    agent: Option<String>,
    /// A directory on the agent's host
    #[arg(long, required_unless_present = "s3", conflicts_with = "s3")]
    path: Option<String>,
    /// s3://bucket/prefix; the keys go in the agent's settings
    #[arg(long, value_name = "URL")]
    s3: Option<String>,
    /// For S3 that is not AWS
    #[arg(long, value_name = "URL", requires = "s3")]
    endpoint: Option<String>,
    #[arg(long, requires = "s3")]
    region: Option<String>,
    /// A landing place that files leave once their rules are met
    #[arg(long)]
    transient: bool,
    #[command(flatten)]
    traits: Traits,
}

#[derive(Args)]
pub struct Traits {
    /// An attribute for expressions; a bare KEY is KEY=true
    #[arg(long, value_name = "KEY=VALUE")]
    attr: Vec<String>,
    /// The most that it may hold, such as 4TB; 0 is no limit
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Size>,
    /// Reads take the lowest; the default is 0 for a disk and 100 for S3
    #[arg(long, value_name = "N")]
    read_cost: Option<u32>,
    /// A transient location refuses puts above this; the default is 90% of its capacity, or of its disk
    #[arg(long, value_name = "SIZE")]
    high_mark: Option<Size>,
    /// It takes them again below this; the default is 70% of its capacity, or of its disk
    #[arg(long, value_name = "SIZE")]
    low_mark: Option<Size>,
}

impl Traits {
    fn request(&self, name: String) -> UpdateLocationRequest {
        let attribute = |text: &String| args::pair(text).unwrap_or_else(|_| (text.clone(), "true".into()));
        let [capacity_bytes, high_mark_bytes, low_mark_bytes] =
            [self.capacity, self.high_mark, self.low_mark].map(|size| size.map(|size| size.0));
        let (set_attributes, read_cost) = (self.attr.iter().map(attribute).collect(), self.read_cost);
        UpdateLocationRequest {
            name,
            set_attributes,
            capacity_bytes,
            read_cost,
            high_mark_bytes,
            low_mark_bytes,
            ..Default::default()
        }
    }
}

fn scrub_json(scrub: &ScrubInfo) -> Value {
    let ScrubInfo { started_ms, finished_ms, copies, bytes, corrupt, missing, uncatalogued, findings, .. } = scrub;
    json!({
        "started": time(*started_ms), "finished": time(*finished_ms), "copies": copies, "bytes": bytes,
        "corrupt": corrupt, "missing": missing, "uncatalogued": uncatalogued, "findings": findings,
        "archived": scrub.archived, "unchecked": scrub.unchecked, "deep": scrub.deep,
    })
}

pub fn location_json(location: &LocationInfo) -> Value {
    let (spec, limit) = (location.spec.clone().unwrap_or_default(), |bytes: u64| (bytes > 0).then_some(bytes));
    let (kind, place, endpoint) = match spec.backend.and_then(|backend| backend.kind) {
        Some(backend::Kind::S3(bucket)) => ("s3", bucket.url, bucket.endpoint),
        Some(backend::Kind::Disk(disk)) => ("disk", disk.path, String::new()),
        None => Default::default(),
    };
    json!({
        "name": spec.name, "attributes": spec.attributes, "used_bytes": location.used_bytes,
        "state": word(location.state().as_str_name()), "online": location.online,
        "kind": kind, "agent": spec.agent, "path": place, "endpoint": output::optional(&endpoint),
        "transient": spec.transient, "full": location.full, "read_cost": spec.read_cost,
        "capacity_bytes": limit(spec.capacity_bytes), "free_bytes": location.free_bytes, "stored_bytes": location.stored_bytes,
        "high_mark_bytes": limit(spec.high_mark_bytes), "low_mark_bytes": limit(spec.low_mark_bytes),
        "copies": location.copies, "pending_copies": location.pending_copies, "pending_bytes": location.pending_bytes,
        "oldest_pending": time(location.oldest_pending_ms), "failed_copies": location.failed_copies,
        "garbage_copies": location.garbage_copies, "warnings": location.warnings,
        "trouble": output::trouble(location.trouble.as_ref()), "scrub": location.scrub.as_ref().map(scrub_json),
    })
}

pub const COLUMNS: &[Column] = &[
    ("LOCATION", "/name", As::Text),
    ("STATE", "/state", As::Text),
    ("ONLINE", "/online", As::Text),
    ("KIND", "/kind", As::Text),
    ("USED", "/used_bytes", As::Bytes),
    ("CAPACITY", "/capacity_bytes", As::Bytes),
    ("FREE", "/free_bytes", As::Bytes),
    ("TO COME", "/pending_bytes", As::Bytes),
    ("ATTRIBUTES", "/attributes", As::Text),
];

const FIELDS: &[Column] = &[
    ("location", "/name", As::Text),
    ("state", "/state", As::Text),
    ("online", "/online", As::Text),
    ("trouble", "/trouble/reason", As::Text),
    ("since", "/trouble/since", As::Text),
    ("agent", "/agent", As::Text),
    ("path", "/path", As::Text),
    ("endpoint", "/endpoint", As::Text),
    ("attributes", "/attributes", As::Text),
    ("transient", "/transient", As::Text),
    ("read cost", "/read_cost", As::Text),
    ("copies", "/copies", As::Text),
    ("used", "/used_bytes", As::Bytes),
    ("after dedup", "/stored_bytes", As::Bytes),
    ("capacity", "/capacity_bytes", As::Bytes),
    ("high mark", "/high_mark_bytes", As::Bytes),
    ("low mark", "/low_mark_bytes", As::Bytes),
    ("free", "/free_bytes", As::Bytes),
    ("copies to come", "/pending_copies", As::Text),
    ("oldest asked at", "/oldest_pending", As::Text),
    ("copies failed", "/failed_copies", As::Text),
    ("copies to delete", "/garbage_copies", As::Text),
    ("last scrub", "/scrub/finished", As::Text),
    ("scrub reads contents", "/scrub/deep", As::Text),
    ("warnings", "/warnings", As::Text),
];

async fn fetch(session: &Session, name: &str) -> Result<LocationInfo, Fault> {
    Ok(session.client.get_location(GetLocationRequest { name: name.into() }).await?.location.unwrap_or_default())
}

/// Waits until `progress`, which gives bytes done and in all, gives nothing. Returns the location if it got there.
async fn wait(
    session: &Session,
    name: &str,
    label: &'static str,
    progress: impl Fn(&LocationInfo) -> Option<(u64, u64)>,
) -> Result<LocationInfo, Fault> {
    let mut wait = session.wait(label);
    loop {
        let location = fetch(session, name).await?;
        let Some((done, total)) = progress(&location) else { return Ok(location) };
        let reason = location.trouble.as_ref().map(|trouble| &*trouble.reason);
        let keeps_failing = location.trouble.as_ref().is_some_and(|trouble| trouble.attempts >= 3);
        let stuck =
            keeps_failing || (reason.is_some() && (!location.online || location.state() == LocationState::Draining));
        if let Some(why) = wait.step(done, total, reason, stuck.then(Span::default)) {
            return Err(Fault::refused(format!("{label} {name} is {why}")));
        }
        tokio::time::sleep(POLL / 2).await;
    }
}

async fn update(session: &Session, request: UpdateLocationRequest) -> Result<LocationInfo, Fault> {
    let updated = session.client.update_location(request).await?;
    output::warn(&updated.warnings);
    Ok(updated.location.unwrap_or_default())
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let to_state = |name: &str, state: LocationState| UpdateLocationRequest {
            name: name.into(),
            state: state.into(),
            ..Default::default()
        };
        let (location, verb) = match self {
            Self::Add(add) => (add.run(session).await?, "added"),
            Self::Ls { expression } => {
                let request = ListLocationsRequest { expression: expression.unwrap_or_default(), ..Default::default() };
                output::warn(
                    &session
                        .client
                        .list_locations(ListLocationsRequest { page_size: 1, ..request.clone() })
                        .await?
                        .warnings,
                );
                return session
                    .out
                    .list(session.client.locations(request), location_json, COLUMNS)
                    .await
                    .map(|()| Exit::Done);
            }
            Self::Show { name } => {
                let location = location_json(&fetch(session, &name).await?);
                return Ok(session.out.record(&location, FIELDS).map(|()| Exit::Done)?);
            }
            Self::Set { name, traits, unset, agent } => (
                update(session, UpdateLocationRequest { remove_attributes: unset, agent, ..traits.request(name) })
                    .await?,
                "changed",
            ),
            Self::Pause { name } => (update(session, to_state(&name, LocationState::Paused)).await?, "paused"),
            Self::Resume { name } => (update(session, to_state(&name, LocationState::Active)).await?, "resumed"),
            Self::Drain { name, wait: waits, dry_run: DryRun { dry_run } } => {
                let before =
                    update(session, UpdateLocationRequest { dry_run, ..to_state(&name, LocationState::Draining) })
                        .await?;
                if dry_run || !waits {
                    let verb = if dry_run { "would move" } else { "moving" };
                    let text =
                        format!("{verb} {} of {} off {name}", count(before.copies, "copy"), Size(before.used_bytes));
                    return session.done(location_json(&before), text);
                }
                let left = |at: &LocationInfo| {
                    at.copies + at.pending_copies + at.failed_copies + if at.online { at.garbage_copies } else { 0 }
                };
                let progress = |at: &LocationInfo| {
                    (left(at) > 0).then(|| (before.used_bytes.saturating_sub(at.used_bytes), before.used_bytes))
                };
                (wait(session, &name, "draining", progress).await?, "drained")
            }
            Self::Lost { name, dry_run } => return lost(session, name, dry_run.dry_run).await,
            Self::Scrub { name, wait, collect_uncatalogued, dry_run } => {
                let request = StartScrubRequest { name, collect_uncatalogued: collect_uncatalogued && !dry_run };
                return scrub(session, request, wait || dry_run).await;
            }
            Self::Rm { name, dry_run } => {
                session
                    .client
                    .remove_location(RemoveLocationRequest { name: name.clone(), dry_run: dry_run.dry_run })
                    .await?;
                return session.removed("location", &name, dry_run);
            }
        };
        session.done(
            location_json(&location),
            format_args!("{verb} location {}", location.spec.as_ref().map_or("", |spec| &spec.name)),
        )
    }
}

impl Add {
    async fn run(self, session: &Session) -> Result<LocationInfo, Fault> {
        let kind = match self.s3 {
            Some(url) => backend::Kind::S3(S3Backend {
                url,
                endpoint: self.endpoint.unwrap_or_default(),
                region: self.region.unwrap_or_default(),
            }),
            None => backend::Kind::Disk(DiskBackend { path: self.path.unwrap_or_default() }),
        };
        let traits = self.traits.request(self.name);
        let spec = LocationSpec {
            name: traits.name,
            agent: self.agent.unwrap_or_default(),
            backend: Some(Backend { kind: Some(kind) }),
            attributes: traits.set_attributes,
            capacity_bytes: traits.capacity_bytes.unwrap_or(0),
            transient: self.transient,
            read_cost: traits.read_cost,
            high_mark_bytes: traits.high_mark_bytes.unwrap_or(0),
            low_mark_bytes: traits.low_mark_bytes.unwrap_or(0),
        };
        let added = session.client.add_location(AddLocationRequest { spec: Some(spec) }).await?;
        output::warn(&added.warnings);
        Ok(added.location.unwrap_or_default())
    }
}

async fn lost(session: &mut Session, name: String, dry_run: bool) -> Outcome {
    let (mut request, mut files) =
        (DeclareLostRequest { name: name.clone(), dry_run, page_size: 10_000, ..Default::default() }, Vec::new());
    loop {
        let page = session.client.declare_lost(request.clone()).await?;
        page.lost_files.iter().try_for_each(|file| session.out.line(Escaped(file)))?;
        files.extend(page.lost_files);
        (request.dry_run, request.page_token) = (true, page.next_page_token);
        if request.page_token.is_empty() {
            break;
        }
    }
    let text = format!(
        "location {name} {} lost; {} with no other copy",
        if dry_run { "would be" } else { "is" },
        count(files.len() as u64, "file")
    );
    let rows: Value = files.iter().map(|file| named(file, json!({}))).collect();
    session.done(json!({ "name": name, "lost_files": rows, "dry_run": dry_run }), text)
}

async fn scrub(session: &mut Session, request: StartScrubRequest, waits: bool) -> Outcome {
    let name = request.name.clone();
    let started = session.client.start_scrub(request).await?.location.unwrap_or_default();
    if !waits {
        return session.done(
            location_json(&started),
            format_args!("scrubbing {name}; `drover location show {name}` says when it is done"),
        );
    }
    let progress = |at: &LocationInfo| {
        at.scrub.as_ref().filter(|scrub| scrub.finished_ms == 0).map(|scrub| (scrub.bytes, at.used_bytes))
    };
    let location = wait(session, &name, "scrubbing", progress).await?;
    let ScrubInfo { copies, bytes, corrupt, missing, uncatalogued, findings, archived, unchecked, .. } =
        location.scrub.clone().unwrap_or_default();
    findings.iter().try_for_each(|finding| session.out.line(printable(finding)))?;
    let (copies, bytes) = (count(copies, "copy"), Size(bytes));
    let mut text = format!(
        "scrubbed {name}: {copies} of {bytes}; {corrupt} corrupt, {missing} missing, {uncatalogued} uncatalogued"
    );
    if archived + unchecked > 0 {
        text += &format!(", {archived} archived, {unchecked} that could not be checked");
    }
    session.out.result(&location_json(&location), text)?;
    Ok(if archived + unchecked > 0 { Exit::Partly } else { Exit::Done })
}
