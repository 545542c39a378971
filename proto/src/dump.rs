//! What both sides check of a dump: its range, its root and its ids.

use std::path::PathBuf;

use drover_text::{Escaped, quoted};
use percent_encoding::percent_decode_str;

use crate::{
    Fault, Result,
    bucket::BucketUrl,
    limits,
    v1::{DumpEntry, DumpRoot, KeyRange, dump_entry::Record},
};

/// The first key that is not a user's. The system's keys begin here.
pub const END: &[u8] = b"\xff";

/// The limit on the rows of one name's parents and rules.
pub const MOST_ENTRY_BYTES: usize = 8 << 20;
/// The limit on a table's index, which has a key for each mebibyte and is read whole.
pub const MOST_INDEX_BYTES: u64 = 256 << 20;

/// A key has at most two names in it, and the end of a batch is a little longer than its last key.
const MOST_KEY_BYTES: usize = 10_000;

/// The first key after all the rows of a name. No other name lies before it.
pub fn after_name(name: &[u8]) -> Vec<u8> {
    [name, b"\x01"].concat()
}

/// Refuses a name whose rows a reader would refuse.
pub fn check_fits(entry: &DumpEntry) -> Result<()> {
    let key_bytes = entry.name.len() + 48;
    let size = if let Some(Record::File(file)) = &entry.record { file.size } else { 0 };
    let max_size = MOST_INDEX_BYTES / key_bytes as u64 * 1_000_000;
    let row_bytes = (entry.parents.len() + entry.rules.len()) * key_bytes + prost::Message::encoded_len(entry);
    let why = if size > max_size {
        format!("with a name of that length the limit is {}", crate::units::Size(max_size))
    } else if row_bytes > MOST_ENTRY_BYTES {
        "it has too many parents and rules".into()
    } else {
        return Ok(());
    };
    Err(Fault::refused(format!("{} does not fit a dump: {why}; dump the ranges around it", Escaped(&entry.name))))
}

impl KeyRange {
    pub fn new(begin: impl Into<bytes::Bytes>, end: impl Into<bytes::Bytes>) -> Self {
        Self { begin: begin.into(), end: end.into() }
    }

    /// The range that has a name and all names below it, or with `scope:` all of a scope. Others lie between them, such
    /// as `s:a.txt` between `s:a` and `s:a/b`.
    pub fn around(name: &[u8]) -> Self {
        match name.strip_suffix(b":").filter(|scope| !scope.contains(&b':')) {
            // `;` is the byte after `:`, and `0` is the byte after `/`.
            Some(scope) => Self::new(name.to_vec(), [scope, b";"].concat()),
            None => Self::new(name.to_vec(), [name, b"0"].concat()),
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.begin <= *key && *key < *self.end
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.begin < other.end && other.begin < self.end
    }

    /// Widens the range so that it has all rows of its last name. A row's key is its name, a NUL byte and more, so an
    /// end with a NUL byte would cut through the rows of one name.
    pub fn with_whole_names(self) -> Self {
        match self.end.iter().position(|byte| *byte == 0) {
            Some(nul) => Self::new(self.begin, after_name(&self.end[..nul])),
            None => self,
        }
    }

    /// Checks a range that a user gave.
    pub fn check(&self) -> Result<()> {
        limits::at_most("bytes in a bound", self.begin.len().max(self.end.len()), MOST_KEY_BYTES)?;
        let why = if *self.begin >= *END || *self.end > *END {
            "reaches into the system keys, which begin at \\xff"
        } else if self.begin == self.end {
            "is empty"
        } else if self.begin > self.end {
            "is reversed"
        } else {
            return Ok(());
        };
        Err(Fault::invalid(format!("the range {self} {why}")))
    }
}

impl std::fmt::Display for KeyRange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "from '{}' to '{}'", Escaped(&self.begin), Escaped(&self.end))
    }
}

pub fn check_id(id: &str) -> Result<()> {
    if id.len() == 32 && id.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')) {
        return Ok(());
    }
    Err(Fault::invalid(format!("{} is not an id of 32 lower-case hex digits", quoted(id))))
}

pub enum Place {
    Directory(PathBuf),
    Bucket(BucketPlace),
}

pub struct BucketPlace {
    pub url: BucketUrl,
    pub endpoint: String,
    pub region: String,
    /// The id and the secret, if the URL has them.
    pub keys: Option<(String, String)>,
}

