//! Gets the state from the metadata in whatever condition that is, and puts a whole state there.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use drover_crashpoint::crash_point;
use drover_net::blocking;
use drover_proto::{Fault, Result, units::Time};

use crate::{
    metadata::{
        Metadata,
        export::{Encoder, Export},
        fence::Authority,
        follower::{Follower, Recovered},
        format_1,
        layout::{FORMAT, HEAD_KEY, Unfinished, read_format},
        lease::Lease,
        log::time_of_term,
        replace,
    },
    migration, restoring,
    settings::Settings,
    state::State,
};

const IMPORT_LEASE: Duration = Duration::from_secs(10);

/// Which keys of a store are the truth.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// No leader has used it.
    Unused,
    Format1,
    Current,
    /// It is current, and has keys of format 1 left to delete.
    Untidy,
    /// An import was cut short.
    HalfImported,
}

impl Condition {
    pub async fn of(store: &dyn Metadata) -> Result<Self> {
        let format = read_format(store).await?;
        Ok(match Unfinished::read(store).await? {
            Some(Unfinished::Migration) => Self::Format1,
            Some(Unfinished::Import) => Self::HalfImported,
            Some(Unfinished::Cleanup) => Self::Untidy,
            None if format == Some(FORMAT) => Self::Current,
            None if format.is_some() => Self::Format1,
            None => Self::Unused,
        })
    }
}

/// Reads all of the state for a new leader, and migrates it if it is of format 1. Before anything is changed for that,
/// `keep_export` is shown the state and given an export of the old records, and may refuse.
pub async fn recover(
    authority: &Authority,
    follower: Option<Follower<State>>,
    settings: &Arc<Settings>,
    keep_export: impl FnOnce(&State, Vec<u8>) -> Result<()> + Send + 'static,
) -> Result<Recovered<State>> {
    let store = &*authority.store;
    match Condition::of(store).await? {
        Condition::Current => {}
        Condition::Untidy => replace::clean_up(authority).await?,
        Condition::HalfImported => {
            return Err(Fault::refused(
                "an import into this metadata was cut short; run `drover meta import` again, or `drover recover`",
            ));
        }
        Condition::Unused | Condition::Format1 => {
            let records = format_1::read(store).await?;
            if !records.is_empty() {
                migrate(authority, records, settings.clone(), keep_export).await?;
            } else if store.get(HEAD_KEY).await?.is_some() {
                // Format 1 moved the head before it had any record, and there is no log up to there.
                replace::write(authority, &mut State::empty(settings.clone()), Unfinished::Migration, Time::now())
                    .await?;
            } else {
                replace::mark_format(authority).await?;
            }
        }
    }
    Follower::recover(follower, store, State::empty(settings.clone())).await
}

async fn migrate(
    authority: &Authority,
    records: Vec<(Bytes, Bytes)>,
    settings: Arc<Settings>,
    keep_export: impl FnOnce(&State, Vec<u8>) -> Result<()> + Send + 'static,
) -> Result<()> {
    let convert = move || {
        let state = migration::from_format_1(&records, settings)?;
        let mut export = Vec::new();
        let mut encoder = Encoder::new(1, |piece| {
            export.extend_from_slice(&piece);
            Ok(())
        });
        for (key, value) in records {
            encoder.add(key, value)?;
        }
        encoder.finish()?;
        keep_export(&state, export)?;
        Ok::<_, Fault>(state)
    };
    let mut state = blocking(convert).await?;
    crash_point("migration.exported");
    replace::write(authority, &mut state, Unfinished::Migration, Time::now()).await?;
    tracing::info!("the metadata is migrated to format {FORMAT}");
    Ok(())
}

/// Checks an export, and returns the number of its records.
pub fn count_records(file: Bytes) -> Result<usize> {
    Ok(Export::decode(file)?.records.len())
}

/// Writes an export of any format into a store that holds no agent, location or file. Returns the number of its records.
pub async fn import(store: Arc<dyn Metadata>, file: Bytes) -> Result<usize> {
    let export = Export::decode(file)?;
    let count = export.records.len();
    let mut state = state_of(export)?;
    restoring::mark_restored(&mut state, None, Time::now())?;
    fill(store, state).await?;
    Ok(count)
}

pub fn state_of(export: Export) -> Result<State> {
    if export.format == FORMAT {
        export.load(State::empty(Arc::default()))
    } else {
        migration::from_format_1(&export.records, Arc::default())
    }
}

/// Makes a restored state all that the store holds.
pub async fn replace_with(authority: &Authority, state: &mut State) -> Result<()> {
    // Agents refuse a term that is older than one they have seen, and terms may have run ahead of the clock.
    let past_its_terms = time_of_term(state.base().ancestry().newest_term().saturating_add(1));
    replace::write(authority, state, Unfinished::Import, Time::now().max(past_its_terms)).await
}

/// A coordinator that has run on an empty store has founded a cluster there, with nothing in it. That does not count.
pub async fn check_holds_no_cluster(store: &dyn Metadata) -> Result<()> {
    let state = match Condition::of(store).await? {
        Condition::HalfImported => return Ok(()),
        Condition::Unused | Condition::Format1 => {
            migration::from_format_1(&format_1::read(store).await?, Arc::default())?
        }
        Condition::Current | Condition::Untidy => {
            Follower::recover(None, store, State::empty(Arc::default())).await?.state
        }
    };
    let base = state.base();
    let has_files = base.catalog().files_below(b"", b"").next().is_some();
    if has_files || !base.fleet.agents().is_empty() || base.locations.iter().next().is_some() {
        return Err(Fault::exists("the metadata already holds a cluster; use an empty store or prefix"));
    }
    Ok(())
}

/// Makes `state` all that the store holds, unless it has an agent, a location or a file.
pub async fn fill(store: Arc<dyn Metadata>, mut state: State) -> Result<()> {
    // An etcd member that is down must not fail the first call, which is made only once.
    store.survey().await;
    let lease = Lease::acquire(store.clone(), "import", IMPORT_LEASE).await?;
    let lease = lease.ok_or_else(|| Fault::refused("a coordinator is running on this metadata; stop it first"))?;
    let write = async {
        check_holds_no_cluster(&*store).await?;
        replace_with(&Authority::new(store.clone(), lease.value()), &mut state).await
    };
    let result = tokio::select! {
        result = write => result,
        fault = lease.keep() => Err(fault),
    };
    lease.release().await;
    result
}
