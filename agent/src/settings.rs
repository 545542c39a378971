//! The agent's settings.

use std::{collections::BTreeMap, path::PathBuf};

use drover_proto::{Fault, Result, units::Size};
use drover_settings::{Configurable, Secret, Setting};

use crate::store::MOST_PACKED_BYTES;

drover_settings::settings! {
    pub struct Limits {
        /// Dedup tasks, which make copies, at once on this agent
        dedup_slots: usize = "slots.dedup", "4";
        /// Collect tasks at once on this agent
        collect_slots: usize = "slots.collect", "2";
        /// Scrub tasks at once on this agent
        scrub_slots: usize = "slots.scrub", "2";
        /// Snapshots at once on this agent
        snapshot_slots: usize = "slots.snapshot", "2";
        /// Steps of mirrors that this agent sends at once
        step_slots: usize = "slots.step", "8";
        /// Prunings at once on this agent
        prune_slots: usize = "slots.prune", "4";
        /// Dump tasks at once on this agent
        dump_slots: usize = "slots.dump", "2";
        /// Load tasks at once on this agent
        load_slots: usize = "slots.load", "2";
        /// Uploads at once on this agent
        upload_slots: usize = "slots.upload", "8";
        /// Downloads at once from this agent
        download_slots: usize = "slots.download", "32";
        /// Files smaller than this are packed, up to 4MiB; 0 turns packing off
        pack_threshold: Size = "store.pack_threshold", "1MiB";
        /// Where the contents of directory snapshots are kept; the default is in the agent's directory
        mirror_dir: String = "mirror.dir", "";
        /// The bearer token that opens this agent's /metrics; without one they are closed
        metrics_token: Secret = "metrics.token", "";
        /// The zfs command
        zfs_command: String = "zfs.command", "zfs";
        /// Ask the cloud's instance metadata service for S3 credentials when no keys are set
        s3_instance_credentials: bool = "s3.instance_credentials", "false";
        /// A PEM file with more CAs to trust for S3; the default is AWS_CA_BUNDLE
        s3_ca_bundle: String = "s3.ca_bundle", "";
        /// Leave the old versions of deleted objects in a versioned bucket
        s3_keep_versions: bool = "s3.keep_versions", "false";
    }
}

/// The last part of the key of a credential: `s3.KEY` for every bucket, or `s3.LOCATION.KEY` for one location.
const CREDENTIAL_KEYS: [&str; 4] = ["access_key_id", "secret_access_key", "session_token", "profile"];

#[derive(Clone, Default)]
pub struct Settings {
    pub limits: Limits,
    /// By location, where the empty name stands for all, and key.
    credentials: BTreeMap<(String, &'static str), String>,
}

/// Static S3 keys.
#[derive(Clone)]
pub struct S3Keys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

/// An environment variable, unless it is empty.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A key goes into a header, whose builder would panic on anything else.
fn check_printable(key: &str) -> Result<()> {
    if key.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(());
    }
    Err(Fault::invalid("an S3 key has only printable ASCII characters"))
}

impl S3Keys {
    /// `value` is asked for `access_key_id`, `secret_access_key` and `session_token`.
    pub fn from_values(value: impl Fn(&'static str) -> Option<String>) -> Result<Option<Self>> {
        match (value("access_key_id"), value("secret_access_key")) {
            (Some(id), Some(secret)) => Ok(Some(Self { id, secret, token: value("session_token") })),
            (None, None) => Ok(None),
            _ => Err(Fault::invalid("an S3 access key id and a secret access key must be set together")),
        }
    }

    pub fn from_variables() -> Result<Option<Self>> {
        Self::from_values(|key| Some(variable(&format!("AWS_{}", key.to_uppercase()))?.trim().into()))
    }

    pub fn check(&self) -> Result<()> {
        check_printable(&self.id)?;
        check_printable(self.token.as_deref().unwrap_or_default())
    }
}

impl Settings {
    /// The keys that are set for one location, or for all if `location` is empty.
    pub fn s3_keys(&self, location: &str) -> Result<Option<S3Keys>> {
        S3Keys::from_values(|key| self.credentials.get(&(location.into(), key)).cloned())
    }

    /// The profile that is set for one location, or for all if `location` is empty.
    pub fn s3_profile(&self, location: &str) -> Option<String> {
        self.credentials.get(&(location.into(), "profile")).filter(|name| !name.is_empty()).cloned()
    }

    pub fn s3_ca_bundle(&self) -> Option<PathBuf> {
        match self.limits.s3_ca_bundle.as_str() {
            "" => variable("AWS_CA_BUNDLE").map(PathBuf::from),
            path => Some(path.into()),
        }
    }
}

impl Configurable for Settings {
    const SETTINGS: &'static [Setting] = Limits::SETTINGS;
    const PATTERNS: &'static [Setting] = &[
        Setting {
            key: "s3.access_key_id",
            default: "",
            help: "The S3 key; s3.LOCATION.access_key_id is for one location",
        },
        Setting {
            key: "s3.secret_access_key",
            default: "",
            help: "Its secret; likewise s3.LOCATION.secret_access_key",
        },
        Setting { key: "s3.session_token", default: "", help: "Its session token; likewise s3.LOCATION.session_token" },
        Setting {
            key: "s3.profile",
            default: "",
            help: "The AWS profile to take keys from; likewise s3.LOCATION.profile",
        },
    ];

    fn set(&mut self, key: &str, value: &str) -> Result<bool> {
        let rest = key.strip_prefix("s3.").unwrap_or_default();
        let (location, last) = rest.rsplit_once('.').unwrap_or(("", rest));
        let Some(last) = CREDENTIAL_KEYS.into_iter().find(|known| *known == last) else {
            let known = self.limits.set(key, value)?;
            if self.limits.pack_threshold.0 > MOST_PACKED_BYTES {
                return Err(Fault::invalid("the most is 4MiB"));
            }
            return Ok(known);
        };
        if last != "profile" {
            check_printable(value.trim())?;
        }
        self.credentials.insert((location.into(), last), value.trim().into());
        Ok(true)
    }
}
