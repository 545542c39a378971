//! Founding a cluster in empty metadata, and telling a new cluster from one whose metadata is lost.
//!
//! Two things show that a cluster has existed: the directory remembers its metadata, or an agent calls with a
//! certificate that this cluster's CA has issued. The second covers a directory that was copied or restored.

use std::{convert::Infallible, sync::Arc, time::Duration};

use drover_proto::{Fault, Result, v1::Role};
use drover_text::Escaped;
use tokio::sync::watch;

use crate::{
    Home,
    accounts::{Account, TokenRecord},
    duties::TICK,
    home::Past,
    leader::Leader,
    metadata::{self, Metadata, Place, journal::HEAD_KEY},
    state::{Cluster, State, table::Record},
};

/// Longer than an agent's longest pause between two heartbeats that fail.
const LISTEN_FOR_AGENTS: Duration = Duration::from_secs(4);
const FIRST_LOOK_TIME: Duration = Duration::from_secs(2);

/// Whether the cluster in the metadata is the one that the directory's files were made for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Origin {
    /// An agent has joined it, or the operator has asked for it.
    Confirmed = 0,
    /// A coordinator has founded it in empty metadata, and no agent has joined yet.
    Assumed = 1,
    /// It was assumed, and then an agent from before it has called.
    Refuted = 2,
}

pub struct Founding {
    home: Arc<Home>,
    place: Place,
    /// The first agent that has called this process with a certificate of the cluster's own CA.
    first_caller: watch::Sender<Option<String>>,
}

impl State {
    /// Makes the cluster and its first admin.
    pub fn found(&mut self, home: &Home, origin: Origin) {
        self.cluster.id = home.cluster_id.clone();
        self.cluster.secret = rand::random::<[u8; 32]>().into();
        self.cluster.set_origin(origin);
        self.accounts.insert(Account { name: "admin".into(), role: Role::Admin.into(), ..Account::default() });
        self.tokens.insert(TokenRecord {
            id: home.admin_token_id.clone(),
            hash: home.admin_token_hash.clone(),
            account: "admin".into(),
            label: "first admin".into(),
            created: self.now,
            ..TokenRecord::default()
        });
    }
}

/// Founds an empty cluster on purpose, in metadata that holds no agent, location or file.
pub async fn found_anew(store: Arc<dyn Metadata>, home: &Home) -> Result<()> {
    let mut state = State::load(Vec::new(), Arc::default(), 0)?;
    state.found(home, Origin::Confirmed);
    state.settle();
    metadata::export::fill(store, state.export()).await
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
    /// away, since [`Founding::adopt`] has the last word.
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

    /// Accepts this cluster's metadata, founds the cluster if it is new, and refuses anything else.
    pub async fn adopt(&self, state: &mut State) -> Result<()> {
        if !state.cluster.id.is_empty() {
            self.check_id(&state.cluster.id)?;
            if state.cluster.origin() == Origin::Refuted {
                return Err(self.lost("an agent has called with a certificate from before"));
            }
            return Ok(());
        }
        match self.home.past() {
            Past::Used(last) => return Err(self.lost(&format!("it was last {last}"))),
            Past::Unknown if self.home.authority.is_some() => {
                tracing::info!("the metadata is empty; listening for this cluster's agents before founding it");
                let mut caller = self.first_caller.subscribe();
                let _ = tokio::time::timeout(LISTEN_FOR_AGENTS, caller.wait_for(Option::is_some)).await;
            }
            Past::Unknown | Past::Unused => {}
        }
        if let Some(fault) = self.lost_by_caller() {
            return Err(fault);
        }
        state.found(&self.home, Origin::Assumed);
        Ok(())
    }

    /// Whether the metadata holds this cluster yet, for a coordinator that does not lead.
    pub async fn is_founded(&self, store: &dyn Metadata) -> Result<bool> {
        let records = store.scan(Cluster::PREFIX.as_bytes()).await?;
        let Some((key, _)) = records.first() else { return Ok(false) };
        self.check_id(&Escaped(&key[Cluster::PREFIX.len()..]).to_string())?;
        Ok(true)
    }

    /// Has the directory remember that the cluster is in this metadata.
    pub fn remember(&self) {
        self.home.remember_metadata(&self.place);
    }

    /// Ends the term if a cluster that was assumed to be new turns out not to be.
    pub async fn verify(&self, leader: &Leader) -> Result<Infallible> {
        let mut caller = self.first_caller.subscribe();
        while leader.peek(|state| state.cluster.origin())? == Origin::Assumed {
            let _ = tokio::time::timeout(TICK, caller.changed()).await;
            let judge = |state: &mut State| {
                if !state.agents.is_empty() {
                    state.cluster.set_origin(Origin::Confirmed);
                } else if let Some(fault) = self.lost_by_caller() {
                    state.cluster.set_origin(Origin::Refuted);
                    return Err(fault);
                }
                Ok(())
            };
            leader.access(judge).await?;
        }
        std::future::pending().await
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
             elsewhere, correct --etcd or etcd.prefix. If it is lost, restore an export with \
             `drover meta import FILE --dir {dir}`, or give up every name with `drover meta new --dir {dir}`{same}",
            self.place
        ))
    }
}
