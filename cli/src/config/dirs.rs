//! The folders in which Drover keeps a user's own files.

use std::path::PathBuf;

use drover_proto::{Fault, Result};

/// Drover's folder in the one that `variable` names, such as `XDG_CONFIG_HOME`, or else in `~/in_home`.
pub fn user_dir(variable: &str, in_home: &str) -> Result<PathBuf> {
    let from_variable = std::env::var_os(variable).map(PathBuf::from).filter(|dir| dir.is_absolute());
    match from_variable.or_else(|| Some(std::env::home_dir()?.join(in_home))) {
        Some(dir) => Ok(dir.join("drover")),
        None => Err(Fault::refused("there is no home folder; set HOME")),
    }
}

/// The path in an environment variable, unless that is unset or empty.
pub fn path_in_variable(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}
