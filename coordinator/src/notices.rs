//! What the leader has seen of its own surroundings, and shows in status.

use std::time::Duration;

use drover_proto::units::Span;
use imbl::OrdMap;

use crate::{context::Context, fleet::Fleet};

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

#[derive(Clone)]
struct Notice {
    text: String,
    /// The leader's uptime when the topic came up.
    since: Duration,
}

/// A sentence for each topic that needs an operator. They last only for this term.
#[derive(Clone, Default)]
pub struct Notices(OrdMap<Topic, Notice>);

impl Notices {
    pub fn lines(&self, cx: &Context, fleet: &Fleet) -> Vec<String> {
        let is_of_removed_agent =
            |topic: &Topic| matches!(topic, Topic::AgentCertificate(agent) if !fleet.agents().contains(agent));
        let current = self.0.iter().filter(|(topic, _)| !is_of_removed_agent(topic));
        current.map(|(_, notice)| format!("{} (for {})", notice.text, Span(cx.uptime() - notice.since))).collect()
    }

    /// Sets what is said of a topic, or with `None` drops it.
    pub fn set(&mut self, cx: &Context, topic: Topic, text: Option<String>) {
        let earlier = self.0.remove(&topic);
        if let Some(text) = text {
            self.0.insert(topic, Notice { text, since: earlier.map_or(cx.uptime(), |notice| notice.since) });
        }
    }

    /// Makes `notices` the only ones of their kind.
    pub fn replace(&mut self, cx: &Context, is_of_kind: impl Fn(&Topic) -> bool, notices: Vec<(Topic, String)>) {
        let is_over = |topic: &&Topic| is_of_kind(topic) && !notices.iter().any(|(kept, _)| kept == *topic);
        for topic in self.0.keys().filter(is_over).cloned().collect::<Vec<_>>() {
            self.0.remove(&topic);
        }
        for (topic, text) in notices {
            self.set(cx, topic, Some(text));
        }
    }
}
