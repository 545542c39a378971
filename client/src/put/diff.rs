//! Compares a tree with its dataset. Both are in byte order, so one pass over each will do.

use bytes::Bytes;
use drover_proto::{Digest, Result, v1::FileSpec};
use drover_tree::{Excludes, Scan};
use futures::{TryStreamExt, stream::BoxStream};
use tonic::Code;

use super::PutOptions;

#[derive(Default)]
pub struct Diff {
    /// Positions in the scan, each with the digest that its name has now.
    pub changed: Vec<(u32, Option<Box<Digest>>)>,
    /// With `delete`: names that the tree no longer has.
    pub gone: Vec<Bytes>,
    /// Those of them that must go first, because a file has become a directory or the reverse.
    pub in_the_way: Vec<Bytes>,
}

pub async fn compare(
    scan: &Scan,
    prefix: &[u8],
    mut listing: BoxStream<'static, Result<FileSpec>>,
    excludes: &Excludes,
    options: &PutOptions,
) -> Result<Diff> {
    let (mut diff, mut local) = (Diff::default(), (0..).zip(&scan.entries).peekable());
    loop {
        let spec = match listing.try_next().await {
            Ok(Some(spec)) => spec,
            Err(fault) if fault.code != Code::NotFound => return Err(fault),
            _ => break,
        };
        // A file that was attached from elsewhere is not the tree's.
        let Some(path) = spec.name.strip_prefix(prefix) else { continue };
        while let Some((at, _)) = local.next_if(|(_, entry)| *entry.path < *path) {
            diff.changed.push((at, None));
        }
        match local.next_if(|(_, entry)| *entry.path == *path) {
            Some((_, entry)) if entry.stamp == spec.stamp && !options.rehash => {}
            Some((at, _)) => diff.changed.push((at, Digest::parse(&spec.digest).ok().map(Box::new))),
            None if !options.delete || scan.is_unknown(path) || excludes.covers(path) => {}
            None => {
                let clashes = scan.has(&[path, b"/"].concat())
                    || (0..path.len()).any(|end| path[end] == b'/' && scan.has(&path[..end]));
                // A copy, so that the whole page is not kept for it.
                if clashes { &mut diff.in_the_way } else { &mut diff.gone }.push(Bytes::copy_from_slice(&spec.name));
            }
        }
    }
    diff.changed.extend(local.map(|(at, _)| (at, None)));
    Ok(diff)
}
