//! A coordinator's directory: the cluster's identity, its CA, and this coordinator's certificate.
//!
//! | File | Holds |
//! |---|---|
//! | `cluster` | the cluster's id, and the id and hash of the first admin's token |
//! | `ca.pem`, `ca.key` | the CA. Without the key, operators bring their own certificates |
//! | `cert.pem`, `key.pem` | this coordinator's certificate, if the operator brings it |
//! | `last-metadata` | `embedded`, or `etcd` and its address: where the metadata last was. Empty before the first start |
//! | `token-ID.new` | a token that was made on this host, until the metadata has it |
//! | `metadata-format-1.export` | the metadata as it was before this coordinator migrated it |

use std::path::{Path, PathBuf};

use drover_proto::{Context, Fault, Result};
use drover_text::Escaped;
use drover_trust::{Authority, COORDINATOR_NAME, Certificate, Holder, KeyPair, Token, files};
use parking_lot::Mutex;

use crate::{
    metadata::{EMBEDDED_FILE, Place},
    settings::Settings,
};

const LAST_METADATA: &str = "last-metadata";

/// What a directory knows of the cluster's metadata.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Past {
    /// `init` has made it, and no coordinator has found the cluster in any metadata since.
    Unused,
    Used(Place),
    /// It does not say, as when its files were copied from another coordinator.
    Unknown,
}

impl Past {
    fn parse(text: Option<String>) -> Self {
        let Some(text) = text else { return Self::Unknown };
        match text.trim().strip_prefix("etcd ") {
            Some(address) => Self::Used(Place::Etcd(address.into())),
            None if text.trim().is_empty() => Self::Unused,
            None => Self::Used(Place::Embedded),
        }
    }
}

fn write_cluster_file(dir: &Path, cluster_id: &str, token: &Token) -> Result<()> {
    files::write_private(&dir.join("cluster"), format!("{cluster_id} {} {}\n", token.id(), hex::encode(token.hash())))
}

pub struct Home {
    dir: PathBuf,
    pub(crate) cluster_id: String,
    pub(crate) admin_token_id: String,
    pub(crate) admin_token_hash: Vec<u8>,
    /// PEM.
    pub ca: String,
    pub(crate) authority: Option<Authority>,
    past: Mutex<Past>,
}

impl Home {
    pub fn exists(dir: &Path) -> bool {
        dir.join("cluster").exists()
    }

    /// Makes a new cluster's identity in `dir`, with `own_ca` (PEM) or else a new CA. `keep` is given the CA and the
    /// first admin's token to store, before the cluster counts as made.
    pub fn init(dir: &Path, own_ca: Option<String>, keep: impl FnOnce(&str, &Token) -> Result<()>) -> Result<()> {
        if Self::exists(dir) {
            return Err(Fault::exists(format!("{} already holds a cluster", Escaped::path(dir))));
        }
        let id = uuid::Uuid::new_v4().simple().to_string();
        let token = Token::generate();
        let ca = match own_ca {
            Some(ca) => Certificate::from_pem(&ca).map(|_| ca)?,
            None => {
                let (ca, key) = Authority::generate(&format!("Drover {id}"))?;
                files::write_private(&dir.join("ca.key"), key)?;
                ca
            }
        };
        files::write_private(&dir.join("ca.pem"), &ca)?;
        files::write_private(&dir.join(LAST_METADATA), "")?;
        keep(&ca, &token)?;
        write_cluster_file(dir, &id, &token)
    }

    /// Refuses a directory in which the cluster with this id cannot be made whole again.
    pub(crate) fn check_can_restore(dir: &Path, cluster_id: &str) -> Result<()> {
        let shown = Escaped::path(dir);
        let own_id = files::read_if_present(&dir.join("cluster"))?;
        if let Some(own_id) =
            own_id.as_ref().and_then(|text| text.split_whitespace().next()).filter(|id| *id != cluster_id)
        {
            return Err(Fault::refused(format!(
                "{shown} belongs to cluster {}, and the backup to {cluster_id}; use an empty directory, and do not run `drover init`",
                Escaped(own_id.as_bytes())
            )));
        }
        let has = |file: &str| dir.join(file).exists();
        if has("ca.key") && !has("ca.pem") {
            return Err(Fault::refused(format!(
                "{shown} has ca.key and no ca.pem; copy that from any agent's directory"
            )));
        }
        if has("ca.pem") && !has("ca.key") && !has("cert.pem") {
            return Err(Fault::refused(format!(
                "{shown} has ca.pem, and neither ca.key nor cert.pem; put back what you have, or remove ca.pem to get a new CA"
            )));
        }
        Ok(())
    }

