//! Decides which of a stored file's attributes it gets back. `docs/security.md` says whom that trusts, and why.

use std::collections::{BTreeSet, HashMap};

use drover_proto::{
    is_privileged_xattr,
    v1::{FileKind, FileSpec},
};
use rustix::process::{Gid, Uid, getegid, geteuid};

use crate::{
    identities::{Class, local_id},
    left_out::LeftOut,
    metadata::{Attributes, SET_ID_BITS},
    paths::directories_above,
};

/// How much is to come back.
#[derive(Clone, Default)]
pub struct Fidelity {
    /// Everything. Otherwise only modes and times.
    pub archive: bool,
    /// Owners go by their numbers, and not by their names.
    pub numeric_ids: bool,
    /// The accounts that are trusted as admins are.
    pub trusted: Vec<String>,
}

/// Why a file is not trusted with rights.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Distrust {
    /// This account has put it, or a directory above it. It is empty if that is not known.
    Author(String),
    /// It comes without a directory that it was in, which may have kept people from it.
    MissingDirectory,
}

/// Where a file is restored.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    /// Within the destination. A directory's ends in a slash.
    pub path: &'a [u8],
    /// From this directory of `path` on, each must come with its record. Without it, none must.
    pub top: Option<&'a [u8]>,
    /// It was attached from elsewhere, which anyone may do, and it comes without the directories that guard it.
    pub is_stranger: bool,
}

/// A directory must be given to it before the files that are in it.
pub struct Restoration {
    fidelity: Fidelity,
    /// What has been left out so far, because it was not asked for or is not trusted.
    pub left_out: LeftOut,
    /// Why files have lost something for lack of trust.
    pub distrust: BTreeSet<Distrust>,
    /// The directories so far by their paths, each with the reason not to trust it, if there is one.
    directories: HashMap<Vec<u8>, Option<Distrust>>,
    own_user: Uid,
    own_group: Gid,
}

impl Restoration {
    pub fn new(fidelity: Fidelity) -> Self {
        Self {
            fidelity,
            left_out: LeftOut::default(),
            distrust: BTreeSet::new(),
            directories: HashMap::new(),
            own_user: geteuid(),
            own_group: getegid(),
        }
    }

    /// The reason not to trust a file's own author, if there is one.
    pub fn doubt_about_author(&self, spec: &FileSpec) -> Option<Distrust> {
        // Release 1 recorded no authors, and nothing that needs trust.
        let author = spec.author.clone().or_else(|| spec.posix.is_some().then(Default::default))?;
        let is_trusted = author.is_admin || self.fidelity.trusted.contains(&author.account);
        (!is_trusted).then_some(Distrust::Author(author.account))
    }

    /// Whoever has written a directory, or removed its record, has chosen who may reach the files in it.
    fn doubt_about_directories(&self, place: Place<'_>) -> Option<Distrust> {
        directories_above(place.path).find_map(|directory| match self.directories.get(directory) {
            Some(doubt) => doubt.clone(),
            None => place.top.is_some_and(|top| directory.len() >= top.len()).then_some(Distrust::MissingDirectory),
        })
    }

    /// The attributes to give a file, with this host's numbers, or `None` if it is not to be made at all.
    pub fn attributes_for(&mut self, spec: &FileSpec, place: Place<'_>) -> Option<Attributes> {
        if !self.fidelity.archive {
            return self.mode_and_time_of(spec);
        }
        let kind = spec.kind();
        let recorded = Attributes::from(spec);
        let mut attributes =
            if self.fidelity.numeric_ids { recorded.by_recorded_numbers() } else { recorded.by_local_numbers() };
        let own_doubt = self.doubt_about_author(spec).or(place.is_stranger.then_some(Distrust::MissingDirectory));
        if kind == FileKind::Directory {
            self.directories.entry(place.path.into()).or_insert_with(|| own_doubt.clone());
        }
        if attributes.is_privileged(kind)
            && let Some(doubt) = own_doubt.or_else(|| self.doubt_about_directories(place))
        {
            self.distrust.insert(doubt);
            return self.take_privileges(kind, attributes);
        }
        if attributes.posix.is_none() && self.own_user.is_root() {
            self.take_set_id_bits(kind, &mut attributes);
        }
        Some(attributes)
    }

    fn mode_and_time_of(&mut self, spec: &FileSpec) -> Option<Attributes> {
        if spec.kind().is_special() {
            self.left_out.special_files += 1;
            return None;
        }
        if let Some(posix) = &spec.posix {
            let user = posix.user.as_ref().map(|user| local_id(Class::User, user));
            let group = posix.group.as_ref().map(|group| local_id(Class::Group, group));
            let is_ours = user == Some(self.own_user.as_raw()) && group == Some(self.own_group.as_raw());
            self.left_out.owners += u64::from(!is_ours);
            self.left_out.add_xattrs_of(posix);
        }
        let mut attributes =
            Attributes { mode: spec.mode, mtime: (spec.mtime_seconds, spec.mtime_nanos), ..Attributes::default() };
        if self.own_user.is_root() {
            self.take_set_id_bits(spec.kind(), &mut attributes);
        }
        Some(attributes)
    }

    fn take_privileges(&mut self, kind: FileKind, mut attributes: Attributes) -> Option<Attributes> {
        if kind.is_device() {
            self.left_out.special_files += 1;
            return None;
        }
        self.take_set_id_bits(kind, &mut attributes);
        if let Some(posix) = &mut attributes.posix {
            let taken = posix.xattrs.extract_if(.., |xattr| is_privileged_xattr(&xattr.name)).count();
            self.left_out.xattrs += u64::from(taken > 0);
        }
        Some(attributes)
    }

    fn take_set_id_bits(&mut self, kind: FileKind, attributes: &mut Attributes) {
        if kind != FileKind::Directory && attributes.mode & SET_ID_BITS != 0 {
            attributes.mode &= !SET_ID_BITS;
            self.left_out.set_id_bits += 1;
        }
    }
}
