//! An agent's directory, and joining the cluster.
//!
//! | File | Holds |
//! |---|---|
//! | `format` | the version of this layout. It is locked while an agent runs |
//! | `key.pem`, `cert.pem`, `ca.pem` | its key, its certificate, and the cluster's CA |
//! | `cert.earlier.pem` | the certificate before the last renewal, for when a wrong clock has dated `cert.pem` |
//! | `term` | the newest leader's term that it has seen |
//! | `locations/` | a database for each location, which can be rebuilt |

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use drover_net::{Coordinators, Dialer, call};
use drover_proto::{
    Context, Fault, Result,
    units::Time,
    v1::{JoinRequest, fleet_client::FleetClient},
};
use drover_text::Escaped;
use drover_trust::{Certificate, Holder, JoinToken, KeyPair, files};

const FORMAT: u32 = 1;
const EARLIER_CERTIFICATE: &str = "cert.earlier.pem";
const JOIN_PATIENCE: Duration = Duration::from_secs(60);

pub struct Home {
    dir: PathBuf,
    _lock: File,
}

/// All PEM.
#[derive(Clone, PartialEq)]
pub struct Credentials {
    pub certificate: String,
    pub key: String,
    pub ca: String,
}

impl Home {
    pub fn open(dir: &Path) -> Result<Self> {
        let dir_name = Escaped::path(dir);
        let path = dir.join("format");
        match files::read_if_present(&path)?.map(|text| text.trim().parse::<u32>()) {
            None => files::write_private(&path, format!("{FORMAT}\n"))?,
            Some(Ok(format)) if format <= FORMAT => {}
            Some(_) => {
                return Err(Fault::refused(format!("{dir_name} has a format newer than {FORMAT}; run a newer Drover")));
            }
        }
        let lock = File::open(&path).about(&dir_name)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Fault::refused(format!("another agent is running in {dir_name}")));
        }
        Ok(Self { dir: std::path::absolute(dir)?, _lock: lock })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn term(&self) -> Result<u64> {
        let text = files::read_if_present(&self.dir.join("term"))?;
        Ok(text.and_then(|text| text.trim().parse().ok()).unwrap_or(0))
    }

    pub fn save_term(&self, term: u64) -> Result<()> {
        files::write_private(&self.dir.join("term"), format!("{term}\n"))
    }

    pub fn save_certificate(&self, certificate: &str) -> Result<()> {
        files::write_private(&self.dir.join("cert.pem"), certificate)
    }

    /// Puts `renewed` in the place of `in_use`, which is kept.
    pub fn save_renewal(&self, in_use: &str, renewed: &str) -> Result<()> {
        files::write_private(&self.dir.join(EARLIER_CERTIFICATE), in_use)?;
        self.save_certificate(renewed)
    }

    /// `cert.pem`, unless a clock that was ahead has dated it. Then the one before it serves, and gets it renewed.
    fn usable_certificate(&self) -> Result<String> {
        let newest_pem = files::read(&self.dir.join("cert.pem"))?;
        let newest = Certificate::from_pem(&newest_pem)?;
        let now = Time::now();
        if newest.not_before <= now {
            return Ok(newest_pem);
        }
        let can_stand_in = |pem: &String| {
            Certificate::from_pem(pem).is_ok_and(|earlier| {
                earlier.public_key == newest.public_key && earlier.holder == newest.holder && earlier.is_valid_at(now)
            })
        };
        let earlier_pem = files::read_if_present(&self.dir.join(EARLIER_CERTIFICATE))?;
        Ok(earlier_pem.filter(can_stand_in).unwrap_or(newest_pem))
    }

    /// The CA is written last, so it says that joining is done.
    pub fn has_joined(dir: &Path) -> bool {
        dir.join("ca.pem").exists()
    }

    /// When the certificate in `dir` expires, if there is one.
    pub fn certificate_end(dir: &Path) -> Option<Time> {
        let pem = files::read(&dir.join("cert.pem")).ok()?;
        Some(Certificate::from_pem(&pem).ok()?.not_after)
    }

    pub fn has_valid_certificate(dir: &Path) -> bool {
        Self::has_joined(dir) && Self::certificate_end(dir).is_some_and(|end| end > Time::now())
    }

    pub fn ca_fingerprint(dir: &Path) -> Option<[u8; 32]> {
        Some(Certificate::from_pem(&files::read(&dir.join("ca.pem")).ok()?).ok()?.fingerprint)
    }

    pub fn stored_credentials(&self) -> Result<Credentials> {
        let read = |file: &str| files::read(&self.dir.join(file));
        Ok(Credentials { ca: read("ca.pem")?, certificate: self.usable_certificate()?, key: read("key.pem")? })
    }

    /// The same, if they are those of the agent of this name.
    pub fn credentials(&self, name: &str) -> Result<Credentials> {
        let credentials = self.stored_credentials()?;
        if Certificate::from_pem(&credentials.certificate)?.holder != Holder::Agent(name.into()) {
            let dir = Escaped::path(&self.dir);
            let wanted = drover_trust::agent_tls_name(name);
            return Err(Fault::refused(format!(
                "{dir}/cert.pem lacks the DNS name {wanted}; is this another agent's directory? To change an agent's \
                 name, run `drover agent rename` first"
            )));
        }
        Ok(credentials)
    }

    /// Trades the token for a certificate. The key is on disk first, so a crash in between can ask again.
    pub async fn join(&self, name: &str, coordinators: &[String], token: &JoinToken) -> Result<()> {
        let path = self.dir.join("key.pem");
        let key = match files::read_if_present(&path)? {
            Some(pem) => KeyPair::from_pem(&pem).about(Escaped::path(&path))?,
            None => {
                let key = KeyPair::generate()?;
                files::write_private(&path, key.to_pem())?;
                key
            }
        };
        let coordinators =
            Coordinators::new(&Dialer::pinned(token.ca_fingerprint)?, coordinators, None, JOIN_PATIENCE)?;
        let request =
            JoinRequest { token: token.token.reveal(), name: name.into(), public_key: key.public_key().into() };
        let response = call!(coordinators, FleetClient, join, request).await.about("cannot join")?;
        if !response.certificate.is_empty() {
            self.save_certificate(&response.certificate)?;
        } else if !self.dir.join("cert.pem").exists() {
            return Err(Fault::refused(
                "this cluster issues no certificates; put cert.pem and key.pem in the agent's directory",
            ));
        }
        files::write_private(&self.dir.join("ca.pem"), response.ca)
    }
}
