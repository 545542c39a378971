//! Finds out what a get is of, and fixes its moment.

use bytes::Bytes;
use drover_proto::{Fault, Name, Result, v1::*};

use crate::{batches::LARGE_BYTES, client::Client, options::GetOptions, view::View};

/// Which live files are read through a view.
#[derive(Clone, Copy, PartialEq)]
pub enum Pinning {
    /// If the file is overwritten meanwhile, the get takes the new version.
    NoFiles,
    /// Those that are read in parts, which must all be of one version.
    LargeFiles,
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
                    if pinning == Pinning::NoFiles || !is_large {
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
