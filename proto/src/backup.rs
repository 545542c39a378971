//! How people are told of the catalogue's backups.

use std::fmt;

use crate::{units::Span, v1::BackupInfo};

/// Such as `up to date, at a1, a2` or `5m old, at a1`.
impl fmt::Display for BackupInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let written = self.copies.iter().filter(|copy| copy.age_millis.is_some());
        let places = written.map(|copy| &*copy.location).collect::<Vec<_>>().join(", ");
        match self.age_millis {
            None if places.is_empty() => write!(f, "none"),
            None => write!(f, "only at {places}"),
            Some(0) => write!(f, "up to date, at {places}"),
            Some(millis) => write!(f, "{} old, at {places}", Span::from_millis(millis.div_ceil(1000) * 1000)),
        }
    }
}
