//! Founding a cluster in empty metadata, and telling a new cluster from one whose metadata is lost.
//!
//! Two things show that a cluster has existed: the directory remembers its metadata, or an agent calls with a
//! certificate that this cluster's CA has issued. The second covers a directory that was copied or restored.

use std::{sync::Arc, time::Duration};

use drover_catalog::{Record, transact};
use drover_proto::{Context, Fault, Result, units::Time};
use drover_text::Escaped;
use tokio::sync::watch;

use crate::{
    base::Base,
    context::{Cluster, Origin},
    home::{Home, Past},
    metadata::{
        Metadata, Place,
        layout::{HEAD_KEY, state_key},
    },
    recovery,
    state::State,
};

/// In the coordinator's directory. It has the metadata as it was before its migration from format 1.
const OLD_EXPORT: &str = "metadata-format-1.export";

/// Longer than an agent's longest pause between two heartbeats that fail.
const LISTEN_FOR_AGENTS: Duration = Duration::from_secs(4);
const FIRST_LOOK_TIME: Duration = Duration::from_secs(2);

pub struct Founding {
    home: Arc<Home>,
    place: Place,
    /// The first agent that has called this process with a certificate of the cluster's own CA.
    first_caller: watch::Sender<Option<String>>,
}

/// Makes the cluster and its first admin.
fn found(base: &mut Base, home: &Home, origin: Origin) {
    let secret = rand::random::<[u8; 32]>().into();
    base.cx.set_cluster(Cluster { id: home.cluster_id.clone(), secret, origin: origin.into(), ..Cluster::default() });
    base.accounts.add_first_admin(&home.admin_token_id, &home.admin_token_hash, base.cx.now());
}

/// Founds an empty cluster on purpose, in metadata that holds no agent, location or file.
pub async fn found_anew(store: Arc<dyn Metadata>, home: &Home) -> Result<()> {
    let mut state = State::empty(Arc::default());
    let make = |state: &mut State| {
        state.advance(Time::now(), Duration::ZERO);
        found(&mut state.data.base, home, Origin::Confirmed);
        Ok::<_, Fault>(())
    };
    transact(&mut state, make)?;
    recovery::fill(store, state).await
}

impl Founding {
    /// Comes before the metadata is opened, since opening embedded metadata makes its file.
    pub fn new(home: Arc<Home>, place: Place) -> Result<Self> {
        home.infer_past(&place);
        let founding = Self { home, place, first_caller: watch::Sender::new(None) };
        // What is embedded from before a move to etcd would open, and be out of date.
        if let Past::Used(last @ Place::Etcd(_)) = founding.home.past()
            && founding.place == Place::Embedded
        {
            return Err(founding.lost(&format!("it was last {last}")));
        }
        Ok(founding)
    }

    /// Refuses metadata that is plainly lost, before anything is written there. It does not wait for an etcd that is
    /// away, since [`Founding::admit`] has the last word.
    pub async fn look_before_start(&self, store: &dyn Metadata) -> Result<()> {
        if let Past::Used(last) = self.home.past()
            && let Ok(Ok(None)) = tokio::time::timeout(FIRST_LOOK_TIME, store.get(HEAD_KEY)).await
        {
            return Err(self.lost(&format!("it was last {last}")));
        }
        Ok(())
    }

    /// An operator's CA may have certified an agent that has never joined, so only the cluster's own counts.
    pub fn note_caller(&self, agent: &str) {
        if self.home.authority.is_some() && self.first_caller.borrow().is_none() {
            self.first_caller.send_replace(Some(agent.into()));
        }
    }

    pub async fn wait_for_caller(&self) {
        let _ = self.first_caller.subscribe().wait_for(Option::is_some).await;
    }

