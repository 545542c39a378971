//! `drover init`.

use std::path::PathBuf;

use clap::Args;
use drover_client::Config;
use drover_coordinator::Home;
use drover_settings::file::read_text;
use drover_text::Escaped;
use serde_json::json;

use crate::{
    args::Global,
    config::{self, client::LOCAL_COORDINATOR},
    output::{self, Output},
};

#[derive(Args)]
pub struct Init {
    /// The coordinator's directory
    #[arg(long, env = "DROVER_DIR")]
    dir: PathBuf,
    /// Trust this CA, and issue no certificates
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Init {
    pub fn run(self, global: &Global) -> anyhow::Result<()> {
        let coordinators =
            if global.coordinator.is_empty() { vec![LOCAL_COORDINATOR.into()] } else { global.coordinator.clone() };
        for address in &coordinators {
            drover_net::check_address(address)?;
        }
        let client_file = self.dir.join("client.toml");
        let outside_ca = self.ca.map(|path| read_text(&path)).transpose()?;
        Home::init(&self.dir, outside_ca, |ca, token| {
            config::client::write(&client_file, &Config::new(coordinators, ca.into(), token.reveal()))
        })?;
        if let Err(fault) = config::client::make_default(&config::client::read_file(&client_file)?) {
            output::warn(&[format!("{fault}; name the cluster with --config")]);
        }
        let text = format!(
            "made a cluster in {}; its first admin's credentials are in {}",
            Escaped::path(&self.dir),
            Escaped::path(&client_file)
        );
        let value = json!({ "dir": self.dir.to_string_lossy(), "config": client_file.to_string_lossy() });
        Ok(Output::new(global.json).result(&value, text)?)
    }
}
