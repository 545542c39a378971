//! Dumps and loads. `docs/formats.md` describes what is stored.
//!
//! A `root` holds files. A `table` is one of them, `rows` says what is in it, and a `manifest` vouches for it. `write`
//! runs a dump's tasks, which `gather` contents into a batch's `tables`. `read` takes a batch apart again, and `load`
//! runs a load's tasks. `survey` only looks.

mod gather;
mod load;
mod manifest;
mod read;
mod root;
mod rows;
mod survey;
mod table;
mod tables;
mod write;

use std::sync::Arc;

use drover_proto::{
    Context, Fault, Result,
    dump::check_id,
    limits,
    v1::{DumpPart, DumpRoot, KeyRange, TryRootRequest, TryRootResponse, try_root_request::Step},
};
pub(crate) use load::Loader;
use manifest::JobReader;
use prost::Message;
pub use read::{Verified, verify};
use root::Root;
pub use survey::find_dumps;
pub(crate) use write::Dumper;

use crate::{allow::Allowed, settings::Settings};

const PROBE: &str = "probe";
/// It stays while the dump runs, so that an agent whose mount is away does not write to the disk below.
const MARK: &str = "probe/.first";

/// Opens the roots of dumps as this agent may.
#[derive(Clone)]
pub(crate) struct Roots {
    agent_name: String,
    settings: Arc<Settings>,
    allowed: Arc<Allowed>,
}

impl Roots {
    pub fn new(agent_name: &str, settings: Arc<Settings>, allowed: Arc<Allowed>) -> Self {
        Self { agent_name: agent_name.into(), settings, allowed }
    }

    fn open(&self, root: Option<DumpRoot>, job: &str) -> Result<Root> {
        Root::open(&root.unwrap_or_default(), job, &self.settings, Some(&self.allowed))
    }

    pub async fn try_root(&self, request: TryRootRequest) -> Result<TryRootResponse> {
        let step = request.step();
        if step == Step::ListDumps {
            let dumps =
                survey::dumps_in(&request.root.unwrap_or_default(), &self.settings, Some(&self.allowed)).await?;
            return Ok(TryRootResponse { dumps, ..TryRootResponse::default() });
        }
        check_id(&request.job)?;
        let root = self.open(request.root, &request.job)?;
        let mut response = TryRootResponse::default();
        match step {
            Step::Mark => {
                root.erase(PROBE).await?;
                root.write(MARK, request.job).await?;
            }
            Step::FindMark => {
                root.size(MARK).await?;
                root.write(&format!("{PROBE}/{}", self.agent_name), request.job).await?;
            }
            Step::Unmark => root.remove_unless(|_| false).await?,
            Step::FindDump => {
                root.size(manifest::JOB_FILE).await.map_err(manifest::explain_missing)?;
            }
            Step::ListParts => response.parts = parts_within(&root, &request.range.unwrap_or_default()).await?,
            Step::ReadFirstPart => response = survey::first_part(&root, &request.range.unwrap_or_default()).await?,
            Step::Unspecified | Step::ListDumps => return Err(Fault::invalid("the request has no step")),
        }
        Ok(response)
    }
}

/// The batches of a dump that overlap `range`.
async fn parts_within(root: &Root, range: &KeyRange) -> Result<Vec<DumpPart>> {
    let mut reader = JobReader::open(root).await?;
    let mut parts = Vec::new();
    let mut message_bytes = 0;
    while let Some(part) = reader.next().await? {
        if part.range.as_ref().is_some_and(|covered| covered.overlaps(range)) {
            message_bytes += part.encoded_len() + 4;
            limits::at_most("bytes that list its batches", message_bytes, limits::MESSAGE_BYTES)
                .about("load a smaller range at a time")?;
            parts.push(part);
        }
    }
    Ok(parts)
}
