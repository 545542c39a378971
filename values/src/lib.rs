//! The plain values that every part of Drover shares: names, digests, sizes and times. Nothing here needs gRPC.

mod digest;
mod name;
mod stored;
pub mod units;

pub use digest::{Algorithm, Digest, Hasher, short_hash};
pub use name::{LABEL_BYTES, NAME_BYTES, Name, check_label};

/// Input that is not a value of the wanted kind. The message says why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Invalid {
    pub message: String,
}

impl Invalid {
    fn new(message: impl Into<String>) -> Self {
        Self { message: message.into() }
    }
}

type Result<T, E = Invalid> = std::result::Result<T, E>;

/// Refuses `count` of `what` when it is past `limit`.
pub fn at_most(what: &str, count: usize, limit: usize) -> Result<()> {
    if count > limit {
        return Err(Invalid::new(format!("{what}: {count} is more than the limit of {limit}")));
    }
    Ok(())
}
