//! What the leader checks of its surroundings, for status: etcd, the other coordinators, and certificates.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use drover_background::Backoff;
use drover_proto::{Fault, Result, TlsFailure, units::Time};
use drover_trust::Certificate;
use futures::{StreamExt, stream};
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::{Leader, roster::Attendance};
use crate::{
    Home,
    metadata::{Metadata, journal::LEADER_KEY},
    notices::Topic,
    state::State,
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How often the certificate of an agent that answers is looked at.
const CERTIFICATE_EVERY: Duration = Duration::from_secs(60);
/// How often that of an agent with some trouble is.
const TROUBLED_EVERY: Duration = Duration::from_secs(3);
const HANDSHAKES_AT_ONCE: usize = 32;

/// Compacts history whenever that is `due`, and after a failure until it works.
pub async fn compact(leader: &Leader, store: &dyn Metadata, due: &Notify) -> Result<Infallible> {
    loop {
        due.notified().await;
        let mut backoff = Backoff::new(LOOK_EVERY, Duration::from_secs(60));
        while let Err(fault) = store.compact().await {
            tracing::warn!("history was not compacted: {fault}");
            if !fault.is_transient() {
                let text = format!("etcd's history is not compacted, so etcd will fill up: {fault}");
                leader.change(|state| state.set_notice(Topic::Compaction, Some(text))).await?;
            }
            backoff.pause().await;
        }
        leader.change(|state| state.set_notice(Topic::Compaction, None)).await?;
    }
}

pub async fn watch_metadata(leader: &Leader, store: &dyn Metadata) -> Result<Infallible> {
    let mut failed_before = Vec::new();
    loop {
        let survey = store.survey().await;
        let note = |state: &mut State| {
            state.set_notice(Topic::Metadata, survey.trouble);
            // One failure may be no more than an election among the members.
            let lasting = survey.failing.iter().filter(|member| failed_before.contains(&member.url));
            let notices = lasting.map(|member| {
                let text = format!("etcd member {} cannot be used: {}", member.url, member.reason);
                (Topic::EtcdMember(member.url.clone()), text)
            });
            state.replace_notices(|topic| matches!(topic, Topic::EtcdMember(_)), notices.collect());
        };
        leader.change(note).await?;
        failed_before = survey.failing.into_iter().map(|member| member.url).collect();
        sleep(LOOK_EVERY * 2).await;
    }
}

/// Ends the term if the leader key has gone although its lease has not, as when etcd's keys were deleted. Otherwise
/// only the next commit would show that, and an idle leader would go on vouching for metadata that is lost.
pub async fn watch_leader_key(leader: &Leader, store: &dyn Metadata) -> Result<Infallible> {
    loop {
        sleep(LOOK_EVERY).await;
        if store.get(LEADER_KEY).await.is_ok_and(|value| value != Some(leader.tenure.value())) {
            return Err(Fault::unavailable("the leader's key is gone from the metadata"));
        }
    }
}

pub async fn watch_coordinators(leader: &Leader) -> Result<Infallible> {
    loop {
        sleep(LOOK_EVERY).await;
        look_at_coordinators(leader).await?;
    }
}

/// A roster that cannot be read leaves the notices as they are.
pub async fn look_at_coordinators(leader: &Leader) -> Result<()> {
    let Some(roster) = &leader.roster else { return Ok(()) };
    let Ok(entries) = roster.read().await else { return Ok(()) };
    let note = |state: &mut State| {
        let mut notices = Vec::new();
        for entry in entries.into_iter().filter(|entry| entry.address != state.live.address) {
            let what = match entry.attendance {
                Attendance::Missing => "is down or cannot reach etcd".into(),
                Attendance::Stopped(at) if state.now.since(at) > state.settings.replace_after => {
                    format!("was stopped at {at}")
                }
                Attendance::Stopped(_) | Attendance::Running => continue,
            };
            let address = entry.address;
            let text = format!(
                "standby coordinator {address} {what}, so it cannot take over; start it, or if it is retired run \
                 `drover coordinator rm {address}`"
            );
            notices.push((Topic::Coordinator(address), text));
        }
        state.replace_notices(|topic| matches!(topic, Topic::Coordinator(_)), notices);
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
pub async fn watch_certificates(leader: &Leader, home: &Home) -> Result<Infallible> {
    let mut visits: HashMap<String, Visit> = HashMap::new();
    loop {
        sleep(LOOK_EVERY).await;
        let own = home.brought_certificate().and_then(|certificate| expiry_warning(&certificate));
        let own = own.map(|warning| format!("the leading coordinator: {warning}"));
        let choose = |state: &mut State| {
            state.set_notice(Topic::OwnCertificate, own);
            visits.retain(|name, _| state.agents.contains_key(name));
            let is_due = |name: &String| {
                visits.get(name).is_none_or(|visit| {
                    Instant::now() >= visit.next || (state.is_silent(name) && visit.last.elapsed() >= TROUBLED_EVERY)
                })
            };
            let due = state.agents.values().filter(|agent| !agent.address.is_empty() && is_due(&agent.name));
            due.cloned().collect::<Vec<_>>()
        };
        let due = leader.change(choose).await?;
        let handshakes = due.into_iter().map(|agent| async move {
            let outcome = leader.dialer.try_handshake(&agent.endpoint()).await;
            (agent.name, outcome)
        });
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
            leader.change(|state| state.set_notice(Topic::AgentCertificate(name.clone()), text)).await?;
            visits.insert(name, Visit { last: Instant::now(), next: Instant::now() + pause });
        }
    }
}

fn expiry_warning(certificate: &Certificate) -> Option<String> {
    let is_near = Time::now() >= certificate.warn_from();
    is_near.then(|| format!("its certificate expires at {}, and has not been renewed", certificate.not_after))
}
