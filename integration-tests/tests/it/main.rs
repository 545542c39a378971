//! Drover as its users meet it: real processes, real etcd, real S3 servers and real filesystems.

#![allow(clippy::unwrap_used, reason = "in a test, a failure is a panic")]

mod access;
mod dumps;
mod failover;
mod field_reports;
mod formats;
mod healing;
mod main_job;
mod metadata;
mod mirrors;
mod operators;
mod races;
mod recovery;
mod resume;
mod security;
mod store;
mod transient;
