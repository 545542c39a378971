//! Finds out what a get is of, and fixes its moment.

use bytes::Bytes;
use drover_proto::{Name, Result, v1::*};

use super::options::GetOptions;
use crate::{client::Client, view::View};

pub struct Subject {
    pub name: Name,
    pub description: OpenViewResponse,
    /// A live file needs none, since it has one version at a time.
    view: Option<View>,
}

impl Subject {
    pub async fn find(client: &Client, name: &Name, options: &GetOptions) -> Result<Self> {
        let name = Name::parse_trimmed(name.as_bytes())?;
        let mut description = OpenViewResponse { prefixes: vec![name.prefix().into()], ..OpenViewResponse::default() };
        if options.at.is_none() {
            match client.stat(StatRequest { name: name.to_wire() }).await?.entry {
                Some(stat_response::Entry::File(file)) => {
                    return Ok(Self {
                        name,
                        description: OpenViewResponse { file: file.spec, ..description },
                        view: None,
                    });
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

    pub fn view(&self) -> Bytes {
        self.description.view.clone()
    }

    pub async fn close(self) {
        if let Some(view) = self.view {
            view.close().await;
        }
    }
}
