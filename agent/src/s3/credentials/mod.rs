//! Where the keys of a bucket come from, and their renewal. No source is asked unless the operator has named it.
//!
//! [`profile`] reads the files of AWS's tools, and [`roles`] asks the services that give temporary keys.

mod profile;
mod roles;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use drover_proto::{Context, Fault, Result};
use jiff::Timestamp;
use object_store::aws::AwsCredential;
use roles::{Role, Services};
use tokio::sync::Mutex;

use crate::settings::{S3Keys, Settings, variable};

/// Keys with no stated end are fetched again this often, so that a file which was rewritten takes effect.
const REREAD_EVERY: Duration = Duration::from_secs(10);
/// After a failure, or when keys are about to end, their source is left alone for this long.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const FETCH_TIME: Duration = Duration::from_secs(15);

pub enum Source {
    Fixed(S3Keys),
    Profile(String),
    WebIdentity { role: Role, token_file: PathBuf },
    Container { url: String },
    Instance,
}

impl Source {
    /// The first that is set, in the order that `docs/s3.md` gives.
    pub fn choose(settings: &Settings, location: &str) -> Result<Self> {
        for owner in [location, ""] {
            if let Some(keys) = settings.s3_keys(owner)? {
                return Ok(Self::Fixed(keys));
            }
            if let Some(name) = settings.s3_profile(owner) {
                return Ok(Self::Profile(name));
            }
        }
        if let Some(keys) = S3Keys::from_variables()? {
            return Ok(Self::Fixed(keys));
        }
        if let Some(name) = variable("AWS_PROFILE") {
            return Ok(Self::Profile(name));
        }
        if let Some(token_file) = variable("AWS_WEB_IDENTITY_TOKEN_FILE") {
            let arn = variable("AWS_ROLE_ARN");
            let arn = arn.ok_or_else(|| Fault::invalid("AWS_WEB_IDENTITY_TOKEN_FILE needs AWS_ROLE_ARN"))?;
            let role = Role { arn, session_name: variable("AWS_ROLE_SESSION_NAME"), external_id: None };
            return Ok(Self::WebIdentity { role, token_file: token_file.into() });
        }
        if let Some(url) = roles::container_url() {
            return Ok(Self::Container { url });
        }
        if settings.limits.s3_instance_credentials {
            return Ok(Self::Instance);
        }
        if variable("AWS_SHARED_CREDENTIALS_FILE").is_some() || variable("AWS_CONFIG_FILE").is_some() {
            return Ok(Self::Profile("default".into()));
        }
        Err(Fault::refused(
            "it has no S3 keys; set s3.access_key_id and s3.secret_access_key, or s3.profile, in the agent's \
             settings, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in its environment",
        ))
    }
}

/// Keys as their source gave them.
struct Issued {
    keys: Arc<AwsCredential>,
    expires: Option<Timestamp>,
}

impl Issued {
    fn new(keys: S3Keys, expires: Option<Timestamp>) -> Result<Self> {
        keys.check()?;
        let keys = AwsCredential { key_id: keys.id, secret_key: keys.secret, token: keys.token };
        Ok(Self { keys: Arc::new(keys), expires })
    }

    fn time_left(&self) -> Option<Duration> {
        Some(self.expires?.duration_since(Timestamp::now()).try_into().unwrap_or_default())
    }
}

struct Cached {
    issued: Result<Issued>,
    renew_at: Instant,
}

impl Cached {
    fn keys(&self) -> Result<Arc<AwsCredential>> {
        match &self.issued {
            Ok(issued) => Ok(issued.keys.clone()),
            Err(fault) => Err(fault.clone()),
        }
    }
}

pub struct Credentials {
    source: Source,
    services: Services,
    /// Held during a fetch, so that many requests cause only one.
    cached: Mutex<Option<Cached>>,
}

impl Credentials {
    pub fn new(source: Source, region: &str, ca_bundle: Option<PathBuf>) -> Self {
        Self { source, services: Services::new(region, ca_bundle), cached: Mutex::default() }
    }

    pub async fn current(&self) -> Result<Arc<AwsCredential>> {
        self.get(None).await
    }

    /// Asks the source again, unless that has happened since it gave the keys that S3 has `refused`.
    pub async fn replace(&self, refused: &Arc<AwsCredential>) -> Result<Arc<AwsCredential>> {
        self.get(Some(refused)).await
    }

    async fn get(&self, refused: Option<&Arc<AwsCredential>>) -> Result<Arc<AwsCredential>> {
        let mut slot = self.cached.lock().await;
        if let Some(cached) = &*slot {
            let keys = cached.keys();
            let is_refused = matches!((&keys, refused), (Ok(keys), Some(refused)) if Arc::ptr_eq(keys, refused));
            if !is_refused && Instant::now() < cached.renew_at {
                return keys;
            }
        }
        let fetched = match tokio::time::timeout(FETCH_TIME, self.fetch()).await {
            Ok(fetched) => fetched,
            Err(_) => Err(Fault::unavailable("the source of the S3 keys does not answer")),
        };
        let pause = match &fetched {
            Ok(issued) => issued.time_left().map_or(REREAD_EVERY, |left| left / 2),
            Err(_) => LEAST_PAUSE,
        };
        let issued = match (fetched, slot.take().map(|cached| cached.issued)) {
            // The old keys serve while they last, and S3 has the last word on that.
            (Err(fault), Some(Ok(old))) if refused.is_none() && old.time_left() != Some(Duration::ZERO) => {
                tracing::debug!("the S3 keys were not renewed: {fault}");
                let renew_at = Instant::now() + REREAD_EVERY;
                return slot.insert(Cached { issued: Ok(old), renew_at }).keys();
            }
            (fetched, _) => fetched,
        };
        slot.insert(Cached { issued, renew_at: Instant::now() + pause.max(LEAST_PAUSE) }).keys()
    }

    async fn fetch(&self) -> Result<Issued> {
        match &self.source {
            Source::Fixed(keys) => Issued::new(keys.clone(), None),
            Source::Profile(name) => {
                profile::fetch(name, &self.services).await.about(format_args!("no S3 keys from the profile {name}"))
            }
            Source::WebIdentity { role, token_file } => {
                self.services.web_identity(role, token_file).await.about("no S3 keys for the web identity")
            }
            Source::Container { url } => self.services.container(url).await.about("no S3 keys for the container"),
            Source::Instance => self.services.instance().await.about("no S3 keys from the instance metadata service"),
        }
    }
}
