//! Goes through the objects in a store's directories.

use std::{
    collections::BTreeSet,
    io,
    path::{Path, PathBuf},
};

use drover_proto::{Algorithm, Digest, Result};

use super::{
    index::PACK_IDS,
    objects::{HOLDERS, Objects, list_dir},
};

/// A directory that a walk has found.
pub enum Found {
    /// Under an H-name. Without any holder it is being deleted.
    Hashed {
        digest: Digest,
        /// The ids under which this server holds it.
        own_holders: Vec<u64>,
        /// The GUIDs, in hex, of the other servers that hold it.
        other_servers: BTreeSet<String>,
    },
    /// Under one of this server's S-names.
    Own(u64),
    /// A pack under an S-name of the server that has this GUID, in hex.
    OthersPack { server: String, dir: PathBuf },
    /// It cannot be listed.
    Unreadable { dir: PathBuf, error: io::Error },
}

/// Visits every H-name, this server's S-names, and the others' packs. A directory that cannot be listed does not stop
/// it.
pub fn walk(objects: &Objects, mut visit: impl FnMut(Found) -> Result<()>) -> Result<()> {
    for first in list_dir(objects.root())?.into_iter().filter(|name| is_fan_out(name)) {
        let upper = objects.root().join(&first);
        for second in list_or_report(&upper, &mut visit)?.into_iter().filter(|name| is_fan_out(name)) {
            let lower = upper.join(&second);
            for name in list_or_report(&lower, &mut visit)? {
                if let Some(id) = objects.own_id(&name) {
                    visit(Found::Own(id))?;
                } else if let Some(digest) = digest_of(&first, &second, &name) {
                    visit(look_at_holders(objects, digest))?;
                } else if let Some((server, id)) = split_s_name(&name)
                    && id.parse::<u64>().is_ok_and(|id| id >= PACK_IDS)
                {
                    visit(Found::OthersPack { server: server.into(), dir: lower.join(&name) })?;
                }
            }
        }
    }
    Ok(())
}

/// Whether a name is one of the two levels of directories above the objects.
pub fn is_fan_out(name: &str) -> bool {
    name.len() == 2 && name.bytes().all(|digit| digit.is_ascii_hexdigit())
}

fn list_or_report(dir: &Path, visit: &mut impl FnMut(Found) -> Result<()>) -> Result<Vec<String>> {
    match list_dir(dir) {
        Ok(names) => Ok(names),
        Err(error) => {
            visit(Found::Unreadable { dir: dir.into(), error })?;
            Ok(Vec::new())
        }
    }
}

/// The server's GUID and the id in an S-name, or in the name of a holder.
pub fn split_s_name(name: &str) -> Option<(&str, &str)> {
    name.strip_prefix('s')?.split_once('i')
}

fn look_at_holders(objects: &Objects, digest: Digest) -> Found {
    let dir = objects.hashed_dir(&digest);
    let holders = match list_dir(&dir.join(HOLDERS)) {
        Ok(holders) => holders,
        Err(error) => return Found::Unreadable { dir, error },
    };
    let mut own_holders = Vec::new();
    let mut other_servers = BTreeSet::new();
    for holder in holders {
        if let Some(id) = objects.own_id(&holder) {
            own_holders.push(id);
        } else if let Some((server, _)) = split_s_name(&holder) {
            other_servers.insert(server.to_owned());
        }
    }
    Found::Hashed { digest, own_holders, other_servers }
}

/// The digest that an H-name stands for, given the three parts of its path.
pub fn digest_of(first: &str, second: &str, name: &str) -> Option<Digest> {
    let (algorithm, rest) = match name.strip_prefix('z') {
        Some(rest) => (Algorithm::Blake3, rest),
        None => (Algorithm::Sha256, name),
    };
    let mut hash = [0; 32];
    hex::decode_to_slice(format!("{first}{second}{rest}"), &mut hash).ok()?;
    Some(Digest::new(algorithm, hash))
}