    /// Makes whichever files of a cluster's identity are missing. `token` becomes the first admin's if that is one.
    pub(crate) fn restore(dir: &Path, cluster_id: &str, token: &Token) -> Result<Self> {
        if !dir.join("ca.pem").exists() {
            let (ca, key) = Authority::generate(&format!("Drover {cluster_id}"))?;
            files::write_private(&dir.join("ca.pem"), ca)?;
            files::write_private(&dir.join("ca.key"), key)?;
        }
        if !Self::exists(dir) {
            write_cluster_file(dir, cluster_id, token)?;
        }
        Self::open(dir)
    }

    pub fn open(dir: &Path) -> Result<Self> {
        let shown = Escaped::path(dir);
        let text = files::read_if_present(&dir.join("cluster"))?.ok_or_else(|| {
            Fault::refused(format!("{shown} holds no cluster; run `drover init --dir {shown}` first, or `drover recover` if it has lost one"))
        })?;
        let damaged = || Fault::corrupt(format!("{shown}/cluster is damaged"));
        let [cluster_id, token_id, hash] = text.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(damaged());
        };
        let ca = files::read(&dir.join("ca.pem"))?;
        let key = files::read_if_present(&dir.join("ca.key"))?;
        Ok(Self {
            dir: dir.into(),
            cluster_id: cluster_id.into(),
            admin_token_id: token_id.into(),
            admin_token_hash: hex::decode(hash).map_err(|_| damaged())?,
            authority: key.map(|key| Authority::from_pem(&ca, &key)).transpose().about(shown)?,
            ca,
            past: Mutex::new(Past::parse(files::read_if_present(&dir.join(LAST_METADATA))?)),
        })
    }

    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(crate) fn past(&self) -> Past {
        self.past.lock().clone()
    }

    /// Notes that the cluster is in this metadata. A full or read-only disk does not stop a coordinator for that.
    pub fn remember_metadata(&self, place: &Place) {
        let used = Past::Used(place.clone());
        if std::mem::replace(&mut *self.past.lock(), used.clone()) == used {
            return;
        }
        let text = match place {
            Place::Embedded => "embedded\n".into(),
            Place::Etcd(address) => format!("etcd {address}\n"),
        };
        if let Err(fault) = files::write_private(&self.dir.join(LAST_METADATA), text) {
            tracing::warn!("where the metadata is will be remembered only until a restart: {fault}");
        }
    }

    /// Takes the traces of embedded metadata as a record of it, where there is no other and it is not about to be opened.
    pub(crate) fn infer_past(&self, place: &Place) {
        let file = self.dir.join(EMBEDDED_FILE);
        let has_file = file.metadata().is_ok_and(|metadata| metadata.len() > 0);
        let has_traces = file.exists() || file.with_extension("ballast").exists();
        let will_be_opened = has_file && *place == Place::Embedded;
        if self.past() == Past::Unknown && has_traces && !will_be_opened {
            self.remember_metadata(&Place::Embedded);
        }
    }

    /// The certificate that the operator has brought, if any.
    pub(crate) fn brought_certificate(&self) -> Option<Certificate> {
        Certificate::from_pem(&files::read(&self.dir.join("cert.pem")).ok()?).ok()
    }

    /// The chain and key to serve with: the operator's, or else fresh ones that are never written down.
    pub(crate) fn certificate(&self, host: &str, settings: &Settings) -> Result<(String, String)> {
        let path = self.dir.join("cert.pem");
        let (leaf, key) = match (files::read_if_present(&path)?, &self.authority) {
            (Some(leaf), _) => {
                if Certificate::from_pem(&leaf).about(Escaped::path(&path))?.holder != Holder::Coordinator {
                    return Err(Fault::invalid(format!(
                        "{} lacks the DNS name {COORDINATOR_NAME}",
                        Escaped::path(&path)
                    )));
                }
                (leaf, files::read(&self.dir.join("key.pem"))?)
            }
            (None, Some(authority)) => {
                let own = [COORDINATOR_NAME, "localhost", "127.0.0.1", "::1", host];
                let names = own.into_iter().chain(settings.tls_names.split(',').map(str::trim));
                let names = names.filter(|name| !name.is_empty()).map(String::from).collect();
                let key = KeyPair::generate()?;
                (authority.issue(&key.public_key(), names, settings.certificate_lifetime)?, key.to_pem())
            }
            (None, None) => {
                let dir = Escaped::path(&self.dir);
                return Err(Fault::refused(format!("{dir} has no ca.key, so put cert.pem and key.pem there")));
            }
        };
        // A joining agent has only the CA's fingerprint, so the CA goes along.
        Ok((format!("{leaf}\n{}", self.ca), key))
    }
}
