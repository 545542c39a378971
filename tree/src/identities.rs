//! The names of this host's users and groups. Lookups may go over the network, so their answers are kept for a while.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::LazyLock,
    time::{Duration, Instant},
};

use drover_proto::v1::{AclTag, Identity, PosixAttributes};
use nix::unistd::{Gid, Group, Uid, User};
use parking_lot::Mutex;

/// An agent runs for months, and accounts come and go meanwhile.
const KEPT_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Class {
    User,
    Group,
}

impl Class {
    pub fn of(tag: AclTag) -> Self {
        if tag == AclTag::User { Self::User } else { Self::Group }
    }
}

struct Answers<K, V> {
    since: Instant,
    known: HashMap<K, V>,
}

struct Cache<K, V>(Mutex<Answers<K, V>>);

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    fn new() -> Self {
        Self(Mutex::new(Answers { since: Instant::now(), known: HashMap::new() }))
    }

    fn get(&self, key: K, look_up: impl FnOnce() -> V) -> V {
        let mut answers = self.0.lock();
        if answers.since.elapsed() > KEPT_FOR {
            *answers = Answers { since: Instant::now(), known: HashMap::new() };
        }
        answers.known.entry(key).or_insert_with(look_up).clone()
    }
}

/// A number with its name, if it has one.
pub fn identity(class: Class, id: u32) -> Identity {
    static NAMES: LazyLock<Cache<(Class, u32), Option<String>>> = LazyLock::new(Cache::new);
    let look_up = || match class {
        Class::User => Some(User::from_uid(Uid::from_raw(id)).ok()??.name),
        Class::Group => Some(Group::from_gid(Gid::from_raw(id)).ok()??.name),
    };
    Identity { id, name: NAMES.get((class, id), look_up).unwrap_or_default() }
}

/// The number that an identity has on this host: that of its name, or else its own. As in rsync, 0 always stays 0.
pub fn local_id(class: Class, identity: &Identity) -> u32 {
    static IDS: LazyLock<Cache<(Class, String), Option<u32>>> = LazyLock::new(Cache::new);
    if identity.id == 0 || identity.name.is_empty() {
        return identity.id;
    }
    let look_up = || match class {
        Class::User => Some(User::from_name(&identity.name).ok()??.uid.as_raw()),
        Class::Group => Some(Group::from_name(&identity.name).ok()??.gid.as_raw()),
    };
    IDS.get((class, identity.name.clone()), look_up).unwrap_or(identity.id)
}

/// Replaces every identity, those in the ACLs too, with the bare number that `number` gives for it.
pub fn renumber(posix: &mut PosixAttributes, number: impl Fn(Class, &Identity) -> u32) {
    let replace = |class: Class, identity: &mut Option<Identity>| {
        if let Some(identity) = identity {
            *identity = Identity { id: number(class, identity), name: String::new() };
        }
    };
    replace(Class::User, &mut posix.user);
    replace(Class::Group, &mut posix.group);
    for acl in [&mut posix.acl, &mut posix.default_acl] {
        for entry in acl.iter_mut() {
            replace(Class::of(entry.tag()), &mut entry.identity);
        }
        // The new numbers may be in another order, and two names may have become one number.
        acl.sort_by_key(|entry| (entry.tag, entry.identity.as_ref().map(|identity| identity.id)));
        acl.dedup_by(|later, first| later.tag == first.tag && later.identity == first.identity);
    }
}
