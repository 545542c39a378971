//! Keeps an agent to the paths and ZFS datasets that its operator has allowed.

use std::path::{Component, Path, PathBuf};

use drover_proto::{Context, Fault, Result, volume::is_within};
use drover_text::Escaped;

#[derive(Clone, Default)]
pub struct Allowed {
    pub paths: Vec<PathBuf>,
    /// An empty name allows every dataset.
    pub datasets: Vec<String>,
}

/// Where a path really leads, also if its last parts do not exist yet.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok()).unwrap_or(Path::new("/"));
    let rest = path.strip_prefix(existing).unwrap_or(&path);
    if rest.components().any(|part| !matches!(part, Component::Normal(_))) {
        return Err(Fault::invalid(format!("{} has .. after a part that does not exist", Escaped::path(&path))));
    }
    let mut real = existing.canonicalize().about(Escaped::path(existing))?;
    real.extend(rest);
    Ok(real)
}

impl Allowed {
    pub fn dataset(&self, name: &str) -> Result<()> {
        let covers = |root: &String| root.is_empty() || is_within(name, root.trim_end_matches('/'));
        if self.datasets.iter().any(covers) {
            return Ok(());
        }
        Err(Fault::denied(format!(
            "{name} is outside what the agent may touch; start it with --allow-zfs for that dataset"
        )))
    }

    /// The real place of `path`, if that is allowed. Callers use the result, and ask again at each use, so that a
    /// symlink changed since cannot lead them out.
    pub fn path(&self, path: &Path) -> Result<PathBuf> {
        let real = resolve(path)?;
        if self.paths.iter().filter_map(|root| resolve(root).ok()).any(|root| real.starts_with(root)) {
            return Ok(real);
        }
        Err(Fault::denied(format!(
            "{} is outside what the agent may touch; start it with --allow for that path",
            Escaped::path(path)
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_dots_nor_symlinks_nor_a_common_prefix_lead_out() {
        let dir = tempfile::tempdir().unwrap();
        let inside = dir.path().join("in");
        std::fs::create_dir_all(inside.join("sub")).unwrap();
        std::os::unix::fs::symlink(dir.path(), inside.join("up")).unwrap();
        std::os::unix::fs::symlink(dir.path().join("missing"), inside.join("dangling")).unwrap();
        let allowed = Allowed { paths: vec![inside.clone()], datasets: Vec::new() };
        for path in ["in", "in/new/deeper", "in/sub/../x", "in/up/in/x"] {
            assert!(allowed.path(&dir.path().join(path)).is_ok(), "{path}");
        }
        for path in ["in/..", "in/../out", "in/new/../../out", "in/up/out", "in/dangling", "in/dangling/x", "inner"] {
            assert!(allowed.path(&dir.path().join(path)).is_err(), "{path}");
        }
    }
}
