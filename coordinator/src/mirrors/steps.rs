//! Plans a target's next step from what both sides list. History goes by guid, and names play no part.

use std::collections::HashSet;

use drover_proto::v1::{Version, VolumeListing};

#[derive(Debug, PartialEq)]
pub enum Next<'a> {
    /// If the target has `to` already, the step only takes the holds and moves the cursor.
    Step {
        from: Option<u64>,
        to: &'a Version,
    },
    UpToDate,
    Diverged(String),
}

pub fn snapshots(listing: &VolumeListing) -> impl DoubleEndedIterator<Item = &Version> + Clone {
    listing.versions.iter().filter(|version| !version.bookmark && !version.set_aside)
}

/// How a target's earlier steps went.
#[derive(Default)]
pub struct Earlier {
    /// The snapshot of the last step that was wound down.
    pub settled: Option<u64>,
    /// That of the last step that was planned.
    pub begun: Option<u64>,
    /// That step failed, perhaps because of its snapshot, so the next goes straight to the newest.
    pub skips_to_newest: bool,
}

/// Whether one directory is, or lies in, the other.
pub fn overlap(a: &VolumeListing, b: &VolumeListing) -> bool {
    let contains = |outer: &VolumeListing, inner: &VolumeListing| {
        !outer.identity.is_empty()
            && (outer.identity == inner.identity || inner.identities_above.contains(&outer.identity))
    };
    contains(a, b) || contains(b, a)
}

pub fn next<'a>(sender: &'a VolumeListing, receiver: &'a VolumeListing, earlier: Earlier) -> Next<'a> {
    let Earlier { settled, begun, skips_to_newest } = earlier;
    let Some(tip) = snapshots(receiver).next_back() else {
        // A first send that was cut goes on, although there are newer snapshots by now.
        let goes_on = receiver.partial && !skips_to_newest;
        let resumed = snapshots(sender).find(|snapshot| goes_on && Some(snapshot.guid) == begun);
        return match resumed.or(snapshots(sender).next_back()) {
            _ if receiver.occupied => Next::Diverged("it has data and no snapshot".into()),
            Some(to) => Next::Step { from: None, to },
            None => Next::UpToDate,
        };
    };
    let history = || sender.versions.iter().filter(|version| !version.set_aside);
    let Some(ancestor) = history().find(|version| version.guid == tip.guid) else {
        let known: HashSet<_> = history().map(|version| version.guid).collect();
        let own: Vec<_> = snapshots(receiver).rev().take_while(|snapshot| !known.contains(&snapshot.guid)).collect();
        return Next::Diverged(match snapshots(receiver).rfind(|snapshot| known.contains(&snapshot.guid)) {
            Some(common) => format!(
                "after {} it has {} of its own, the newest being {}",
                common.name,
                drover_text::count(own.len() as u64, "snapshot"),
                tip.name
            ),
            None => format!(
                "it has no snapshot in common with the source, which may have been made anew; its newest is {}",
                tip.name
            ),
        });
    };
    if settled != Some(tip.guid) {
        return Next::Step { from: None, to: tip };
    }
    let mut later = snapshots(sender).filter(|snapshot| snapshot.order > ancestor.order);
    let to = if skips_to_newest { later.next_back() } else { later.next() };
    to.map_or(Next::UpToDate, |to| Next::Step { from: Some(tip.guid), to })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a guid, and with `#` a bookmark. Every name is the same, since names must not matter.
    fn listing(words: &str) -> VolumeListing {
        let version = |(order, word): (u64, &str)| Version {
            name: "s".into(),
            guid: word.trim_start_matches('#').parse().unwrap(),
            order,
            bookmark: word.starts_with('#'),
            ..Version::default()
        };
        VolumeListing {
            versions: (0..).zip(words.split_whitespace()).map(version).collect(),
            ..VolumeListing::default()
        }
    }

    fn plan(sender: &str, receiver: VolumeListing, settled: u64) -> String {
        match next(
            &listing(sender),
            &receiver,
            Earlier { settled: Some(settled), begun: Some(2), ..Earlier::default() },
        ) {
            Next::Step { from, to } => format!("{}>{}", from.map_or(String::new(), |from| from.to_string()), to.guid),
            Next::UpToDate => "done".into(),
            Next::Diverged(why) => why,
        }
    }

    #[test]
    fn steps_follow_the_senders_history_from_the_receivers_newest_snapshot() {
        for (sender, receiver, settled, wanted) in [
            ("1 2 3 #4", "", 0, ">3"),
            ("1 2 3", "1", 1, "1>2"),
            ("#1 #2 3", "1 #9", 1, "1>3"),
            ("1 2 3", "1 2", 1, ">2"),
            ("1 2 #3", "1 3", 3, "done"),
            ("1 2", "1 8 9", 1, "after s it has 2 snapshots of its own"),
            ("5 6", "1 2", 2, "it has no snapshot in common"),
        ] {
            assert!(plan(sender, listing(receiver), settled).starts_with(wanted), "{sender} to {receiver}");
        }
        assert_eq!(plan("1 2 3", VolumeListing { partial: true, ..listing("") }, 0), ">2");
        assert!(plan("1", VolumeListing { occupied: true, ..listing("") }, 0).contains("has data"));
    }
}
