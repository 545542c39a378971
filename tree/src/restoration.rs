//! Decides which of a stored file's attributes it gets back. `docs/security.md` says whom that trusts, and why.

use bytes::Bytes;
use drover_proto::{
    is_privileged_xattr,
    v1::{FileKind, FileSpec},
};
use rustix::process::{getegid, geteuid};

use crate::{
    left_out::LeftOut,
    metadata::{Attributes, SET_ID_BITS},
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

/// The files of one tree must be given to it in the order of their names.
pub struct Restoration {
    fidelity: Fidelity,
    /// What has been left out so far, because it was not asked for or is not trusted.
    pub left_out: LeftOut,
    /// The accounts whose files have lost something for lack of trust.
    pub distrusted: Vec<String>,
    /// The outermost directory around the last name whose author is not trusted, and that author.
    doubtful_directory: Option<(Bytes, String)>,
}

impl Restoration {
    pub fn new(fidelity: Fidelity) -> Self {
        Self { fidelity, left_out: LeftOut::default(), distrusted: Vec::new(), doubtful_directory: None }
    }

    /// The account that keeps a file from being trusted, if any does. Whoever wrote a directory has chosen who may
    /// reach the files in it, so that counts too.
    pub fn doubtful_author(&mut self, spec: &FileSpec) -> Option<String> {
        if let Some((directory, account)) = &self.doubtful_directory
            && spec.name.starts_with(directory)
        {
            return Some(account.clone());
        }
        // Release 1 recorded no authors, and nothing that needs trust.
        let author = spec.author.clone().or_else(|| spec.posix.is_some().then(Default::default))?;
        if author.is_admin || self.fidelity.trusted.contains(&author.account) {
            return None;
        }
        if spec.kind() == FileKind::Directory {
            self.doubtful_directory = Some((spec.name.clone(), author.account.clone()));
        }
        Some(author.account)
    }

    pub fn note_distrust(&mut self, account: String) {
        if !account.is_empty() && !self.distrusted.contains(&account) {
            self.distrusted.push(account);
        }
    }

    /// The attributes to give a file, with this host's numbers, or `None` if it is not to be made at all.
    pub fn attributes_for(&mut self, spec: &FileSpec) -> Option<Attributes> {
        let doubt = if self.fidelity.archive { self.doubtful_author(spec) } else { None };
        self.attributes_given(spec, doubt)
    }

    /// The same for a member that was attached from elsewhere. It comes without the directories that guard it, and
    /// anyone may attach it. So it is never trusted.
    pub fn attributes_for_stranger(&mut self, spec: &FileSpec) -> Option<Attributes> {
        self.attributes_given(spec, Some(String::new()))
    }

    fn attributes_given(&mut self, spec: &FileSpec, doubtful_author: Option<String>) -> Option<Attributes> {
        let kind = spec.kind();
        let mut attributes = Attributes::from(spec);
        attributes =
            if self.fidelity.numeric_ids { attributes.by_recorded_numbers() } else { attributes.by_local_numbers() };
        if !self.fidelity.archive {
            return self.reduce_to_mode_and_time(kind, attributes);
        }
        if let Some(account) = doubtful_author
            && attributes.is_privileged(kind)
        {
            self.note_distrust(account);
            return self.take_privileges(kind, attributes);
        }
        if attributes.posix.is_none() && geteuid().is_root() {
            self.take_set_id_bits(kind, &mut attributes);
        }
        Some(attributes)
    }

    fn reduce_to_mode_and_time(&mut self, kind: FileKind, mut attributes: Attributes) -> Option<Attributes> {
        if kind.is_special() {
            self.left_out.special_files += 1;
            return None;
        }
        let is_ours = attributes.user() == Some(geteuid().as_raw()) && attributes.group() == Some(getegid().as_raw());
        if let Some(posix) = attributes.posix.take() {
            self.left_out.owners += u64::from(!is_ours);
            self.left_out.add_xattrs_of(&posix);
        }
        if geteuid().is_root() {
            self.take_set_id_bits(kind, &mut attributes);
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
