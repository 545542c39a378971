//! `dataset`, `container`, `attach` and `detach`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::{Args, Subcommand};
use drover_proto::{Name, limits::BATCH_ITEMS, v1::*};
use drover_text::word;
use futures::{TryStreamExt, future::ready};
use prost::bytes::Bytes;
use serde_json::json;

use crate::{
    args,
    exit::Outcome,
    output::{Column, named},
    session::Session,
};

#[derive(Subcommand)]
pub enum Command {
    /// Make an empty one
    ///
    /// Example: drover dataset add lab:run-7
    Add {
        #[arg(value_parser = args::name())]
        name: Name,
    },
    /// Refuse every change to its members
    ///
    /// Example: drover dataset close lab:run-7
    Close {
        #[arg(value_parser = args::name())]
        name: Name,
    },
    /// Let a closed one change again
    ///
    /// Example: drover dataset open lab:run-7
    Open {
        #[arg(value_parser = args::name())]
        name: Name,
    },
    /// List them
    ///
    /// Example: drover dataset ls lab:
    Ls {
        /// Only names that begin with this
        prefix: Option<OsString>,
        /// Only the members of this container
        #[arg(long = "in", value_name = "CONTAINER", value_parser = args::name())]
        parent: Option<Name>,
    },
}

#[derive(Subcommand)]
pub enum Links {
    /// Put files into a dataset, or datasets and containers into a container
    ///
    /// Example: drover attach lab:2026 lab:run-7 lab:run-8
    Attach(Members),
    /// Take members out of a dataset or container; they stay in the catalogue
    ///
    /// Example: drover detach lab:2026 lab:run-7
    Detach(Members),
}

#[derive(Args)]
pub struct Members {
    #[arg(value_parser = args::name())]
    parent: Name,
    #[arg(required = true, value_parser = args::name())]
    children: Vec<Name>,
}

fn noun(kind: CollectionKind) -> String {
    word(kind.as_str_name()).to_lowercase()
}

/// Lists the collections of one kind, or of both.
pub async fn list(session: &mut Session, kind: Option<CollectionKind>, request: ListCollectionsRequest) -> Outcome {
    const COLUMNS: &[Column] = &[
        Column::text("KIND", "/kind"),
        Column::text("MEMBERS", "/members"),
        Column::bytes("SIZE", "/bytes"),
        Column::text("CLOSED", "/closed"),
        Column::name("NAME", "/name"),
    ];
    let is_wanted = move |found: &CollectionInfo| ready(kind.is_none_or(|kind| kind == found.kind()));
    let wanted = session.client.collections(request).try_filter(is_wanted);
    let row = |found: &CollectionInfo| {
        let bytes = (found.kind() == CollectionKind::Dataset).then_some(found.bytes);
        named(
            &found.name,
            json!({ "kind": noun(found.kind()), "members": found.members, "bytes": bytes, "closed": found.closed }),
        )
    };
    session.list(wanted, row, COLUMNS).await
}

impl Command {
    pub async fn run(self, kind: CollectionKind, session: &mut Session) -> Outcome {
        match self {
            Self::Add { name } => {
                session.client.add_collection(AddCollectionRequest { name: name.to_wire(), kind: kind.into() }).await?;
                report(session, "added", kind, &name, false)
            }
            Self::Close { name } => set_closed(session, kind, &name, true).await,
            Self::Open { name } => set_closed(session, kind, &name, false).await,
            Self::Ls { prefix, parent } => {
                let request = ListCollectionsRequest {
                    prefix: prefix.unwrap_or_default().into_vec().into(),
                    parent: parent.unwrap_or_default().to_wire(),
                    ..ListCollectionsRequest::default()
                };
                list(session, Some(kind), request).await
            }
        }
    }
}

async fn set_closed(session: &mut Session, kind: CollectionKind, name: &Name, closed: bool) -> Outcome {
    session.client.set_closed(SetClosedRequest { name: name.to_wire(), closed, kind: kind.into() }).await?;
    report(session, if closed { "closed" } else { "opened" }, kind, name, closed)
}

fn report(session: &mut Session, verb: &str, kind: CollectionKind, name: &Name, closed: bool) -> Outcome {
    let value = named(name.as_bytes(), json!({ "kind": noun(kind), "closed": closed }));
    session.done(value, format_args!("{verb} {} {name}", noun(kind)))
}

impl Links {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Attach(members) => {
                for children in members.batches() {
                    session.client.attach(AttachRequest { parent: members.parent.to_wire(), children }).await?;
                }
                members.report(session, "attached", "to")
            }
            Self::Detach(members) => {
                for children in members.batches() {
                    session.client.detach(DetachRequest { parent: members.parent.to_wire(), children }).await?;
                }
                members.report(session, "detached", "from")
            }
        }
    }
}

impl Members {
    /// The children, as many at a time as one request takes.
    fn batches(&self) -> impl Iterator<Item = Vec<Bytes>> {
        self.children.chunks(BATCH_ITEMS).map(|children| children.iter().map(Name::to_wire).collect())
    }

    fn report(&self, session: &mut Session, verb: &str, preposition: &str) -> Outcome {
        let number = self.children.len();
        let value = named(self.parent.as_bytes(), json!({ verb: number }));
        session.done(value, format_args!("{verb} {number} {preposition} {}", self.parent))
    }
}
