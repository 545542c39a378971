//! All that the catalogue keeps under one name.

use std::collections::HashSet;

use drover_values::{Digest, Name};
use prost::Message;

use crate::{
    content::Content,
    error::Corrupt,
    ids::{CollectionId, ContentId, ReplicaId},
    moment::{Moment, Point},
    version::{Ending, Link, Version},
};

/// The stored part of an entry.
#[derive(Clone, PartialEq, Message)]
struct Body {
    /// Oldest first. Only the last can be live.
    #[prost(message, repeated, tag = "1")]
    versions: Vec<Version>,
    #[prost(message, repeated, tag = "2")]
    contents: Vec<Content>,
}

/// A name's versions, and the contents that are kept under it. It is a working copy: nothing changes until it
/// is given to [`Catalog::put`](crate::Catalog::put).
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    name: Name,
    body: Body,
}

impl Entry {
    pub fn new(name: Name) -> Self {
        Self { name, body: Body::default() }
    }

    pub(crate) fn decode(name: Name, bytes: &[u8]) -> Result<Self, Corrupt> {
        Ok(Self { name, body: Body::decode(bytes)? })
    }

    pub(crate) fn body(&self) -> &impl Message {
        &self.body
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    /// An empty entry is not stored.
    pub fn is_empty(&self) -> bool {
        self.body.versions.is_empty() && self.body.contents.is_empty()
    }

    /// Oldest first.
    pub fn versions(&self) -> &[Version] {
        &self.body.versions
    }

    /// The current version. A name that has been removed has none.
    pub fn live(&self) -> Option<&Version> {
        self.body.versions.last().filter(|version| version.ended.is_none())
    }

    pub fn live_mut(&mut self) -> Option<&mut Version> {
        self.body.versions.last_mut().filter(|version| version.ended.is_none())
    }

    /// The version that was current at `point`, if it is still kept.
    pub fn version_at(&self, point: Point) -> Option<&Version> {
        self.body.versions.iter().rfind(|version| version.was_live_at(point))
    }

    /// The versions that have ended, oldest first.
    pub fn history(&self) -> impl Iterator<Item = &Version> {
        self.body.versions.iter().filter(|version| version.ended.is_some())
    }

    /// The last version of a name that has been removed.
    pub fn removed(&self) -> Option<&Version> {
        self.body.versions.last().filter(|version| version.has_ended_by(Ending::Removed))
    }

    /// Makes `version` the live one, and ends the one before it.
    pub fn begin_version(&mut self, version: Version) {
        self.end_version(version.began, Ending::Overwritten);
        self.body.versions.push(version);
    }

    /// Removes the name. Its version is kept as history until it is forgotten.
    pub fn end_version(&mut self, moment: Moment, ending: Ending) {
        if let Some(live) = self.live_mut() {
            live.ended = Some(moment);
            live.set_ending(ending);
        }
    }

    /// Puts the live version in these datasets and no others. That makes a new version, so that it stays known what a
    /// dataset had at an earlier point.
    pub fn regroup(&mut self, moment: Moment, datasets: Vec<CollectionId>) {
        let Some(live) = self.live_mut().filter(|live| live.datasets != datasets) else { return };
        if live.began.commit == moment.commit {
            live.datasets = datasets;
            return;
        }
        let next = Version { began: moment, first_began: Some(live.written()), datasets, ..live.reopened() };
        self.end_version(moment, Ending::Regrouped);
        self.body.versions.push(next);
    }

    /// Forgets the ended versions that `goes`, and returns them. For each that has a link to a content which this name no
    /// longer uses, the caller calls [`Entry::remove_link`] on the origin.
    #[must_use]
    pub fn forget_versions(&mut self, mut goes: impl FnMut(&Version) -> bool) -> Vec<Version> {
        let purged_since = self.purged_since();
        let forgotten = self.body.versions.extract_if(.., |version| version.ended.is_some() && goes(version)).collect();
        if let Some(since) = purged_since {
            self.note_purge(since);
        }
        forgotten
    }

    /// Notes that the name was there from `since` on, although its versions of that time have been purged.
    pub fn note_purge(&mut self, since: Moment) {
        let earliest = self.purged_since().filter(|known| known.commit < since.commit).unwrap_or(since);
        if let Some(first) = self.body.versions.first_mut() {
            first.purged_since = Some(Box::new(earliest));
        }
    }

    pub fn purged_since(&self) -> Option<Moment> {
        self.body.versions.first()?.purged_since.as_deref().copied()
    }

    /// This name's versions that have the content.
    pub fn versions_of(&self, content: ContentId) -> impl Iterator<Item = &Version> {
        self.body.versions.iter().filter(move |version| version.content == content)
    }

    pub fn contents(&self) -> &[Content] {
        &self.body.contents
    }

    pub fn contents_mut(&mut self) -> &mut [Content] {
        &mut self.body.contents
    }

    pub fn content(&self, id: ContentId) -> Option<&Content> {
        self.body.contents.iter().find(|content| content.id == id)
    }

    pub fn content_mut(&mut self, id: ContentId) -> Option<&mut Content> {
        self.body.contents.iter_mut().find(|content| content.id == id)
    }

    /// The content that has this replica.
    pub fn content_of(&self, replica: ReplicaId) -> Option<&Content> {
        self.body.contents.iter().find(|content| content.replica(replica).is_some())
    }

    /// Adds a content, or replaces the one with its id.
    pub fn set_content(&mut self, content: Content) {
        match self.content_mut(content.id) {
            Some(stored) => *stored = content,
            None => self.body.contents.push(content),
        }
    }

    /// Lets another name use one of these contents, which then stays until that name gives up the link.
    pub fn add_link(&mut self, content: ContentId, from: &Name) -> Option<Link> {
        let origin = self.name.clone();
        let stored = self.content_mut(content)?;
        if !stored.linked_from.contains(from) {
            stored.linked_from.push(from.clone());
        }
        Some(Link { origin, content, size: stored.size, digest: stored.digest })
    }

    pub fn remove_link(&mut self, content: ContentId, from: &Name) {
        if let Some(stored) = self.content_mut(content) {
            stored.linked_from.retain(|name| name != from);
        }
    }

    /// Makes `heir`, which links to one of these contents, that content's origin. Returns the third names that link to
    /// it, each of which the caller takes to [`Entry::redirect_links`].
    #[must_use]
    pub fn hand_over(&mut self, id: ContentId, heir: &mut Entry) -> Vec<Name> {
        let Some(mut content) = self.body.contents.extract_if(.., |content| content.id == id).next() else {
            return Vec::new();
        };
        let bucket_name = content.bucket_name(&self.name).clone();
        content.stored_as = (bucket_name != heir.name).then_some(bucket_name);
        content.linked_from.retain(|name| *name != heir.name);
        let others = content.linked_from.clone();
        if self.versions_of(id).next().is_some() {
            content.linked_from.push(self.name.clone());
        }
        let link = Link { origin: heir.name.clone(), content: id, size: content.size, digest: content.digest };
        self.set_links(id, Some(&link));
        heir.set_links(id, None);
        heir.body.contents.push(content);
        others
    }

    /// Follows a content to its new origin.
    pub fn redirect_links(&mut self, content: ContentId, origin: &Name) {
        let old = self.versions_of(content).find_map(Version::link);
        if let Some(link) = old.map(|old| Link { origin: origin.clone(), ..old.clone() }) {
            self.set_links(content, Some(&link));
        }
    }

    fn set_links(&mut self, content: ContentId, link: Option<&Link>) {
        for version in self.body.versions.iter_mut().filter(|version| version.content == content) {
            version.link = link.cloned().map(Box::new);
        }
    }

    /// Takes out the contents that no version of any name uses. It is the only way for a content to leave the
    /// catalogue. Their replicas' bytes stay where they are until the caller has them deleted.
    #[must_use]
    pub fn take_unused_contents(&mut self) -> Vec<Content> {
        let Body { versions, contents } = &mut self.body;
        let used: HashSet<_> = versions.iter().map(|version| version.content).collect();
        let is_unused = |content: &mut Content| content.linked_from.is_empty() && !used.contains(&content.id);
        contents.extract_if(.., is_unused).collect()
    }

    /// The size of one of its versions.
    pub fn size_of(&self, version: &Version) -> u64 {
        match &version.link {
            Some(link) => link.size,
            None => self.content(version.content).map_or(0, Content::size),
        }
    }

    /// One of its versions, with the content that `find_linked` gives if that is kept under another name.
    pub(crate) fn to_file(&self, version: &Version, find_linked: impl FnOnce(&Link) -> Option<Content>) -> File {
        let content = match &version.link {
            Some(link) => find_linked(link),
            None => self.content(version.content).cloned(),
        };
        File { name: self.name.clone(), version: version.clone(), content }
    }

    /// Its live version, with the content that `find_linked` gives if that is kept under another name.
    pub(crate) fn into_file(mut self, find_linked: impl FnOnce(&Link) -> Option<Content>) -> Option<File> {
        let version = self.body.versions.pop_if(|version| version.ended.is_none())?;
        let content = match &version.link {
            Some(link) => find_linked(link),
            None => self.body.contents.into_iter().find(|content| content.id == version.content),
        };
        Some(File { name: self.name, version, content })
    }
}

/// What a reader sees under a name: one version, with its content.
#[derive(Clone, Debug, PartialEq)]
pub struct File {
    name: Name,
    version: Version,
    content: Option<Content>,
}

impl File {
    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn version(&self) -> &Version {
        &self.version
    }

    /// A directory has none.
    pub fn content(&self) -> Option<&Content> {
        self.content.as_ref()
    }

    /// The same file in another group of hard links.
    pub fn in_link_group(mut self, link_group: u64) -> Self {
        self.version.attributes.link_group = link_group;
        self
    }

    /// The name under which its content is kept.
    pub fn origin(&self) -> &Name {
        self.version.link().map_or(&self.name, Link::origin)
    }

    pub fn is_directory(&self) -> bool {
        self.version.is_directory()
    }

    pub fn size(&self) -> u64 {
        self.content().map_or(0, Content::size)
    }

    pub fn digest(&self) -> Option<Digest> {
        self.content().map(Content::digest)
    }
}
