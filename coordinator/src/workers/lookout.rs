//! What the leader checks of its surroundings, mostly for status: etcd, the other coordinators, and certificates.

use std::{collections::HashMap, sync::Arc, time::Duration};

use drover_background::{Next, Worker};
use drover_proto::{Fault, Result, TlsFailure, units::Time, v1::Endpoint};
use drover_trust::Certificate;
use futures::{StreamExt, stream};
use tokio::time::Instant;

use super::TICK;
use crate::{
    context::Origin,
    founding::Founding,
    home::Home,
    leader::{
        Leader,
        roster::{Attendance, Entry},
    },
    metadata::{Metadata, layout::LEADER_KEY},
    notices::Topic,
    state::State,
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How often the certificate of an agent that answers is looked at.
const CERTIFICATE_EVERY: Duration = Duration::from_secs(60);
/// How often that of an agent with some trouble is.
const TROUBLED_EVERY: Duration = Duration::from_secs(3);
const HANDSHAKES_AT_ONCE: usize = 32;

/// Ends the term if a cluster that was assumed to be new turns out not to be.
pub struct OriginWatch {
    pub leader: Arc<Leader>,
    pub founding: Arc<Founding>,
}

impl Worker for OriginWatch {
    fn activity(&self) -> String {
        "confirming that the cluster is new".into()
    }

    async fn work(&mut self) -> Result<Next> {
        if self.leader.durable()?.base().cx.cluster().is_none_or(|cluster| cluster.origin() != Origin::Assumed) {
            return Ok(Next::Done);
        }
        let refutation = self.leader.change(|state| self.founding.settle_origin(&mut state.data.base)).await?;
        Ok(refutation.map_or(Next::After(TICK), Next::Stop))
    }

    async fn woken(&mut self) {
        self.founding.wait_for_caller().await;
    }
}

pub struct MetadataWatch {
    leader: Arc<Leader>,
    store: Arc<dyn Metadata>,
    /// The URLs of the members that failed last time.
    failed_before: Vec<String>,
}

impl MetadataWatch {
    pub fn new(leader: &Arc<Leader>, store: &Arc<dyn Metadata>) -> Self {
        Self { leader: leader.clone(), store: store.clone(), failed_before: Vec::new() }
    }
}

impl Worker for MetadataWatch {
    fn activity(&self) -> String {
        "looking at the metadata's servers".into()
    }

    async fn work(&mut self) -> Result<Next> {
        let survey = self.store.survey().await;
        let mut members = Vec::new();
        // One failure may be no more than an election among the members.
        for member in survey.failing.iter().filter(|member| self.failed_before.contains(&member.url)) {
            let text = format!("etcd member {} cannot be used: {}", member.url, member.reason);
            members.push((Topic::EtcdMember(member.url.clone()), text));
        }
        let note = |State { data, notices, .. }: &mut State| {
            notices.set(&data.base.cx, Topic::Metadata, survey.trouble);
            notices.replace(&data.base.cx, |topic| matches!(topic, Topic::EtcdMember(_)), members);
        };
        self.leader.change(note).await?;
        self.failed_before = survey.failing.into_iter().map(|member| member.url).collect();
        Ok(Next::After(LOOK_EVERY * 2))
    }
}

/// Ends the term if the leader key has gone although its lease has not, as when etcd's keys were deleted. Otherwise
/// only the next commit would show that, and an idle leader would go on vouching for metadata that is lost.
pub struct LeaderKeyWatch {
    pub leader: Arc<Leader>,
    pub store: Arc<dyn Metadata>,
}

impl Worker for LeaderKeyWatch {
    fn activity(&self) -> String {
        "looking at the leader's key".into()
    }

    async fn work(&mut self) -> Result<Next> {
        if self.store.get(LEADER_KEY).await.is_ok_and(|value| value != Some(self.leader.lease().value())) {
            return Ok(Next::Stop(Fault::unavailable("the leader's key is gone from the metadata")));
        }
        Ok(Next::After(LOOK_EVERY))
    }
}

pub struct RosterWatch {
    pub leader: Arc<Leader>,
}

impl Worker for RosterWatch {
    fn activity(&self) -> String {
        "looking at the other coordinators".into()
    }

    async fn work(&mut self) -> Result<Next> {
        look_at_coordinators(&self.leader).await?;
        Ok(Next::After(LOOK_EVERY))
    }
}

/// A roster that cannot be read leaves the notices as they are.
pub async fn look_at_coordinators(leader: &Leader) -> Result<()> {
    let Some(roster) = &leader.surroundings.roster else { return Ok(()) };
    let Ok(entries) = roster.read().await else { return Ok(()) };
    let note = |State { data, notices, .. }: &mut State| {
        let cx = &data.base.cx;
        let mut absent = Vec::new();
        for Entry { address, attendance } in entries {
            let what = match attendance {
                _ if address == leader.surroundings.address => continue,
                Attendance::Missing => "is down or cannot reach etcd".into(),
                Attendance::Stopped(at) if cx.now().since(at) > cx.settings.replace_after => {
                    format!("was stopped at {at}")
                }
                Attendance::Stopped(_) | Attendance::Running => continue,
            };
            let text = format!(
                "standby coordinator {address} {what}, so it cannot take over; start it, or if it is retired run \
                 `drover coordinator rm {address}`"
            );
            absent.push((Topic::Coordinator(address), text));
        }
        notices.replace(cx, |topic| matches!(topic, Topic::Coordinator(_)), absent);
    };
    leader.change(note).await
}

/// When an agent's certificate was last looked at, and when it must be again although nothing seems wrong.
struct Visit {
    last: Instant,
    next: Instant,
}

/// An open connection outlasts its certificate, so heartbeats do not show that new ones are refused. This makes a new
/// connection to each agent.
pub struct CertificateWatch {
    leader: Arc<Leader>,
    home: Arc<Home>,
    visits: HashMap<String, Visit>,
}

impl CertificateWatch {
    pub fn new(leader: &Arc<Leader>, home: &Arc<Home>) -> Self {
        Self { leader: leader.clone(), home: home.clone(), visits: HashMap::new() }
    }

    fn agents_due(&mut self) -> Result<Vec<(String, Endpoint)>> {
        let state = self.leader.durable()?;
        let fleet = &state.base().fleet;
        self.visits.retain(|name, _| fleet.agents().contains(name));
        let is_due = |name: &String| {
            let Some(visit) = self.visits.get(name) else { return true };
            let is_troubled = fleet.is_silent(&state.base().cx, name);
            Instant::now() >= visit.next || (is_troubled && visit.last.elapsed() >= TROUBLED_EVERY)
        };
        let due = fleet.agents().iter().filter(|agent| !agent.address.is_empty() && is_due(&agent.name));
        Ok(due.map(|agent| (agent.name.clone(), agent.endpoint())).collect())
    }
}

async fn set_notice(leader: &Leader, topic: Topic, text: Option<String>) -> Result<()> {
    leader.change(|state| state.notices.set(&state.data.base.cx, topic, text)).await
}

impl Worker for CertificateWatch {
    fn activity(&self) -> String {
        "looking at certificates".into()
    }

    async fn work(&mut self) -> Result<Next> {
        let due = self.agents_due()?;
        let leader = &*self.leader;
        let own = self.home.brought_certificate().and_then(|certificate| expiry_warning(&certificate));
        set_notice(leader, Topic::OwnCertificate, own.map(|warning| format!("the leading coordinator: {warning}")))
            .await?;

        let handshakes = due
            .into_iter()
            .map(|(name, endpoint)| async move { (name, leader.surroundings.dialer.try_handshake(&endpoint).await) });
        let mut outcomes = stream::iter(handshakes).buffer_unordered(HANDSHAKES_AT_ONCE);
        while let Some((name, outcome)) = outcomes.next().await {
            let mut pause = TROUBLED_EVERY;
            let trouble = match outcome {
                Ok(certificate) => {
                    pause = certificate.warn_from().since(Time::now()).0.clamp(TROUBLED_EVERY, CERTIFICATE_EVERY);
                    expiry_warning(&certificate)
                }
                // An agent that is away is listed as such.
                Err(error) => TlsFailure::behind(&error).map(|failure| format!("the leader cannot connect: {failure}")),
            };
            let text = trouble.map(|trouble| format!("agent {name}: {trouble}"));
            set_notice(leader, Topic::AgentCertificate(name.clone()), text).await?;
            self.visits.insert(name, Visit { last: Instant::now(), next: Instant::now() + pause });
        }
        Ok(Next::After(LOOK_EVERY))
    }
}

fn expiry_warning(certificate: &Certificate) -> Option<String> {
    let is_near = Time::now() >= certificate.warn_from();
    is_near.then(|| format!("its certificate expires at {}, and has not been renewed", certificate.not_after))
}
