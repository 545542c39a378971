//! Ids. Those of 64 bits come from one counter, so none is ever used twice.

use std::{fmt, num::ParseIntError, str::FromStr};

use drover_values::{Algorithm, Digest};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
        pub struct $name(#[prost(uint64, tag = "1")] pub u64);

        impl $name {
            pub const FIRST: Self = Self(0);
            pub const LAST: Self = Self(u64::MAX);
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }
    )*};
}

ids! {
    CollectionId,
    /// The API shows it as a file's `version`.
    ContentId,
    FailureId,
    ReplicaId,
    ReviewId,
    RuleId,
    TaskId,
    UploadId,
}

/// Small, because every replica carries one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct LocationId(#[prost(uint32, tag = "1")] pub u32);

impl LocationId {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(u32::MAX);
}

impl fmt::Display for LocationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for LocationId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        text.parse().map(Self)
    }
}

/// Stands for an account in the locks that count toward its quotas.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct AccountId(#[prost(fixed64, tag = "1")] pub u64);

impl AccountId {
    /// The start of the BLAKE3 hash of its name.
    pub fn of(name: &str) -> Self {
        Self(Digest::of(Algorithm::Blake3, name.as_bytes()).fingerprint())
    }
}

/// Counts the transactions that have changed something, from 1.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct CommitNumber(#[prost(uint64, tag = "1")] pub u64);

impl CommitNumber {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
