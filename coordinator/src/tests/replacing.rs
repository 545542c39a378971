//! Migrations and imports, on metadata that is not as they expect.

use std::{sync::Arc, time::Duration};

use tempfile::TempDir;

use crate::{
    metadata::{self, Change, Metadata, fence::Authority, lease::Lease},
    recovery,
    state::State,
};

async fn store_with(pairs: &[(&'static str, &'static str)]) -> (TempDir, Arc<dyn Metadata>) {
    let dir = tempfile::tempdir().unwrap();
    let store = metadata::open(dir.path(), &[], &Default::default()).await.unwrap();
    let changes: Vec<_> = pairs.iter().map(|(key, value)| Change::put(*key, *value)).collect();
    assert!(store.commit(&[], &changes).await.unwrap());
    (dir, store)
}

#[tokio::test]
async fn metadata_of_format_1_that_has_had_a_leader_and_no_record_opens_as_empty() {
    let (_dir, store) = store_with(&[("format", "1"), ("head", "7 2"), ("journal/00000000", "unfinished")]).await;
    let lease = Lease::acquire(store.clone(), "leader", Duration::from_secs(600)).await.unwrap().unwrap();
    let authority = Authority::new(store.clone(), lease.value());
    for _start in 0..2 {
        let recovered = recovery::recover(&authority, None, &Arc::default(), |_, _| Ok(())).await.unwrap();
        assert!(recovered.state.base().cx.cluster().is_none());
    }
    assert_eq!(store.scan(b"journal/").await.unwrap(), []);
}

#[tokio::test]
async fn an_import_deletes_no_key_of_a_cluster_under_a_longer_prefix() {
    let (_dir, store) = store_with(&[("format", "2"), ("production/head", "7 2 5")]).await;
    recovery::fill(store.clone(), State::empty(Arc::default())).await.unwrap();
    assert_eq!(store.get(b"production/head").await.unwrap(), Some("7 2 5".into()));
}
