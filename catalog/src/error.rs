//! The one way in which the catalogue fails.

use std::fmt::Display;

/// Stored bytes that cannot be what they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Corrupt(String);

impl Corrupt {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self(cause.to_string())
    }

    /// Puts the key of the record in front of the cause.
    pub(crate) fn at_key(self, key: &[u8]) -> Self {
        Self(format!("metadata key {}: {}", drover_text::Escaped(key), self.0))
    }
}

impl From<prost::DecodeError> for Corrupt {
    fn from(error: prost::DecodeError) -> Self {
        Self::new(error)
    }
}
