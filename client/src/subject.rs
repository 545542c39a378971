//! Finds out what a get is of, and fixes its moment.

use bytes::Bytes;
use drover_proto::{Fault, Name, Result, v1::*};
use drover_tree::Glob;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};

use crate::{batches::LARGE_BYTES, client::Client, options::GetOptions, view::View};

/// When a single live file is read through a view.
#[derive(Clone, Copy, PartialEq)]
pub enum Pinning {
    /// If the file is overwritten meanwhile, the get takes the new version.
    Never,
    /// A large file is read in parts, which must all be of one version.
    IfLarge,
    /// Its attributes are taken from its description, so its content must be that of the same version.
    Always,
}

pub struct Subject {
    pub name: Name,
    pub description: OpenViewResponse,
    view: Option<View>,
}

impl Subject {
    pub async fn find(client: &Client, name: &Name, options: &GetOptions, pinning: Pinning) -> Result<Self> {
        if let Some(from) = &options.from {
            // This refuses a location that does not exist.
            client.get_location(GetLocationRequest { name: from.clone() }).await?;
        }
        let name = Name::parse_trimmed(name.as_bytes())?;
        let mut description = OpenViewResponse { prefixes: vec![name.prefix().into()], ..OpenViewResponse::default() };
        if options.at.is_none() {
            match client.stat(StatRequest { name: name.to_wire() }).await?.entry {
                Some(stat_response::Entry::File(file)) => {
                    let is_large = file.spec.as_ref().is_some_and(|spec| spec.size > LARGE_BYTES);
                    description.file = file.spec;
                    if pinning == Pinning::Never || (pinning == Pinning::IfLarge && !is_large) {
                        return Ok(Self { name, description, view: None });
                    }
                }
                Some(stat_response::Entry::Collection(collection)) => description.bytes = collection.bytes,
                None => {}
            }
        }
        match client.view(name.to_wire(), options.at.clone()).await {
            Ok(view) => Ok(Self { name, description: view.description().clone(), view: Some(view) }),
            // A coordinator of release 1 has no views.
            Err(fault) if fault.is_from_release_1() && options.at.is_none() => {
                Ok(Self { name, description, view: None })
            }
            Err(fault) => Err(fault),
        }
    }

    /// The directory or the scope that has all the matches of the pattern `name`.
    pub async fn around(client: &Client, name: &Name, glob: &Glob, options: &GetOptions) -> Result<Self> {
        let view = client.view(Bytes::copy_from_slice(glob.start()), options.at.clone()).await?;
        let description = OpenViewResponse { file: None, bytes: 0, ..view.description().clone() };
        Ok(Self { name: name.clone(), description, view: Some(view) })
    }

    /// Its files and directories, in order.
    pub fn specs(&self, client: &Client) -> BoxStream<'static, Result<FileSpec>> {
        match self.description.file.clone() {
            Some(file) => stream::iter([Ok(file)]).boxed(),
            None => client.specs_in(self.name.to_wire(), self.view()),
        }
    }

    /// Why files of its moment may be missing, if they may.
    pub fn why_incomplete(&self) -> Option<Fault> {
        let reason = &self.description.incomplete;
        let is_whole = reason.is_empty() || self.description.file.is_some();
        (!is_whole).then(|| Fault::not_found(format!("files that have changed since may be missing: {reason}")))
    }

    /// Fails if it is not a file.
    pub fn file(&self) -> Result<&FileSpec> {
        let not_a_file = || Fault::invalid(format!("{} is not a file, so it cannot go to stdout or a pipe", self.name));
        self.description.file.as_ref().ok_or_else(not_a_file)
    }

    pub fn view(&self) -> Bytes {
        self.description.view.clone()
    }

    pub async fn close(self) {
        if let Some(view) = self.view {
            view.close().await;
        }
    }
}
