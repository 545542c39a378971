//! Lists a store's copies, and walks its directories to find what its database does not explain.

use std::{collections::BTreeMap, path::Path};

use drover_proto::{Result, v1::ServerShare};
use drover_text::Escaped;

use super::{
    Store,
    index::{PACK_IDS, SALVAGE_IDS},
    objects::content_bytes,
    walk::{Found, walk},
};

const MOST_STRAYS: usize = 1000;

/// What a walk of the directories has found.
#[derive(Debug, Default, PartialEq)]
pub struct Survey {
    /// A line for each of the first things in the directories that no record explains, but for what is being worked on.
    pub strays: Vec<String>,
    /// What each other server holds here.
    pub other_servers: Vec<ServerShare>,
}

/// A [`Survey`], with the ids of all of this server's copies, whole or begun.
#[derive(Debug, Default, PartialEq)]
pub struct Inventory {
    pub ids: Vec<u64>,
    pub strays: Vec<String>,
    pub other_servers: Vec<ServerShare>,
}

#[derive(Default)]
struct Findings {
    strays: Vec<String>,
    shares: BTreeMap<String, ServerShare>,
}

impl Findings {
    fn add_stray(&mut self, dir: &Path, problem: impl std::fmt::Display) {
        if self.strays.len() < MOST_STRAYS {
            self.strays.push(format!("{} {problem}", Escaped::path(dir)));
        }
    }

    fn add_to_share(&mut self, guid: String, dir: &Path) {
        let share = self.shares.entry(guid.clone()).or_insert(ServerShare { guid, objects: 0, bytes: 0 });
        share.objects += 1;
        share.bytes += content_bytes(dir);
    }
}

impl Store {
    /// Has every id in memory at once. For a large store, use [`Store::survey`] and [`Store::copy_ids_from`].
    pub fn inventory(&self) -> Result<Inventory> {
        let Survey { strays, other_servers } = self.survey()?;
        Ok(Inventory { ids: self.copy_ids_from(0, usize::MAX)?, strays, other_servers })
    }

    /// Up to `most` ids of copies, whole or begun, in order from `first` on.
    pub fn copy_ids_from(&self, first: u64, most: usize) -> Result<Vec<u64>> {
        let end = if self.rebuild() == 0 { PACK_IDS } else { SALVAGE_IDS };
        self.index.known_ids(first.min(end), end, most)
    }

    /// It also finishes the deletions that have been abandoned.
    pub fn survey(&self) -> Result<Survey> {
        self.check_present()?;
        let mut findings = Findings::default();
        walk(&self.objects, |found| self.examine(found, &mut findings))?;
        self.check_present()?;
        Ok(Survey { strays: findings.strays, other_servers: findings.shares.into_values().collect() })
    }

    fn examine(&self, found: Found, findings: &mut Findings) -> Result<()> {
        match found {
            Found::Own(id) => {
                let dir = self.objects.own_dir(id);
                self.check_holder(id, &dir, &dir, findings)?;
            }
            Found::OthersPack { server, dir } => findings.add_to_share(server, &dir),
            Found::Unreadable { dir, error } => findings.add_stray(&dir, format_args!("cannot be listed: {error}")),
            Found::Hashed { digest, own_holders, other_servers } => {
                let dir = self.objects.hashed_dir(&digest);
                let is_abandoned = own_holders.is_empty() && other_servers.is_empty();
                if is_abandoned && !self.objects.finish_abandoned_deletion(&digest).unwrap_or(false) {
                    findings.add_stray(&dir, "is half deleted, and can be removed by hand");
                }
                for id in own_holders {
                    self.check_holder(id, &dir, &self.objects.holder(&dir, id), findings)?;
                }
                for server in other_servers {
                    findings.add_to_share(server, &dir);
                }
            }
        }
        Ok(())
    }

    /// `seen` is the path that showed the walk this holder. It may have been deleted since.
    fn check_holder(&self, id: u64, dir: &Path, seen: &Path, findings: &mut Findings) -> Result<()> {
        if !self.index.knows_holder(id)? && !self.claims.is_taken(id) && seen.try_exists().unwrap_or(true) {
            findings.add_stray(dir, format_args!("has the holder {id}, which has no record"));
        }
        Ok(())
    }
}
