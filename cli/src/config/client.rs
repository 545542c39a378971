//! The client's file: where the coordinators are, whom to trust, and who is asking.

use std::path::{Path, PathBuf};

use drover_client::Config;
use drover_proto::{Fault, Result};
use drover_text::Escaped;

use super::{Layers, read_text, user_dir};
use crate::args::Global;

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

/// Only what one file says.
pub fn read_file(path: &Path) -> Result<Config> {
    let file = super::file::read(path)?;
    let values =
        |key: &str| file.iter().find(|given| given.key == key).map(|given| given.values.clone()).unwrap_or_default();
    Ok(Config::new(values("coordinator"), values("ca").concat(), values("token").concat()))
}

pub fn load(global: &Global) -> Result<Config> {
    let named = global
        .config
        .clone()
        .or_else(|| std::env::var_os("DROVER_CONFIG").filter(|path| !path.is_empty()).map(Into::into));
    let path = named.clone().map_or_else(default_path, Ok)?;
    let mut layers = Layers::read(&path, named.is_some(), &[])?;
    let coordinators = layers.texts("coordinator", global.coordinator.clone());
    let pem_or_file = |value: &str, base: &Path| {
        if value.contains("-----BEGIN") { Ok(value.into()) } else { read_text(&base.join(value.trim())) }
    };
    let (ca, token) = (layers.one("ca", None, pem_or_file)?, layers.text("token", None)?);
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
    config.patience = global.timeout.map_or(config.patience, |timeout| timeout.0);
    Ok(config)
}
