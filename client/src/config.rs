//! How to reach a cluster, and the file that says so.

use std::{path::Path, time::Duration};

use drover_proto::{Fault, Result};
use drover_settings::file::{self, parse_pem, parse_text};
use drover_text::Escaped;

/// How to reach a cluster. `drover init` and `drover up` write the first three fields to `client.toml`.
///
/// ```no_run
/// use std::time::Duration;
///
/// let mut config = drover_client::Config::from_file("client.toml")?;
/// config.patience = Duration::from_secs(60);
/// # Ok::<(), drover_client::Fault>(())
/// ```
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The address of each coordinator, as `host:port`.
    pub coordinators: Vec<String>,
    /// The cluster's CA, as PEM.
    pub ca: String,
    /// An account's token. It is a secret.
    pub token: String,
    /// How long to keep trying while nothing gets through, as during a failover or an agent's restart.
    pub patience: Duration,
}

impl Config {
    /// Makes a configuration with a patience of 15 seconds.
    ///
    /// ```no_run
    /// let ca = std::fs::read_to_string("ca.pem")?;
    /// let token = std::env::var("DROVER_TOKEN")?;
    /// let config = drover_client::Config::new(vec!["hub:7400".into()], ca, token);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(coordinators: Vec<String>, ca: String, token: String) -> Self {
        Self { coordinators, ca, token, patience: Duration::from_secs(15) }
    }

    /// Reads a `client.toml`. Unlike the `drover` command, it takes nothing from environment variables.
    ///
    /// ```toml
    /// coordinator = ["c1:7400", "c2:7400"]
    /// token = "drv_..."
    /// ca = "ca.pem"  # The PEM itself, or a path from this file's directory
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the file cannot be read, is not TOML, lacks one of the three keys, or has any other key.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut coordinators = Vec::new();
        let mut ca = None;
        let mut token = None;
        for entry in file::read(path)? {
            match entry.key.as_str() {
                "coordinator" => coordinators = entry.list().map(str::to_owned).collect(),
                "ca" => ca = Some(entry.parse_single(parse_pem)?),
                "token" => token = Some(entry.parse_single(parse_text)?),
                _ => return Err(entry.unknown_key(&["coordinator", "ca", "token"])),
            }
        }
        let missing = |key: &str| Fault::invalid(format!("{key} is not set in {}", Escaped::path(path)));
        if coordinators.is_empty() {
            return Err(missing("coordinator"));
        }
        Ok(Self::new(coordinators, ca.ok_or_else(|| missing("ca"))?, token.ok_or_else(|| missing("token"))?))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const PEM: &str = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";

    /// Reads `text` as a file that has `ca.pem` beside it.
    fn read(text: &str) -> Result<Config> {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("ca.pem"), PEM).unwrap();
        fs::write(dir.path().join("client.toml"), text).unwrap();
        Config::from_file(dir.path().join("client.toml"))
    }

    #[test]
    fn a_file_reads_the_same_as_drover_writes_it_and_as_a_person_does() {
        let by_drover = format!("coordinator = [\"a:1\", \"b:2\"]\ntoken = \"secret\"\nca = \"\"\"\n{PEM}\"\"\"\n");
        let by_a_person = "\u{feff}coordinator = 'a:1, b:2'\r\ntoken = ' secret '\r\nca = 'ca.pem'\r\n";
        for text in [&by_drover, by_a_person] {
            let config = read(text).unwrap();
            assert_eq!(config.coordinators, ["a:1", "b:2"]);
            assert_eq!(config.ca, PEM);
            assert_eq!(config.token, "secret");
        }
    }

    #[test]
    fn a_wrong_file_is_refused_with_its_cause_and_without_its_token() {
        for (text, cause) in [
            ("token = 'secret'\nca = 'ca.pem'", "coordinator is not set"),
            ("coordinator = 'a:1'\ntoken = 'secret'", "ca is not set"),
            ("coordinator = 'a:1'\nca = 'ca.pem'", "token is not set"),
            ("tokn = 'secret'", "did you mean token?"),
            ("token = ['secret', 'secret']", "not a list"),
            ("ca = 'absent.pem'", "absent.pem"),
            ("token = secret", "line 1"),
        ] {
            let message = read(text).err().unwrap().message;
            assert!(message.contains(cause) && !message.contains("secret"), "{message}");
        }
    }
}
