//! Walks a store's directories, to find what its database does not explain.

use std::{
    collections::{BTreeMap, HashSet},
    path::PathBuf,
};

use drover_proto::{Result, v1::ServerShare};
use drover_text::Escaped;

use super::{
    Store,
    index::{PACK_IDS, SALVAGE_IDS},
    objects::Found,
};

#[derive(Debug, Default, PartialEq)]
pub struct Inventory {
    /// The ids of all of this server's copies, whole or begun.
    pub ids: Vec<u64>,
    /// A line for each thing in the directories that no record explains, but for what is being worked on.
    pub strays: Vec<String>,
    /// What each other server holds here.
    pub other_servers: Vec<ServerShare>,
}

impl Store {
    /// It also finishes the deletions that have been abandoned.
    pub fn inventory(&self) -> Result<Inventory> {
        self.check_present()?;
        let mut held: Vec<(u64, PathBuf)> = Vec::new();
        let mut strays = Vec::new();
        let mut shares = BTreeMap::<String, ServerShare>::new();
        self.objects.walk(|found| {
            match found {
                Found::Own(id) => held.push((id, self.objects.own_dir(id))),
                Found::Unreadable { dir, error } => {
                    strays.push(format!("{} cannot be listed: {error}", Escaped::path(&dir)));
                }
                Found::Hashed { digest, own_holders, other_servers } => {
                    let dir = self.objects.hashed_dir(&digest);
                    let is_abandoned = own_holders.is_empty() && other_servers.is_empty();
                    if is_abandoned && !self.objects.reap_abandoned(&digest).unwrap_or(false) {
                        strays.push(format!("{} is half deleted, and can be removed by hand", Escaped::path(&dir)));
                    }
                    held.extend(own_holders.into_iter().map(|id| (id, dir.clone())));
                    for guid in other_servers {
                        let share = shares.entry(guid.clone()).or_insert(ServerShare { guid, objects: 0, bytes: 0 });
                        share.objects += 1;
                        share.bytes += self.objects.content_bytes(&digest);
                    }
                }
            }
            Ok(())
        })?;

        let mut ids = self.recorded_ids()?;
        let packs: HashSet<_> = self.index.memory.lock().packs.values().map(|pack| pack.item.id).collect();
        for (id, dir) in held {
            if ids.binary_search(&id).is_err() && !packs.contains(&id) && !self.claims.is_taken(id) {
                strays.push(format!("{} has the holder {id}, which has no record", Escaped::path(&dir)));
            }
        }
        let end = if self.rebuild() == 0 { PACK_IDS } else { SALVAGE_IDS };
        ids.retain(|id| *id < end);
        self.check_present()?;
        Ok(Inventory { ids, strays, other_servers: shares.into_values().collect() })
    }

    /// The ids of all intents and records, in order.
    fn recorded_ids(&self) -> Result<Vec<u64>> {
        let mut ids: Vec<_> = self.index.intents()?.iter().map(|item| item.id).collect();
        let mut next = Some(0);
        while let Some(first) = next {
            let page = self.index.records_from(first, 10_000)?;
            ids.extend(page.iter().map(|(item, _)| item.id));
            next = page.last().map(|(item, _)| item.id + 1);
        }
        ids.sort_unstable();
        Ok(ids)
    }
}
