//! What the leader has seen of its own surroundings, and shows in status.

use std::collections::BTreeMap;

use crate::state::State;

/// A sentence for each topic that needs an operator. They last only for this term.
#[derive(Default)]
pub struct Notices(BTreeMap<String, String>);

impl State {
    pub fn notices(&self) -> Vec<String> {
        self.live.notices.0.values().cloned().collect()
    }
}