    /// Accepts this cluster's metadata, and empty metadata for a cluster that is new. Returns whether it is new.
    pub async fn admit(&self, state: &State) -> Result<bool> {
        if let Some(cluster) = state.base().cx.cluster() {
            self.check_id(&cluster.id)?;
            if cluster.origin() == Origin::Refuted {
                return Err(self.lost("an agent has called with a certificate from before"));
            }
            return Ok(false);
        }
        match self.home.past() {
            Past::Used(last) => return Err(self.lost(&format!("it was last {last}"))),
            Past::Unknown if self.home.authority.is_some() => {
                tracing::info!("the metadata is empty; listening for this cluster's agents before founding it");
                let _nobody_called = tokio::time::timeout(LISTEN_FOR_AGENTS, self.wait_for_caller()).await;
            }
            Past::Unknown | Past::Unused => {}
        }
        self.lost_by_caller().map_or(Ok(true), Err)
    }

    /// Founds a cluster that [`Founding::admit`] has taken to be new.
    pub fn found(&self, base: &mut Base) {
        found(base, &self.home, Origin::Assumed);
    }

    /// Keeps the export that precedes a migration. Another cluster's metadata is refused, and so left as it is.
    pub fn keep_export(&self, state: &State, export: Vec<u8>) -> Result<()> {
        if let Some(cluster) = state.base().cx.cluster() {
            self.check_id(&cluster.id)?;
        }
        let path = self.home.dir().join(OLD_EXPORT);
        drover_trust::files::write_private(&path, export)
            .about("the metadata is not migrated until it has been exported")?;
        tracing::info!("migrating the metadata; {} has it as it was", Escaped::path(&path));
        Ok(())
    }

    /// Whether the metadata holds this cluster yet, in either format, for a coordinator that does not lead.
    pub async fn is_founded(&self, store: &dyn Metadata) -> Result<bool> {
        for prefix in [state_key(Cluster::PREFIX.as_bytes()), Cluster::PREFIX.into()] {
            if let Some((key, _)) = store.scan(&prefix).await?.first() {
                self.check_id(&Escaped(&key[prefix.len()..]).to_string())?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Has the directory remember that the cluster is in this metadata.
    pub fn remember(&self) {
        self.home.remember_metadata(&self.place);
    }

    /// Confirms a cluster that was assumed to be new once an agent has joined it. If one from before has called, this
    /// marks it as refuted and returns why the coordinator must stop.
    pub fn settle_origin(&self, base: &mut Base) -> Option<Fault> {
        let cluster = base.cx.cluster()?.clone();
        if !base.fleet.agents().is_empty() {
            base.cx.set_cluster(Cluster { origin: Origin::Confirmed.into(), ..cluster });
            return None;
        }
        let fault = self.lost_by_caller()?;
        base.cx.set_cluster(Cluster { origin: Origin::Refuted.into(), ..cluster });
        Some(fault)
    }

    fn check_id(&self, stored: &str) -> Result<()> {
        if stored == self.home.cluster_id {
            return Ok(());
        }
        Err(Fault::refused(format!(
            "the metadata belongs to cluster {stored}, and this directory to {}; copy the files cluster, ca.pem and \
             ca.key from that cluster's coordinator, or set another etcd.prefix",
            self.home.cluster_id
        )))
    }

    fn lost_by_caller(&self) -> Option<Fault> {
        let agent = self.first_caller.borrow().clone()?;
        Some(self.lost(&format!("its agent {agent} has called")))
    }

    fn lost(&self, evidence: &str) -> Fault {
        let dir = Escaped::path(self.home.dir());
        let same = if self.place == Place::Embedded { "" } else { ", each with the same etcd settings" };
        Fault::refused(format!(
            "the metadata of the cluster in {dir} is not {}, and the cluster is not new: {evidence}. If the metadata is \
             elsewhere, correct --etcd or etcd.prefix. If it is lost, rebuild it from its backups with \
             `drover recover --dir {dir} --from STORE`, restore an export with \
             `drover meta import FILE --dir {dir}`, or give up every name with `drover meta new --dir {dir}`{same}",
            self.place
        ))
    }
}
