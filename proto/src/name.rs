//! The name of a file or collection, as the API and the client crate offer it.

use std::{borrow::Borrow, fmt, str::FromStr};

use bytes::Bytes;

use crate::{Fault, Result};

/// `scope:path`. The path is bytes, in parts between slashes, none of them empty, `.` or `..`, so it cannot lead
/// out of a directory. A final slash marks a directory. Names order bytewise and are cheap to clone.
// The catalogue uses the inner type, which knows nothing of gRPC. This one fails with a `Fault`, as released.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(drover_values::Name);

impl Name {
    /// Checks that `bytes` are a name.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Ok(Self(drover_values::Name::parse(bytes)?))
    }

    /// Parses a name, and drops a final slash. To a person, `s:photos/` and `s:photos` are the same name.
    pub fn parse_trimmed(bytes: &[u8]) -> Result<Self> {
        Ok(Self(drover_values::Name::parse_trimmed(bytes)?))
    }

    /// The whole name, with its scope.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// The name as a field of a request.
    pub fn to_wire(&self) -> Bytes {
        self.0.to_wire()
    }

    /// What comes before the first colon.
    pub fn scope(&self) -> &str {
        self.0.scope()
    }

    /// What comes after the first colon.
    pub fn path(&self) -> &[u8] {
        self.0.path()
    }

    /// Whether it ends in a slash.
    pub fn is_directory(&self) -> bool {
        self.0.is_directory()
    }

    /// What the names below this one begin with. It is also the name of this one as a directory.
    pub fn prefix(&self) -> Vec<u8> {
        self.0.prefix()
    }

    /// The names that this one lies below, outermost first: `s:a` and `s:a/b` for `s:a/b/c` and for `s:a/b/`.
    pub fn ancestors(&self) -> impl Iterator<Item = &[u8]> {
        self.0.ancestors()
    }
}

impl AsRef<drover_values::Name> for Name {
    fn as_ref(&self) -> &drover_values::Name {
        &self.0
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl FromStr for Name {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text.as_bytes())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl prost::Message for Name {
    fn encode_raw(&self, buf: &mut impl bytes::BufMut) {
        self.0.encode_raw(buf);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire: prost::encoding::WireType,
        buf: &mut impl bytes::Buf,
        context: prost::encoding::DecodeContext,
    ) -> Result<(), prost::DecodeError> {
        self.0.merge_field(tag, wire, buf, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.encoded_len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

/// Checks a scope, or the name of a location, agent, account or job.
pub fn check_label(what: &str, label: &str) -> Result<()> {
    Ok(drover_values::check_label(what, label)?)
}
