//! One state of a name: what describes it, which content it has, and from which commit to which it was the current one.

use bytes::Bytes;
use drover_values::{Digest, Name};

use crate::{
    ids::{CollectionId, ContentId},
    moment::{Moment, Point},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Kind {
    Regular = 1,
    /// Its content is its target.
    Symlink = 2,
    /// Its name ends in a slash, and it has no content.
    Directory = 3,
    /// This and the next three have an empty content.
    Pipe = 4,
    Socket = 5,
    CharacterDevice = 6,
    BlockDevice = 7,
}

/// What a reader gets back beside the bytes. A change to any of it makes a new version.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Attributes {
    #[prost(enumeration = "Kind", tag = "1")]
    pub kind: i32,
    #[prost(uint32, tag = "2")]
    pub mode: u32,
    #[prost(int64, tag = "3")]
    pub mtime_seconds: i64,
    #[prost(uint32, tag = "4")]
    pub mtime_nanos: u32,
    /// Its owners, extended attributes, ACLs and device numbers. They stay encoded, since the catalogue only compares
    /// them. It is empty if the writer recorded none.
    #[prost(bytes = "bytes", tag = "5")]
    pub posix: Bytes,
    /// The same for the hard links of one file. 0 is none.
    #[prost(fixed64, tag = "6")]
    pub link_group: u64,
}

impl Attributes {
    /// What a writer of release 1 would have said of the same file.
    pub fn without_posix(&self) -> Self {
        Self { posix: Bytes::new(), link_group: 0, ..*self }
    }
}

/// The account that a version's content and attributes came from. A reader decides by it how far to trust them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Author<'a> {
    pub account: &'a str,
    /// Whether it was an admin then.
    pub is_admin: bool,
}

/// Why a version is no longer the current one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Ending {
    Overwritten = 0,
    Removed = 1,
    /// It goes on under another name.
    Moved = 2,
    /// It has joined or left a dataset. The next version is the same in all else.
    Regrouped = 3,
}

/// The way to a content that is kept under another name.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Link {
    #[prost(message, required, tag = "1")]
    pub(crate) origin: Name,
    #[prost(message, required, tag = "2")]
    pub(crate) content: ContentId,
    /// It is repeated here so that an entry can be counted without a look at another.
    #[prost(uint64, tag = "3")]
    pub(crate) size: u64,
    #[prost(message, required, tag = "4")]
    pub(crate) digest: Digest,
}

impl Link {
    pub fn origin(&self) -> &Name {
        &self.origin
    }

    pub fn content(&self) -> ContentId {
        self.content
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Version {
    #[prost(message, required, tag = "1")]
    pub(crate) began: Moment,
    #[prost(message, optional, tag = "2")]
    pub(crate) ended: Option<Moment>,
    #[prost(string, tag = "3")]
    pub(crate) account: String,
    #[prost(message, repeated, tag = "4")]
    pub(crate) datasets: Vec<CollectionId>,
    #[prost(message, required, tag = "5")]
    pub(crate) attributes: Attributes,
    #[prost(fixed64, tag = "6")]
    pub(crate) stamp: u64,
    #[prost(fixed64, tag = "7")]
    pub(crate) mounted_in: u64,
    #[prost(message, required, tag = "8")]
    pub(crate) content: ContentId,
    #[prost(message, optional, boxed, tag = "9")]
    pub(crate) link: Option<Box<Link>>,
    #[prost(enumeration = "Ending", tag = "10")]
    pub(crate) ending: i32,
    /// When it was written, if it has been regrouped since.
    #[prost(message, optional, tag = "11")]
    pub(crate) first_began: Option<Moment>,
    /// When the first of the earlier versions began that have been purged.
    #[prost(message, optional, boxed, tag = "12")]
    pub(crate) purged_since: Option<Box<Moment>>,
    /// Its author, unless that is `account`.
    #[prost(string, optional, tag = "13")]
    pub(crate) other_author: Option<String>,
    #[prost(bool, tag = "14")]
    pub(crate) author_is_admin: bool,
}

impl Version {
    /// A version whose content is in its own entry. A directory has an id in `content` too, and no record behind it.
    pub fn new(began: Moment, account: &str, attributes: Attributes, content: ContentId) -> Self {
        Self { began, account: account.into(), attributes, content, ..Self::default() }
    }

    /// A version that shares the content of another name.
    pub fn linked(began: Moment, account: &str, attributes: Attributes, link: Link) -> Self {
        let content = link.content;
        Self { link: Some(Box::new(link)), ..Self::new(began, account, attributes, content) }
    }

    /// The next version of the same content.
    pub fn with_attributes(&self, began: Moment, account: &str, attributes: Attributes) -> Self {
        Self { began, account: account.into(), attributes, first_began: None, ..self.reopened() }
    }

    pub(crate) fn reopened(&self) -> Self {
        Self { ended: None, ending: 0, ..self.clone() }
    }

    /// When it was written. That is before it began if it has joined or left a dataset since.
    pub fn written(&self) -> Moment {
        self.first_began.unwrap_or(self.began)
    }

    pub fn has_ended_by(&self, ending: Ending) -> bool {
        self.ended.is_some() && self.ending() == ending
    }

    pub fn began(&self) -> Moment {
        self.began
    }

    /// When it was overwritten or removed. The live version has no end.
    pub fn ended(&self) -> Option<Moment> {
        self.ended
    }

    /// Who made it. It is empty for a version that was migrated from format 1.
    pub fn account(&self) -> &str {
        &self.account
    }

    pub fn author(&self) -> Author<'_> {
        Author { account: self.other_author.as_deref().unwrap_or(&self.account), is_admin: self.author_is_admin }
    }

    /// For a version that is not stored yet.
    pub fn set_author(&mut self, author: Author<'_>) {
        self.other_author = (author.account != self.account).then(|| author.account.into());
        self.author_is_admin = author.is_admin;
    }

    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    pub fn is_directory(&self) -> bool {
        self.attributes.kind() == Kind::Directory
    }

    pub fn content(&self) -> ContentId {
        self.content
    }

    pub fn link(&self) -> Option<&Link> {
        self.link.as_deref()
    }

    /// The datasets that it is in, in the order in which it joined them. This is the only record of membership.
    pub fn datasets(&self) -> &[CollectionId] {
        &self.datasets
    }

    /// For a version that is not stored yet. [`Entry::regroup`](crate::Entry::regroup) is for one that is.
    pub fn set_datasets(&mut self, datasets: Vec<CollectionId>) {
        self.datasets = datasets;
    }

    /// The writer's own fingerprint of its source. 0 is none.
    pub fn stamp(&self) -> u64 {
        self.stamp
    }

    /// For a directory on which the writer had a file system mounted, a hash of the path that was put. Otherwise 0.
    pub fn mounted_in(&self) -> u64 {
        self.mounted_in
    }

    /// Keeps the writer's notes for its next put. They are no part of the file, so they make no new version.
    pub fn set_writer_notes(&mut self, stamp: u64, mounted_in: u64) {
        self.stamp = stamp;
        self.mounted_in = mounted_in;
    }

    pub fn was_live_at(&self, point: Point) -> bool {
        point.has_seen(self.began) && self.ended.is_none_or(|ended| !point.has_seen(ended))
    }
}
