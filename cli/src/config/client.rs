//! The client's file: where the coordinators are, whom to trust, and who is asking.

use std::path::{Path, PathBuf};

use drover_client::Config;
use drover_proto::{Fault, Result, units::Time};
use drover_settings::file;
use drover_text::Escaped;

use super::{
    dirs::{path_in_variable, user_dir},
    layers::Layers,
};
use crate::{args::Global, output};

/// The address that `init` and `up` use if they are given none.
pub const LOCAL_COORDINATOR: &str = "127.0.0.1:7400";

pub fn default_path() -> Result<PathBuf> {
    Ok(user_dir("XDG_CONFIG_HOME", ".config")?.join("client.toml"))
}

pub fn write(path: &Path, config: &Config) -> Result<()> {
    let coordinators = toml::Value::from(config.coordinators.clone());
    let text = format!(
        "coordinator = {coordinators}\ntoken = \"{}\"\nca = \"\"\"\n{}\n\"\"\"\n",
        config.token,
        config.ca.trim()
    );
    drover_trust::files::write_private(path, text)
}

/// Makes this the cluster that the user's commands go to. Other credentials that were there are kept beside it.
pub fn make_default(config: &Config) -> Result<()> {
    let path = default_path()?;
    if path.exists() && !read_file(&path).is_ok_and(|old| old.token == config.token) {
        let kept = path.with_file_name(format!("client-{}.toml", Time::now().0));
        std::fs::rename(&path, &kept)?;
        output::note(format_args!("the earlier default credentials are now in {}", Escaped::path(&kept)));
    }
    write(&path, config)
}

/// Reads a file as it is, so that it can be changed and written again. A key that it lacks is left empty.
pub fn read_file(path: &Path) -> Result<Config> {
    let entries = file::read(path)?;
    let values =
        |key: &str| entries.iter().find(|entry| entry.key == key).map(|entry| entry.values.clone()).unwrap_or_default();
    Ok(Config::new(values("coordinator"), values("ca").concat(), values("token").concat()))
}

/// The settings of a command, from its flags, the environment and the client's file.
pub fn load(global: &Global) -> Result<Config> {
    let named_path = global.config.clone().or_else(|| path_in_variable("DROVER_CONFIG"));
    let is_required = named_path.is_some();
    let path = named_path.map_or_else(default_path, Ok)?;
    let mut layers = Layers::read(&path, is_required, &[])?;
    let coordinators = layers.texts("coordinator", global.coordinator.clone());
    let ca = layers.single("ca", None, file::parse_pem)?;
    let token = layers.text("token", None)?;
    layers.finish()?;
    let missing = |what: &str| {
        let path = Escaped::path(&path);
        Fault::refused(format!(
            "{what} is not set in {path}; start a cluster with `drover up`, or name its client.toml with --config"
        ))
    };
    if coordinators.is_empty() {
        return Err(missing("coordinator"));
    }
    let mut config =
        Config::new(coordinators, ca.ok_or_else(|| missing("ca"))?, token.ok_or_else(|| missing("token"))?);
    if let Some(timeout) = global.timeout {
        config.patience = timeout.0;
    }
    Ok(config)
}
