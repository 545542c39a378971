//! Remembers that a snapshot may have arrived and has no hold yet.
//!
//! ZFS cannot receive and hold in one step. If somebody else's pruner destroys the snapshot in between, its data stays
//! in the target, which then looks modified. With this note the receiver knows why, and starts the target over by
//! itself. It sets the data aside and never rolls it back, because it cannot prove that nobody has written there too.

use std::path::{Path, PathBuf};

use drover_proto::{Result, v1::Volume};

pub struct Arrival(PathBuf);

impl Arrival {
    pub fn at(home: &Path, volume: &Volume) -> Self {
        Self(home.join(format!("arriving-{}", &blake3::hash(volume.path.as_bytes()).to_hex()[..32])))
    }

    /// The job whose snapshot it is.
    pub async fn job_id(&self) -> Option<String> {
        tokio::fs::read_to_string(&self.0).await.ok()
    }

    pub async fn record(&self, job_id: &str) -> Result<()> {
        let path = self.0.clone();
        let job_id = job_id.to_owned();
        drover_net::blocking(move || drover_trust::files::write_private(&path, job_id)).await
    }

    pub async fn clear(&self) -> Result<()> {
        match tokio::fs::remove_file(&self.0).await {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }
}
