//! One name of a get, and where each of its chosen members goes.

use bytes::Bytes;
use drover_proto::{Name, Result, v1::FileSpec};
use drover_tree::{Choice, Glob};
use futures::{TryStreamExt, stream::BoxStream};

use crate::{
    client::Client,
    members::{MemberPath, last_part, path_of_member},
    subject::Subject,
};

/// Where in the destination a name goes.
pub enum Placing {
    /// A file gets this path. For anything else it is a directory, which is empty or ends in a slash.
    At(Vec<u8>),
    /// Each match goes to the top, under its own last part.
    Matches(Glob),
}

pub struct Part {
    pub subject: Subject,
    pub placing: Placing,
}

pub struct Member {
    pub name: Name,
    pub spec: FileSpec,
    /// Within the destination.
    pub path: Vec<u8>,
    /// What the names in the directory [`Part::top_of`] begin with.
    pub top_name: Bytes,
    /// It was attached from elsewhere.
    pub is_stranger: bool,
    /// It was on another file system when it was put, so its own members are left out.
    pub is_unentered: bool,
}

/// Goes through the chosen members of a part, in the order of their names.
pub struct Members<'a> {
    part: &'a Part,
    choice: &'a Choice,
    listing: BoxStream<'static, Result<FileSpec>>,
    own_prefix: Bytes,
    /// The last directory that is not entered.
    unentered: Option<Name>,
    /// Whether any name belongs to the part, chosen or not.
    pub has_any: bool,
}

impl Part {
    pub fn members<'a>(&'a self, client: &Client, choice: &'a Choice) -> Members<'a> {
        let own_prefix = self.subject.name.prefix().into();
        Members { part: self, choice, own_prefix, listing: self.subject.specs(client), unentered: None, has_any: false }
    }

    /// The directory of the destination that has a member, and that stands for this name or for one of its matches.
    pub fn top_of<'a>(&'a self, member: &'a Member) -> Option<&'a [u8]> {
        match &self.placing {
            Placing::At(_) if self.subject.description.file.is_some() => None,
            Placing::At(directory) => Some(directory),
            Placing::Matches(_) => Some(&member.path[..=member.path.iter().position(|byte| *byte == b'/')?]),
        }
    }

    fn place(&self, name: &Name) -> Option<MemberPath> {
        let description = &self.subject.description;
        match &self.placing {
            Placing::At(path) if description.file.is_some() => {
                Some(MemberPath { path: path.clone(), is_stranger: false })
            }
            Placing::At(directory) => {
                let member = path_of_member(&self.subject.name, &description.prefixes, name);
                Some(MemberPath { path: [&directory[..], &member.path].concat(), ..member })
            }
            Placing::Matches(glob) => {
                let matched = glob.outermost(name.as_bytes())?;
                let top = last_part(&matched[glob.start().len()..]);
                Some(MemberPath { path: [top, &name.as_bytes()[matched.len()..]].concat(), is_stranger: false })
            }
        }
    }
}

impl Members<'_> {
    pub async fn next(&mut self) -> Result<Option<Member>> {
        while let Some(spec) = self.listing.try_next().await? {
            let name = Name::parse(&spec.name)?;
            let Some(MemberPath { path, is_stranger }) = self.part.place(&name) else { continue };
            self.has_any = true;
            let is_beyond_mount = self.unentered.as_ref().is_some_and(|top| spec.name.starts_with(top.as_bytes()));
            if is_beyond_mount || self.choice.excludes.covers(&path) {
                continue;
            }
            let top_name = match &self.part.placing {
                Placing::At(_) => self.own_prefix.clone(),
                Placing::Matches(glob) => spec.name.slice_ref(glob.outermost(&spec.name).unwrap_or_default()),
            };
            let mut member = Member { name, spec, path, top_name, is_stranger, is_unentered: false };
            let is_top = self.part.top_of(&member) == Some(&member.path);
            if self.choice.one_file_system && member.spec.mounted_in != 0 && !is_top {
                member.is_unentered = true;
                self.unentered = Some(member.name.clone());
            }
            return Ok(Some(member));
        }
        Ok(None)
    }
}
