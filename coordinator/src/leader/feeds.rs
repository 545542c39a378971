//! The commits that are durable and that a backup has yet to get, for each location that is being kept up to date.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use drover_catalog::ids::LocationId;

use crate::state::State;

/// A location that is further behind than this gets a new checkpoint instead.
const MOST_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Feed {
    commits: Vec<Bytes>,
    bytes: usize,
}

/// Some commits, encoded and without their secrets, and the state after the last.
pub struct Delivery {
    pub commits: Vec<Bytes>,
    pub state: Arc<State>,
}

pub struct Feeds {
    state: Arc<State>,
    feeds: HashMap<LocationId, Feed>,
}

impl Feeds {
    pub fn new(state: Arc<State>) -> Self {
        Self { state, feeds: HashMap::new() }
    }

    pub fn add(&mut self, commit: &Bytes, state: Arc<State>) {
        self.state = state;
        self.feeds.retain(|_, feed| {
            feed.commits.push(commit.clone());
            feed.bytes += commit.len();
            feed.bytes <= MOST_BYTES
        });
    }

    /// Begins a location's feed anew, and returns the state that it follows.
    pub fn open(&mut self, location: LocationId) -> Arc<State> {
        self.feeds.insert(location, Feed::default());
        self.state.clone()
    }

    pub fn close(&mut self, location: LocationId) {
        self.feeds.remove(&location);
    }

    /// All that has come since the last call, or `None` if that was too much to keep.
    pub fn take(&mut self, location: LocationId) -> Option<Delivery> {
        let Feed { commits, .. } = std::mem::take(self.feeds.get_mut(&location)?);
        Some(Delivery { commits, state: self.state.clone() })
    }
}
