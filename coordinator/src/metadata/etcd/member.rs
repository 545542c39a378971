//! The connection to one etcd member, and the login on it.

use std::{path::Path, sync::Arc, time::Duration};

use drover_proto::{Fault, Result};
use drover_trust::files;
use etcd_client::{Certificate, Client, ConnectOptions, Error, Identity, TlsOptions};
use parking_lot::Mutex;
use tokio::{sync::OnceCell, time::timeout};

use super::{CALL_TIME, LEASE_CALL_TIME, failure::Failure};
use crate::settings::Settings;

pub struct Member {
    pub url: String,
    settings: Arc<Settings>,
    /// Replaced by an empty cell to connect and log in again.
    client: Mutex<Arc<OnceCell<Client>>>,
    last_failure: Mutex<Option<Failure>>,
}

/// Reads the certificate files anew, so that replaced ones are taken up at the next connection.
pub fn connect_options(settings: &Settings) -> Result<ConnectOptions> {
    let options = ConnectOptions::new().with_connect_timeout(LEASE_CALL_TIME).with_require_leader(true);
    if settings.etcd_ca.is_empty() {
        return Ok(options);
    }
    let read = |path: &String| files::read(Path::new(path));
    let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(read(&settings.etcd_ca)?));
    if !settings.etcd_cert.is_empty() {
        tls = tls.identity(Identity::from_pem(read(&settings.etcd_cert)?, read(&settings.etcd_key)?));
    }
    Ok(options.with_tls(tls))
}

impl Member {
    pub fn new(url: &str, settings: Arc<Settings>) -> Self {
        Self { url: url.into(), settings, client: Mutex::default(), last_failure: Mutex::default() }
    }

    /// Why the last call failed, if wrong settings would explain it.
    pub fn wrong_settings(&self) -> Option<Fault> {
        self.last_failure.lock().as_ref()?.as_wrong_settings().cloned()
    }

    /// Makes the call, and once more after a new login if etcd has refused it.
    pub async fn call<T, F>(&self, limit: Duration, call: impl Fn(Client) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut result = self.attempt(limit, &call).await;
        if result.as_ref().is_err_and(Failure::calls_for_login) {
            result = self.attempt(limit, &call).await;
        }
        *self.last_failure.lock() = result.as_ref().err().cloned();
        result
    }

    async fn attempt<T, F>(&self, limit: Duration, call: &impl Fn(Client) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let cell = self.client.lock().clone();
        // Logging in hashes the password slowly on purpose, so connecting has its own time.
        let client = timeout(CALL_TIME, cell.get_or_try_init(|| self.connect())).await.map_err(|_| Failure::Late)??;
        let result = timeout(limit, call(client.clone())).await.map_err(|_| Failure::Late)?.map_err(Failure::from);
        if result.as_ref().is_err_and(|failure| *failure != Failure::NoSpace) {
            let mut current = self.client.lock();
            if Arc::ptr_eq(&current, &cell) {
                *current = Arc::default();
            }
        }
        result
    }

    async fn connect(&self) -> Result<Client, Failure> {
        let options = connect_options(&self.settings).map_err(|fault| Failure::Away(fault.message))?;
        if !self.settings.etcd_user.is_empty() {
            let as_user = options.clone().with_user(&self.settings.etcd_user, &self.settings.etcd_password.0);
            match Client::connect([&self.url], Some(as_user)).await.map_err(Failure::from) {
                Err(Failure::NoLoginNeeded) => {}
                other => return other,
            }
        }
        Ok(Client::connect([&self.url], Some(options)).await?)
    }
}
