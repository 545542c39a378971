//! Ids. All but those of locations come from one counter, and none is ever used twice.

use std::{fmt, str::FromStr};

use drover_proto::Fault;
use drover_text::quoted;

macro_rules! ids {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
        pub struct $name(#[prost(uint64, tag = "1")] pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:x}", self.0)
            }
        }

        impl FromStr for $name {
            type Err = Fault;

            fn from_str(text: &str) -> Result<Self, Fault> {
                let wrong = |_| Fault::not_found(format!("there is no id {}: an id is hexadecimal", quoted(text)));
                u64::from_str_radix(text, 16).map(Self).map_err(wrong)
            }
        }
    )*};
}

ids!(CollectionId, CopyId, FailureId, ReviewId, RuleId, TaskId, UploadId);

/// Small, because every copy carries one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct LocationId(#[prost(uint32, tag = "1")] pub u32);

impl fmt::Display for LocationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
