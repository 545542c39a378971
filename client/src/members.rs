//! Where the members of a name belong in a tree on disk.

use bytes::Bytes;
use drover_proto::Name;

pub struct MemberPath {
    /// From the tree's root. A directory's ends in a slash.
    pub path: Vec<u8>,
    /// It was attached from elsewhere.
    pub is_stranger: bool,
}

/// The own files of `root` begin with one of `prefixes`.
pub fn path_of_member(root: &Name, prefixes: &[Bytes], name: &Name) -> MemberPath {
    if let Some(rest) = prefixes.iter().find_map(|prefix| name.as_bytes().strip_prefix(&prefix[..])) {
        return MemberPath { path: rest.into(), is_stranger: false };
    }
    // It keeps its whole path, and its scope too if that is another.
    let scope = if name.scope() == root.scope() { String::new() } else { format!("{}/", name.scope()) };
    MemberPath { path: [scope.as_bytes(), name.path()].concat(), is_stranger: true }
}

/// The last part of a path, with its final slash if it has one.
pub fn last_part(path: &[u8]) -> &[u8] {
    let bare = path.strip_suffix(b"/").unwrap_or(path);
    &path[bare.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1)..]
}
