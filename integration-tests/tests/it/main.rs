//! Drover as its users meet it: real processes, real etcd, real S3 servers and real filesystems.

#![allow(clippy::unwrap_used, reason = "in a test, a failure is a panic")]

mod absent_sources;
mod access;
mod backups;
mod bad_items;
mod bucket_access;
mod buckets;
mod certificates;
mod clock_jumps;
mod data_path;
mod destinations;
mod dumps;
mod etcd_trouble;
mod every_day;
mod excludes;
mod failed_writes;
mod failover;
mod fidelity;
mod field_reports;
mod formats;
mod healing;
mod history;
mod honest_status;
mod landings;
mod layers;
mod lost_metadata;
mod main_job;
mod metadata;
mod mirrors;
mod odd_mirrors;
mod operators;
mod partial_dumps;
mod races;
mod recovery;
mod release_1;
mod restores;
mod resume;
mod runbooks;
mod security;
mod settings_files;
mod shared_stores;
mod standbys;
mod store;
mod support;
mod transient;
