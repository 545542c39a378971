//! What the leader has seen of its own surroundings, and shows in status.

use std::{collections::BTreeMap, time::Duration};

use drover_proto::units::{Span, Time};

use crate::state::State;

/// Far more than a heartbeat's way takes, and far less than what makes certificates fail.
const CLOCK_TOLERANCE: Span = Span(Duration::from_secs(300));

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Metadata,
    Compaction,
    /// By its URL.
    EtcdMember(String),
    /// By its address.
    Coordinator(String),
    OwnCertificate,
    AgentCertificate(String),
}

struct Notice {
    text: String,
    /// The leader's uptime when the topic came up.
    since: Duration,
}

/// A sentence for each topic that needs an operator. They last only for this term.
#[derive(Default)]
pub struct Notices(BTreeMap<Topic, Notice>);

impl State {
    pub fn notices(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (topic, notice) in &self.live.notices.0 {
            if matches!(topic, Topic::AgentCertificate(agent) if !self.agents.contains_key(agent)) {
                continue;
            }
            lines.push(format!("{} (for {})", notice.text, Span(self.live.uptime - notice.since)));
        }
        lines.extend(self.agents.keys().filter_map(|agent| self.clock_notice(agent)));
        lines
    }

    /// Sets what is said of a topic, or with `None` drops it.
    pub fn set_notice(&mut self, topic: Topic, text: Option<String>) {
        let earlier = self.live.notices.0.remove(&topic);
        if let Some(text) = text {
            let since = earlier.map_or(self.live.uptime, |notice| notice.since);
            self.live.notices.0.insert(topic, Notice { text, since });
        }
    }

    /// Makes `notices` the only ones of their kind.
    pub fn replace_notices(&mut self, is_of_kind: impl Fn(&Topic) -> bool, notices: Vec<(Topic, String)>) {
        self.live.notices.0.retain(|topic, _| !is_of_kind(topic) || notices.iter().any(|(kept, _)| kept == topic));
        for (topic, text) in notices {
            self.set_notice(topic, Some(text));
        }
    }

    fn clock_notice(&self, agent: &str) -> Option<String> {
        let contact = self.live.fleet.contact(agent)?;
        // An older agent does not send its time.
        if contact.said.time_ms == 0 {
            return None;
        }
        let theirs = Time(contact.said.time_ms);
        let (difference, direction) = if theirs > contact.heard_at {
            (theirs.since(contact.heard_at), "ahead of")
        } else {
            (contact.heard_at.since(theirs), "behind")
        };
        if difference <= CLOCK_TOLERANCE {
            return None;
        }
        // To the nearest minute, so that the heartbeat's way does not make 2d into 1d23h.
        let rounded = Span::from_millis((difference.millis() + 30_000) / 60_000 * 60_000);
        Some(format!("agent {agent}: its clock is {rounded} {direction} the leader's; correct the one that is wrong"))
    }
}