impl DumpRoot {
    /// No error repeats the URL, which may hold a secret.
    pub fn place(&self) -> Result<Place> {
        limits::at_most("bytes in a root", self.url.len(), 2048)?;
        // A manifest has no escaping.
        if self.url.contains(char::is_control) || self.url.contains(", [") {
            return Err(Fault::invalid("a root cannot have a control character or ', [' in it"));
        }
        if self.url.starts_with('/') {
            return Ok(Place::Directory(self.url.clone().into()));
        }
        match self.url.split_once("://") {
            Some(("s3", _)) => Ok(Place::Bucket(BucketPlace {
                url: self.url.parse()?,
                endpoint: self.endpoint.clone(),
                region: self.region.clone(),
                keys: None,
            })),
            Some(("blobstore", rest)) => parse_blobstore(rest),
            _ => Err(Fault::invalid("a root is an absolute path, an s3:// URL or a blobstore:// URL")),
        }
    }

    /// The URL without credentials.
    pub fn shown(&self) -> String {
        match self.url.strip_prefix("blobstore://").and_then(|rest| rest.rsplit_once('@')) {
            Some((_, rest)) => format!("blobstore://{rest}"),
            None => self.url.clone(),
        }
    }
}

/// Parses what follows `blobstore://`.
fn parse_blobstore(rest: &str) -> Result<Place> {
    let wrong = |why: &str| {
        Fault::invalid(format!(
            "{why}; write blobstore://[key][:secret]@host[:port]/prefix?bucket=B[&region=R][&secure_connection=0]"
        ))
    };
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let keys = credentials.split_once(':').map(|(id, secret)| (decode(id), decode(secret)));
    if keys.iter().any(|(id, secret)| !id.bytes().chain(secret.bytes()).all(|byte| byte.is_ascii_graphic())) {
        return Err(wrong("an S3 key has only printable ASCII characters"));
    }
    let (address, query) = rest.split_once('?').ok_or_else(|| wrong("the URL names no bucket"))?;
    let (host, prefix) = address.split_once('/').unwrap_or((address, ""));
    let mut bucket = "";
    let mut region = "";
    let mut scheme = "https";
    for pair in query.split('&') {
        match pair.split_once('=') {
            Some(("bucket", value)) => bucket = value,
            Some(("region", value)) => region = value,
            Some(("secure_connection" | "sc", "0")) => scheme = "http",
            Some(("secure_connection" | "sc", "1")) => scheme = "https",
            _ => return Err(wrong("the URL has an unknown parameter")),
        }
    }
    if host.is_empty() || bucket.is_empty() || bucket.contains('/') {
        return Err(wrong("the URL names no host or no bucket"));
    }
    let url = format!("s3://{bucket}/{}", decode(prefix)).parse()?;
    Ok(Place::Bucket(BucketPlace { url, endpoint: format!("{scheme}://{host}"), region: region.into(), keys }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_file_in_a_dump_depends_on_its_name() {
        let fits = |name_bytes: usize, size: u64| {
            let record = Some(Record::File(crate::v1::FileSpec { size, ..Default::default() }));
            check_fits(&DumpEntry { name: vec![b'n'; name_bytes].into(), record, ..Default::default() }).is_ok()
        };
        assert!(fits(190, 1 << 40));
        assert!(!fits(190, 2 << 40));
        assert!(fits(4096, 60 << 30));
        assert!(!fits(4096, 70 << 30));
    }

    #[test]
    fn a_blobstore_url_gives_its_parts_and_shows_no_secret() {
        let url = "blobstore://id:se/c@ret%2B@h:9/a/b?bucket=x&region=r&secure_connection=0".into();
        let root = DumpRoot { url, ..DumpRoot::default() };
        let Ok(Place::Bucket(BucketPlace { url, endpoint, region, keys })) = root.place() else {
            panic!("not a bucket")
        };
        assert_eq!(url.bucket, "x");
        assert_eq!(url.prefix, "a/b/");
        assert_eq!(endpoint, "http://h:9");
        assert_eq!(region, "r");
        assert_eq!(keys, Some(("id".into(), "se/c@ret+".into())));
        assert_eq!(root.shown(), "blobstore://h:9/a/b?bucket=x&region=r&secure_connection=0");
    }
}
