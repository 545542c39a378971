//! Dumps and loads. `docs/formats.md` describes what is stored.
//!
//! A [`root`] holds files. A [`table`] is one of them, [`rows`] says what is in it, and a [`manifest`] vouches for it.
//! [`write`] runs a dump's tasks, [`read`] takes a batch apart again, and [`load`] runs a load's.

mod load;
mod manifest;
mod read;
mod root;
mod rows;
mod table;
mod write;

use drover_proto::{
    Context, Fault, Result,
    dump::check_id,
    limits,
    v1::{try_root_request::Step, *},
};
pub use read::{Verified, verify};
use root::Root;

use crate::Node;

const PROBE: &str = "probe";
/// It stays while the dump runs, so that an agent whose mount is away does not write to the disk below.
const MARK: &str = "probe/.first";

impl Node {
    fn dump_root(&self, root: Option<DumpRoot>, job: &str) -> Result<Root> {
        Root::open(&root.unwrap_or_default(), job, &self.settings, Some(&self.allowed))
    }

    pub async fn try_root(&self, request: TryRootRequest) -> Result<TryRootResponse> {
        check_id(&request.job)?;
        let (step, root) = (request.step(), self.dump_root(request.root, &request.job)?);
        let mut response = TryRootResponse::default();
        match step {
            Step::Mark => {
                root.erase(PROBE).await?;
                root.write(MARK, request.job).await?;
            }
            Step::FindMark => {
                root.size(MARK).await?;
                root.write(&format!("{PROBE}/{}", self.name), request.job).await?;
            }
            Step::Unmark => root.remove_unless(|_| false).await?,
            Step::FindDump => drop(root.size(manifest::JOB_FILE).await.map_err(manifest::explain_missing)?),
            Step::ListParts => {
                let range = request.range.unwrap_or_default();
                let (mut parts, mut bytes) = (manifest::JobReader::open(&root).await?, 0);
                while let Some(part) = parts.next().await? {
                    let own = part.range.clone().unwrap_or_default();
                    if own.begin < range.end && range.begin < own.end {
                        bytes += prost::Message::encoded_len(&part) + 4;
                        limits::at_most("bytes that list its batches", bytes, limits::MESSAGE_BYTES)
                            .about("load a smaller range at a time")?;
                        response.parts.push(part);
                    }
                }
            }
            Step::Unspecified => return Err(Fault::invalid("the request has no step")),
        }
        Ok(response)
    }
}
