//! `du`.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    os::unix::ffi::OsStringExt,
};

use clap::Args;
use drover_proto::{Fault, Result, v1::*};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::matching::{Matching, all_scopes};
use crate::{
    args::At,
    exit::{Exit, Outcome},
    output::{Column, named},
    session::Session,
};

#[derive(Args)]
pub struct Du {
    /// A file, directory, dataset or container, a scope as `scope:`, or a pattern; without it, every scope
    name: Option<OsString>,
    /// Also add up the directories so many levels below the name; 0 gives only the total
    #[arg(long, value_name = "N", default_value_t = 1)]
    depth: usize,
    #[command(flatten)]
    at: At,
}

const COLUMNS: &[Column] =
    &[Column::bytes("SIZE", "/bytes"), Column::text("FILES", "/files"), Column::name("NAME", "/name")];

#[derive(Clone, Copy, Default)]
struct Amount {
    files: u64,
    bytes: u64,
}

impl Amount {
    fn add_file(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(bytes);
    }

    fn row(self, name: &[u8]) -> Value {
        named(name, json!({ "files": self.files, "bytes": self.bytes }))
    }
}

#[derive(Default)]
struct Usage {
    total: Amount,
    parts: BTreeMap<Vec<u8>, Amount>,
    /// The files with hard links whose bytes have been counted, by their group and size.
    counted: HashSet<(u64, u64)>,
}

impl Usage {
    /// Its first part is the first `first_end` bytes of its name, and it counts for at most `depth` of them.
    fn add(&mut self, spec: &FileSpec, first_end: Option<usize>, depth: usize) {
        let is_counted = spec.link_group != 0 && !self.counted.insert((spec.link_group, spec.size));
        let bytes = if is_counted { 0 } else { spec.size };
        self.total.add_file(bytes);
        let Some(first_end) = first_end else { return };
        let further_ends = (first_end..spec.name.len()).filter(|at| spec.name[*at] == b'/').map(|slash| slash + 1);
        for end in [first_end].into_iter().chain(further_ends).take(depth) {
            self.parts.entry(spec.name[..end].into()).or_default().add_file(bytes);
        }
    }
}

/// Where the directory ends that a file lies in, right below `top`. A member from elsewhere is counted from its scope.
fn end_of_first_directory(top: &[u8], name: &[u8]) -> Option<usize> {
    let top = top.strip_suffix(b"/").unwrap_or(top);
    let start =
        if name.starts_with(top) && matches!(name.get(top.len()), None | Some(b'/')) { top.len() + 1 } else { 0 };
    (start..name.len()).find(|at| name[*at] == b'/').map(|slash| slash + 1)
}

impl Du {
    async fn add_up(&self, session: &Session, top: &[u8], usage: &mut Usage) -> Result<Exit> {
        let request = ListFilesRequest { brief: true, ..ListFilesRequest::default() };
        let (matching, mut files) = Matching::open(&session.client, top, self.at.at.clone(), request).await?;
        while let Some(file) = files.try_next().await? {
            let spec = file.spec.unwrap_or_default();
            let first_end = match &matching.glob {
                Some(glob) => glob.outermost(&spec.name).map(<[u8]>::len),
                None if self.name.is_none() => Some(top.len()),
                None => end_of_first_directory(top, &spec.name),
            };
            usage.add(&spec, first_end, self.depth);
        }
        Ok(matching.finish().await)
    }

    pub async fn run(self, session: &mut Session) -> Outcome {
        let name = self.name.clone().map(OsString::into_vec);
        let tops = match &name {
            Some(name) => vec![name.clone()],
            None if self.at.at.is_some() => {
                return Err(Fault::invalid("--at needs a name, or a scope as `scope:`").into());
            }
            None => all_scopes(&session.client).await?,
        };
        let mut usage = Usage::default();
        let mut exit = Exit::Done;
        for top in &tops {
            exit = self.add_up(session, top, &mut usage).await?;
        }
        let mut rows: Vec<_> = usage.parts.iter().map(|(name, amount)| amount.row(name)).collect();
        let mut total = usage.total.row(name.as_deref().unwrap_or(b"total"));
        total["parts"] = rows.clone().into();
        session.out.document(&total)?;
        rows.push(total);
        session.out.table(&rows, COLUMNS)?;
        Ok(exit)
    }
}
