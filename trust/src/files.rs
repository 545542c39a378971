//! Writes small files so that they are private, whole and durable.

use std::{fs, io::Write, path::Path};

use drover_proto::{Context, Result};
use drover_text::Escaped;

/// Replaces `path` atomically with a file of mode 0600.
pub fn write_private(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let write = || {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        fs::create_dir_all(parent)?;
        let (mut file, temporary) = tempfile::NamedTempFile::new_in(parent)?.into_parts();
        file.write_all(content.as_ref())?;
        drover_durable::sync_and_close(file)?;
        temporary.persist(path)?;
        drover_durable::sync_dir(parent)
    };
    write().about(Escaped::path(path))
}

/// The text of `path`, or `None` if there is no such file.
pub fn read_if_present(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).about(Escaped::path(path)),
    }
}

/// The text of `path`.
pub fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).about(Escaped::path(path))
}
