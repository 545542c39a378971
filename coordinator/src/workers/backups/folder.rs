//! The folder of the backups at one location, as the leader reaches it through that location's agent.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use drover_catalog::ids::LocationId;
use drover_proto::{
    Fault, Result,
    limits::BATCH_ITEMS,
    v1::{ListBackupRequest, ReadBackupRequest, RemoveBackupRequest, WriteBackupRequest},
};

use crate::{
    base::Base,
    leader::Leader,
    metadata::backup::{Folder, generation_of},
};

const CALL_TIME: Duration = Duration::from_secs(60);

pub struct RemoteFolder {
    pub leader: Arc<Leader>,
    pub location: LocationId,
    /// It is the folder of the disk as it was after so many moves.
    pub moves: u32,
}

/// Who is asked, and in whose name.
struct Call {
    agent: String,
    term: u64,
}

impl RemoteFolder {
    pub fn has_moved(&self, base: &Base) -> bool {
        base.locations.get(self.location).is_none_or(|location| location.moves != self.moves)
    }

    fn call(&self) -> Result<Call> {
        let state = self.leader.durable()?;
        let base = state.base();
        if self.has_moved(base) {
            return Err(Fault::unavailable("the location has moved"));
        }
        Ok(Call { agent: base.locations.existing(self.location)?.agent.clone(), term: base.cx.term() })
    }

    /// It fails with NOT_FOUND if the file that it `follows` is gone.
    pub async fn write(&self, name: String, data: Bytes, follows: &str) -> Result<()> {
        let Call { agent, term } = self.call()?;
        let request = WriteBackupRequest { term, location: self.location.0, name, data, follows: follows.into() };
        self.leader.ask(&agent, CALL_TIME, async |mut client| client.write_backup(request).await).await.map(drop)
    }

    /// Deletes every file that is neither of `kept` nor of a generation that has diverged.
    pub async fn remove_generations_but(&self, kept: Option<&str>) -> Result<()> {
        let found = self.leader.durable()?.base().backups.found(self.location).cloned();
        let Some(found) = found else { return Ok(()) };
        let is_kept = |generation: &str| {
            Some(generation) == kept || found.diverged.iter().any(|diverged| diverged.generation == generation)
        };
        self.remove_where(|generation| !is_kept(generation)).await
    }

    /// A generation's checkpoint goes first, so that one which is half deleted is not taken for a backup.
    pub async fn remove_where(&self, is_doomed: impl Fn(&str) -> bool) -> Result<()> {
        let mut names = self.list().await?;
        names.retain(|name| is_doomed(generation_of(name)));
        names.sort();
        for names in names.chunks(BATCH_ITEMS) {
            let Call { agent, term } = self.call()?;
            let request = RemoveBackupRequest { term, location: self.location.0, names: names.into() };
            self.leader.ask(&agent, CALL_TIME, async |mut client| client.remove_backup(request).await).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Folder for RemoteFolder {
    fn place(&self) -> String {
        let name = self.leader.durable().map(|state| state.base().locations.name_of(self.location).to_owned());
        format!("location {}", name.unwrap_or_default())
    }

    async fn list(&self) -> Result<Vec<String>> {
        let request = ListBackupRequest { location: self.location.0 };
        let agent = self.call()?.agent;
        Ok(self.leader.ask(&agent, CALL_TIME, async |mut client| client.list_backup(request).await).await?.names)
    }

    async fn read(&self, name: &str) -> Result<Bytes> {
        let request = ReadBackupRequest { location: self.location.0, name: name.into() };
        let agent = self.call()?.agent;
        Ok(self.leader.ask(&agent, CALL_TIME, async |mut client| client.read_backup(request).await).await?.data)
    }
}
