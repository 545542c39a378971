//! The commands of every day. Each has a file of its own.

use clap::Subcommand;

use super::{cat::Cat, diff::Diff, find::Find, get::Get, listing::Ls, put::Put, removal::Rm, usage::Du};
use crate::{exit::Outcome, session::Session};

#[derive(Subcommand)]
pub enum Command {
    /// Store a file or a directory; repeating it sends only what has changed
    ///
    /// Example: drover put photos home:photos --copies 2 --wait
    Put(Put),
    /// Read a file, dataset or container back, verifying every byte
    ///
    /// Example: drover get home:photos restored
    Get(Get),
    /// Print files, or a range of their bytes, verifying each block first
    ///
    /// Example: drover cat home:disk.img --range 0-511
    Cat(Cat),
    /// List files and where their copies are
    ///
    /// Example: drover ls home:photos --depth 1
    Ls(Ls),
    /// Add up the files and bytes in a name and its directories
    ///
    /// Example: drover du home:photos
    Du(Du),
    /// List the files that have a given name, age, size, kind or owner
    ///
    /// Example: drover find home: --name '*.iso' --size +1GiB
    Find(Find),
    /// Say how a local tree, another name or another moment differs from a name; it exits with 0 either way
    ///
    /// Example: drover diff home:photos --at 1d photos
    Diff(Diff),
    /// Remove names with their rules; `drover restore` brings them back while their history is kept
    ///
    /// Example: drover rm home:photos -r
    Rm(Rm),
}

impl Command {
    pub async fn run(self, session: &mut Session) -> Outcome {
        match self {
            Self::Put(put) => put.run(session).await,
            Self::Get(get) => get.run(session).await,
            Self::Cat(cat) => cat.run(session).await,
            Self::Ls(ls) => ls.run(session).await,
            Self::Du(du) => du.run(session).await,
            Self::Find(find) => find.run(session).await,
            Self::Diff(diff) => diff.run(session).await,
            Self::Rm(rm) => rm.run(session).await,
        }
    }
}
