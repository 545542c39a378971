//! Drover as its users meet it: real processes, real etcd, real S3 servers and real filesystems.

#![allow(clippy::unwrap_used, reason = "in a test, a failure is a panic")]

mod access;
mod certificates;
mod dumps;
mod etcd_trouble;
mod failover;
mod field_reports;
mod formats;
mod healing;
mod lost_metadata;
mod main_job;
mod metadata;
mod mirrors;
mod operators;
mod races;
mod recovery;
mod release_1;
mod resume;
mod security;
mod settings_files;
mod standbys;
mod store;
mod transient;
