//! `dataset`, `container`, `attach` and `detach`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use clap::{Args, Subcommand};
use drover_proto::{Name, limits::BATCH_ITEMS, v1::*};
use drover_text::word;
use futures::{TryStreamExt, future::ready};
use serde_json::json;

use super::{Outcome, Session};
use crate::{
    Exit, args,
    output::{As, Column, named},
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
    Attach(Family),
    /// Take members out of a dataset or container; they stay in the catalogue
    ///
    /// Example: drover detach lab:2026 lab:run-7
    Detach(Family),
}

#[derive(Args)]
pub struct Family {
    #[arg(value_parser = args::name())]
    parent: Name,
    #[arg(required = true, value_parser = args::name())]
    children: Vec<Name>,
}

fn noun(kind: CollectionKind) -> String {
    word(kind.as_str_name()).to_lowercase()
}

/// Those of one kind, or with `Unspecified` of both.
pub async fn list(session: &mut Session, kind: CollectionKind, request: ListCollectionsRequest) -> Outcome {
    const COLUMNS: &[Column] = &[
        ("KIND", "/kind", As::Text),
        ("MEMBERS", "/members", As::Text),
        ("SIZE", "/bytes", As::Bytes),
        ("CLOSED", "/closed", As::Text),
        ("NAME", "/name", As::Name),
    ];
    let wanted = session
        .client
        .collections(request)
        .try_filter(|found| ready([found.kind(), CollectionKind::Unspecified].contains(&kind)));
    let row = |found: &CollectionInfo| {
        let bytes = (found.kind() == CollectionKind::Dataset).then_some(found.bytes);
        named(
            &found.name,
            json!({ "kind": noun(found.kind()), "members": found.members, "bytes": bytes, "closed": found.closed }),
        )
    };
    session.out.list(wanted, row, COLUMNS).await?;
    Ok(Exit::Done)
}

impl Command {
    pub async fn run(self, kind: CollectionKind, session: &mut Session) -> Outcome {
        let closed = matches!(self, Self::Close { .. });
        let (name, verb) = match self {
            Self::Add { name } => {
                session.client.add_collection(AddCollectionRequest { name: name.to_wire(), kind: kind.into() }).await?;
                (name, "added")
            }
            Self::Close { name } | Self::Open { name } => {
                session.client.set_closed(SetClosedRequest { name: name.to_wire(), closed, kind: kind.into() }).await?;
                (name, if closed { "closed" } else { "opened" })
            }
            Self::Ls { prefix, parent } => {
                let (prefix, parent) =
                    (prefix.unwrap_or_default().into_vec().into(), parent.unwrap_or_default().to_wire());
                return list(
                    session,
                    kind,
                    ListCollectionsRequest { prefix, parent, ..ListCollectionsRequest::default() },
                )
                .await;
            }
        };
        session.done(
            named(name.as_bytes(), json!({ "kind": noun(kind), "closed": closed })),
            format_args!("{verb} {} {name}", noun(kind)),
        )
    }
}

impl Links {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let (Self::Attach(family) | Self::Detach(family)) = &self;
        for children in family.children.chunks(BATCH_ITEMS) {
            let (parent, children) = (family.parent.to_wire(), children.iter().map(Name::to_wire).collect());
            match self {
                Self::Attach(_) => session.client.attach(AttachRequest { parent, children }).await.map(drop)?,
                Self::Detach(_) => session.client.detach(DetachRequest { parent, children }).await.map(drop)?,
            }
        }
        let ((verb, how), number) =
            (if let Self::Attach(_) = self { ("attached", "to") } else { ("detached", "from") }, family.children.len());
        session.done(
            named(family.parent.as_bytes(), json!({ verb: number })),
            format_args!("{verb} {number} {how} {}", family.parent),
        )
    }
}
