//! The coordinator's settings.

use drover_proto::units::{Size, Span};
use drover_settings::Secret;

drover_settings::settings! {
    pub struct Settings {
        /// How long a copy that no rule locks is kept, and history in a scope with no --keep
        gc_grace: Span = "gc.grace", "24h";
        /// How long an upload may be idle before its bytes are collected
        upload_grace: Span = "gc.upload_grace", "1h";
        /// How often agents send heartbeats
        heartbeat: Span = "agent.heartbeat", "2s";
        /// How long an agent may be silent before its copies stop counting
        agent_timeout: Span = "agent.timeout", "10s";
        /// How long a location may be out of reach before its copies are made again elsewhere
        replace_after: Span = "agent.replace_after", "1h";
        /// The first pause before failed work is tried again; it doubles each time
        retry_first: Span = "retry.first", "2s";
        /// The longest pause before failed work is tried again
        retry_most: Span = "retry.most", "5m";
        /// Failures at one location before a grouped rule moves a copy to another
        retry_in_place: usize = "retry.in_place", "5";
        /// How long a task may make no progress before it is cancelled and tried again
        task_stall: Span = "task.stall", "10m";
        /// Dedup tasks, which make copies, at once in the cluster
        dedup_parallelism: usize = "dedup.parallelism", "256";
        /// Collect tasks at once in the cluster
        collect_parallelism: usize = "collect.parallelism", "64";
        /// Scrub tasks at once in the cluster
        scrub_parallelism: usize = "scrub.parallelism", "32";
        /// Snapshots, steps and prunings at once in the cluster, of each
        mirror_parallelism: usize = "mirror.parallelism", "128";
        /// Dump or load tasks at once in the cluster
        dump_parallelism: usize = "dump.parallelism", "50";
        /// The contents in one batch of a dump; a larger file has a batch to itself
        dump_batch: Size = "dump.batch", "100MiB";
        /// How often each location is scrubbed; 0 is never
        scrub_every: Span = "scrub.every", "30d";
        /// Have scheduled scrubs read and hash what is in buckets too, and not only check its size
        scrub_deep_buckets: bool = "scrub.deep_buckets", "false";
        /// Bytes a second that a scrub reads at one location; 0 is no limit
        scrub_rate: Size = "scrub.rate", "100MB";
        /// How long after its issue a transfer can begin on a ticket
        ticket_lifetime: Span = "ticket.lifetime", "10m";
        /// The life of the certificates that the cluster issues
        certificate_lifetime: Span = "tls.lifetime", "90d";
        /// More DNS names or IP addresses for the coordinator's certificate, between commas
        tls_names: String = "tls.names", "";
        /// How long a leader keeps its place after it stops answering
        lease: Span = "leader.lease", "5s";
        /// What all of Drover's keys in etcd begin with
        etcd_prefix: String = "etcd.prefix", "/drover/";
        /// Compact etcd's history, which also drops that of its other users
        etcd_compact: bool = "etcd.compact", "true";
        /// A PEM file with the CA of etcd's certificate
        etcd_ca: String = "etcd.ca", "";
        /// A PEM file with a client certificate for etcd
        etcd_cert: String = "etcd.cert", "";
        /// A PEM file with that certificate's key
        etcd_key: String = "etcd.key", "";
        /// The etcd user
        etcd_user: String = "etcd.user", "";
        /// That user's password
        etcd_password: Secret = "etcd.password", "";
    }
}

impl Settings {
    /// The pause after `attempts` failures.
    pub(crate) fn backoff(&self, attempts: u32) -> Span {
        Span(drover_background::Backoff::new(self.retry_first.0, self.retry_most.0).after(attempts))
    }
}
