//! Lists what a name or a pattern stands for, now or at some moment. `ls`, `du`, `find` and others share it.

use drover_client::{Client, View};
use drover_proto::{Code, Fault, Result, v1::*};
use drover_text::Escaped;
use drover_tree::Glob;
use futures::{
    StreamExt, TryStreamExt, future,
    stream::{self, BoxStream},
};

use crate::{exit::Exit, output};

const PAGE_SIZE: u32 = 5000;

pub type Files = BoxStream<'static, Result<FileInfo>>;

/// What a list was opened with. It must be finished.
pub struct Matching {
    /// Set if the name was taken as a pattern.
    pub glob: Option<Glob>,
    view: Option<View>,
}

pub fn name_of(file: &FileInfo) -> &[u8] {
    file.spec.as_ref().map_or(b"", |spec| &spec.name)
}

/// How many parts a path has, whether or not it ends in a slash.
pub fn levels_in(path: &[u8]) -> u32 {
    path.split(|byte| *byte == b'/').filter(|part| !part.is_empty()).count() as u32
}

/// Each scope, as `scope:`.
pub async fn all_scopes(client: &Client) -> Result<Vec<Vec<u8>>> {
    client.scopes(ListScopesRequest::default()).map_ok(|scope| format!("{}:", scope.name).into()).try_collect().await
}

/// Fails with NOT_FOUND if there are none.
async fn unless_empty(mut files: Files, name: &[u8]) -> Result<Files> {
    let first =
        files.try_next().await?.ok_or_else(|| Fault::not_found(format!("no name matches {}", Escaped(name))))?;
    Ok(stream::iter([Ok(first)]).chain(files).boxed())
}

impl Matching {
    /// A name with a wildcard is a pattern only if there is no such name. A directory that matches comes with all that
    /// is in it, and `request.depth` is counted from there.
    pub async fn open(
        client: &Client,
        name: &[u8],
        at: Option<When>,
        request: ListFilesRequest,
    ) -> Result<(Self, Files)> {
        let exact = Self::open_exact(client, name, at.clone(), request.clone()).await;
        let Ok(Some(glob)) = Glob::of_name(name) else { return exact };
        let checked = match exact {
            Ok((matching, files)) => unless_empty(files, name).await.map(|files| (matching, files)),
            Err(fault) => Err(fault),
        };
        if !checked.as_ref().is_err_and(|fault| fault.code == Code::NotFound) {
            return checked;
        }
        let depth = request.depth;
        let request = ListFilesRequest {
            depth: if depth == 0 { 0 } else { glob.levels().map_or(0, |levels| levels.saturating_add(depth)) },
            directories: request.directories || depth > 0,
            ..request
        };
        let (matching, files) = Self::open_exact(client, glob.start(), at, request).await?;
        let matching = Self { glob: Some(glob.clone()), ..matching };
        let is_wanted = move |file: &FileInfo| {
            let name = name_of(file);
            future::ready(glob.outermost(name).is_some_and(|top| depth == 0 || levels_in(&name[top.len()..]) <= depth))
        };
        Ok((matching, unless_empty(files.try_filter(is_wanted).boxed(), name).await?))
    }

    async fn open_exact(
        client: &Client,
        name: &[u8],
        at: Option<When>,
        request: ListFilesRequest,
    ) -> Result<(Self, Files)> {
        let mut request = ListFilesRequest { name: name.to_vec().into(), page_size: PAGE_SIZE, ..request };
        let mut view = None;
        if at.is_some() {
            request.view = view.insert(client.view(request.name.clone(), at).await?).token();
        }
        Ok((Self { glob: None, view }, client.files(request)))
    }

    /// Warns if files of that moment may be missing.
    pub async fn finish(self) -> Exit {
        let Some(view) = self.view else { return Exit::Done };
        let incomplete = view.description().incomplete.clone();
        view.close().await;
        if incomplete.is_empty() {
            return Exit::Done;
        }
        output::warn(&[format!("files that have changed since may be missing: {incomplete}")]);
        Exit::Partly
    }
}
