//! Orders the hard links of a put, so that each file is read and sent once.

use std::{collections::HashMap, sync::Arc};

use drover_proto::{Name, limits::HARD_LINKS_OF_CONTENT};
use drover_tree::{Body, Entry, Source};
use parking_lot::Mutex;

/// Some names of one file, which will share one content in the catalogue.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sharers {
    link_group: u64,
    /// A file with very many names has several contents.
    nth: usize,
}

/// Another hard link of a file, which the catalogue has.
pub struct StoredLink {
    pub name: Name,
    /// What this put has read of it, without its bytes. Then the file need not be read at all.
    pub content: Option<Source>,
}

/// The sharers of whom some wait, each with the first that this put has stored, once it has.
#[derive(Default)]
pub struct AwaitedLinks(Mutex<HashMap<Sharers, Option<Arc<StoredLink>>>>);

/// The changes of a put, in three rounds. Each must have ended before the next begins.
pub type Rounds<T> = [Vec<(T, Option<Sharers>)>; 3];

impl AwaitedLinks {
    /// The first round has all but the further names of a file. The second has those that begin another content, whose
    /// bytes the location has by then. The third has those that only share one.
    pub fn plan<T>(&self, changes: Vec<T>, link_group_of: impl Fn(&T) -> u64) -> Rounds<T> {
        let mut rounds = Rounds::default();
        let mut names_so_far = HashMap::<u64, usize>::new();
        for changed in changes {
            let link_group = link_group_of(&changed);
            if link_group == 0 {
                rounds[0].push((changed, None));
                continue;
            }
            let earlier = *names_so_far.entry(link_group).and_modify(|count| *count += 1).or_default();
            let sharers = Sharers { link_group, nth: earlier / HARD_LINKS_OF_CONTENT };
            if earlier.is_multiple_of(HARD_LINKS_OF_CONTENT) {
                rounds[sharers.nth.min(1)].push((changed, Some(sharers)));
            } else {
                self.0.lock().insert(sharers, None);
                rounds[2].push((changed, Some(sharers)));
            }
        }
        rounds
    }

    pub fn note_stored(&self, sharers: Sharers, name: &Name, content: &Source) {
        if let Some(awaited @ None) = self.0.lock().get_mut(&sharers) {
            let content = Source { body: Body::Memory(Default::default()), ..content.clone() };
            *awaited = Some(Arc::new(StoredLink { name: name.clone(), content: Some(content) }));
        }
    }

    /// The one that has been stored, unless its name was given to another file after the scan, or the file has changed.
    pub fn stored(&self, sharers: Sharers, entry: &Entry) -> Option<Arc<StoredLink>> {
        let link = self.0.lock().get(&sharers)?.clone()?;
        (link.content.as_ref()?.seen_stamp == entry.stamp).then_some(link)
    }
}

impl Sharers {
    pub fn are_the_first(self) -> bool {
        self.nth == 0
    }
}
