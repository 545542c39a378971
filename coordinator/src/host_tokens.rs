//! Tokens that are made on a coordinator's host, by someone who has none.
//!
//! The command leaves the token's record in the coordinator's directory. That coordinator posts it to the metadata,
//! outside the log, and whoever leads takes it from there. The record has the token's seal, which is no secret.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use drover_background::{Next, Worker};
use drover_net::blocking;
use drover_proto::{
    Context, Result, check_label, limits,
    units::{Span, Time},
};
use drover_text::Escaped;
use drover_trust::{Token, files};
use prost::Message;

use crate::{
    accounts::TokenRecord,
    home::Home,
    leader::Leader,
    metadata::{Change, Metadata},
    restoring,
    state::State,
};

const POSTED: &[u8] = b"\xfftokens/";
const FILE_START: &str = "token-";
const FILE_END: &str = ".new";
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Has the cluster take a token, as soon as the coordinator of `dir` runs.
pub fn leave_token(dir: &Path, token: &Token, account: &str, label: &str, lifetime: Option<Span>) -> Result<()> {
    check_label("account", account)?;
    limits::at_most("bytes in a label", label.len(), limits::TEXT_BYTES)?;
    let record = TokenRecord::for_account(token, account, label, Time::now(), lifetime);
    let path = dir.join(format!("{FILE_START}{}{FILE_END}", token.id()));
    let draft = path.with_extension("draft");
    files::write_private(&draft, record.encode_to_vec())?;
    // The coordinator may run as another user than this command.
    fs::set_permissions(&draft, Permissions::from_mode(0o644))
        .and_then(|()| fs::rename(&draft, &path))
        .about(Escaped::path(&path))
}

fn left_files(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(dir).about(Escaped::path(dir))? {
        let entry = entry?;
        if entry.file_name().to_str().is_some_and(|name| name.starts_with(FILE_START) && name.ends_with(FILE_END)) {
            paths.push(entry.path());
        }
    }
    Ok(paths)
}

/// Moves the tokens from a coordinator's directory to the metadata.
pub struct TokenPoster {
    pub home: Arc<Home>,
    pub store: Arc<dyn Metadata>,
}

impl TokenPoster {
    async fn post(&self, path: &Path) -> Result<()> {
        let record = TokenRecord::decode(&*tokio::fs::read(path).await?)?;
        let key = [POSTED, record.id.as_bytes()].concat();
        self.store.commit(&[], &[Change::put(key, record.encode_to_vec())]).await?;
        Ok(tokio::fs::remove_file(path).await?)
    }

    async fn post_all(&self) -> Result<()> {
        let dir = self.home.dir().to_owned();
        let mut outcome = Ok(());
        for path in blocking(move || left_files(&dir)).await? {
            outcome = outcome.and(self.post(&path).await.about(Escaped::path(&path)));
        }
        outcome
    }
}

impl Worker for TokenPoster {
    fn activity(&self) -> String {
        "passing on a token from this host".into()
    }

    async fn work(&mut self) -> Result<Next> {
        self.post_all().await?;
        Ok(Next::After(LOOK_EVERY))
    }
}

/// Adds the tokens that have been posted.
pub struct TokenTaker {
    pub leader: Arc<Leader>,
    pub store: Arc<dyn Metadata>,
}

impl Worker for TokenTaker {
    fn activity(&self) -> String {
        "taking the tokens from the coordinators' hosts".into()
    }

    async fn work(&mut self) -> Result<Next> {
        for (key, value) in self.store.scan(POSTED).await? {
            let add = |state: &mut State| {
                let record = TokenRecord::decode(value)?;
                let what = format!("token {} for {}", record.id, record.account);
                restoring::add_host_token(&mut state.data.base, record).map(|()| what)
            };
            match self.leader.transact(add).await {
                Ok(what) => tracing::info!(target: "audit", "AddToken: {what}, made on a coordinator's host"),
                Err(fault) if fault.is_transient() => return Err(fault),
                Err(fault) => tracing::warn!("a token from a coordinator's host is refused: {fault}"),
            }
            self.store.commit(&[], &[Change::delete(key)]).await?;
        }
        Ok(Next::After(LOOK_EVERY))
    }
}
