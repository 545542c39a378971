//! Paths from a tree's root, as bytes. The root is the empty path, and any other directory's ends in a slash.

/// The directories that a path lies in, each with its final slash, from the innermost to the root.
pub fn directories_above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = (0..path.len()).rev().filter(|end| *end == 0 || path[end - 1] == b'/');
    ends.map(|end| &path[..end])
}

/// Whether `path` is `top`, which has no final slash, or lies below it.
pub fn is_at_or_below(path: &[u8], top: &[u8]) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/"))
}
