//! All metadata as one file: a line that names the format, the records, and a BLAKE3 digest of both.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use drover_proto::{Algorithm, Digest, Fault, Result};
use prost::Message;

use super::{
    Change, Metadata,
    journal::{self, FORMAT, Journal},
};
use crate::{leader::election::Tenure, state::State};

const MAGIC: &str = "drover metadata format ";

pub fn encode(records: Vec<Change>) -> Bytes {
    let mut file = format!("{MAGIC}{FORMAT}\n").into_bytes();
    for record in records {
        file.extend(record.encode_length_delimited_to_vec());
    }
    let digest = Digest::of(Algorithm::Blake3, &file);
    file.extend(digest.as_bytes());
    file.into()
}

pub fn decode(mut file: Bytes) -> Result<Vec<Change>> {
    let line = file.iter().take(64).position(|&byte| byte == b'\n').unwrap_or(0);
    let format = std::str::from_utf8(&file[..line]).ok().and_then(|line| line.strip_prefix(MAGIC)?.parse().ok());
    journal::check_format(format.ok_or_else(|| Fault::invalid("it is not a Drover metadata export"))?)?;
    let digest = file.split_off(file.len().saturating_sub(Digest::BYTES));
    if file.len() <= line || !Digest::parse(&digest).is_ok_and(|digest| digest.matches(&file)) {
        return Err(Fault::corrupt("the export is cut short or damaged"));
    }
    let (mut rest, mut records) = (file.slice(line + 1..), Vec::new());
    while !rest.is_empty() {
        records.push(Change::decode_length_delimited(&mut rest)?);
    }
    Ok(records)
}

/// Writes an export into a store that holds no agent, location or file, all or nothing. Returns the number of records.
pub async fn import(store: Arc<dyn Metadata>, file: Bytes) -> Result<usize> {
    let records = decode(file)?;
    let count = records.len();
    fill(store, records).await?;
    Ok(count)
}

/// Makes `records` all that the store holds, unless it has an agent, a location or a file.
pub(crate) async fn fill(store: Arc<dyn Metadata>, records: Vec<Change>) -> Result<()> {
    // An etcd member that is down must not fail the first call, which is made only once.
    store.survey().await;
    let tenure = Tenure::acquire(store.clone(), "import", Duration::from_secs(10)).await?;
    let tenure = tenure.ok_or_else(|| Fault::refused("a coordinator is running on this metadata; stop it first"))?;
    let write = async {
        let (mut journal, existing) = Journal::open(store, tenure.value()).await?;
        // A coordinator that has run on the empty store has founded a cluster there, with nothing in it.
        let founded = State::load(existing.clone(), Arc::default(), 0)?;
        if !founded.agents.is_empty() || !founded.locations.is_empty() || founded.catalogue.all().next().is_some() {
            return Err(Fault::refused("the metadata already holds a cluster; use an empty store or prefix"));
        }
        let imported: HashSet<_> = records.iter().map(|record| record.key.clone()).collect();
        let stale = existing.into_iter().filter(|(key, _)| !imported.contains(key));
        journal.commit(stale.map(|(key, _)| Change { key, value: None }).chain(records).collect()).await
    };
    let result = tokio::select! {
        result = write => result,
        fault = tenure.keep() => Err(fault),
    };
    tenure.release().await;
    result
}
