//! Owners, hard links, extended attributes, ACLs and special files, on every way that data takes.

mod attributes;
mod hard_links;
mod mirrors;
mod round_trips;
mod trust;
