//! The agent's settings.

use std::collections::BTreeMap;

use drover_proto::{
    Fault, Result,
    settings::{Configurable, Secret, Setting},
    units::Size,
};

drover_proto::settings! {
    pub struct Limits {
        /// Dedup tasks at once on this agent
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
        dump_slots: usize = "slots.dump", "1";
        /// Load tasks at once on this agent
        load_slots: usize = "slots.load", "2";
        /// Uploads at once on this agent
        upload_slots: usize = "slots.upload", "8";
        /// Downloads at once from this agent
        download_slots: usize = "slots.download", "32";
        /// Files smaller than this are packed, up to 4MiB; 0 turns packing off
        pack_threshold: Size = "store.pack_threshold", "128KiB";
        /// Where the contents of directory snapshots are kept; the default is in the agent's directory
        mirror_dir: String = "mirror.dir", "";
        /// The bearer token that opens this agent's /metrics; without one they are closed
        metrics_token: Secret = "metrics.token", "";
        /// The zfs command
        zfs_command: String = "zfs.command", "zfs";
        /// Ask the cloud's instance metadata service for S3 credentials when no keys are set
        s3_instance_credentials: bool = "s3.instance_credentials", "false";
    }
}

/// The last part of the key of a credential: `s3.KEY` for every bucket, or `s3.LOCATION.KEY` for one location.
const CREDENTIAL_KEYS: [&str; 3] = ["access_key_id", "secret_access_key", "session_token"];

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

impl Settings {
    /// The keys for a location: its own, else those for all, else the usual AWS variables.
    pub fn s3_keys(&self, location: &str) -> Result<Option<S3Keys>> {
        let set = |owner: &str| CREDENTIAL_KEYS.map(|key| self.credentials.get(&(owner.into(), key)).cloned());
        let variables = CREDENTIAL_KEYS
            .map(|key| std::env::var(format!("AWS_{}", key.to_uppercase())).ok().filter(|v| !v.is_empty()));
        match [set(location), set(""), variables].into_iter().find(|keys| keys[0].is_some() || keys[1].is_some()) {
            Some([Some(id), Some(secret), token]) => Ok(Some(S3Keys { id, secret, token })),
            Some(_) => Err(Fault::invalid("an S3 access key id and a secret access key must be set together")),
            None => Ok(None),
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
    ];

    fn set(&mut self, key: &str, value: &str) -> Result<bool> {
        let rest = key.strip_prefix("s3.").unwrap_or_default();
        let (location, last) = rest.rsplit_once('.').unwrap_or(("", rest));
        let Some(last) = CREDENTIAL_KEYS.into_iter().find(|known| *known == last) else {
            let known = self.limits.set(key, value)?;
            if self.limits.pack_threshold.0 > crate::store::MOST_PACKED_BYTES {
                return Err(Fault::invalid("the most is 4MiB"));
            }
            return Ok(known);
        };
        // It goes into a header, whose builder would panic on anything else.
        if !value.trim().bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Fault::invalid("an S3 key has only printable ASCII characters"));
        }
        self.credentials.insert((location.into(), last), value.trim().into());
        Ok(true)
    }
}
