//! The arguments of `location`.

use std::collections::BTreeMap;

use clap::{Args, Subcommand, builder::BoolishValueParser};
use drover_proto::{units::Size, v1::*};

use crate::args::{DryRun, pair};

#[derive(Subcommand)]
pub enum Command {
    /// Add a directory on an agent's host, or an S3 bucket
    ///
    /// Example: drover location add h1-ssd --agent h1 --path /srv/drover --attr ssd=true --attr rack=r1
    Add(Add),
    /// List locations
    ///
    /// Example: drover location ls 'ssd&rack=r1'
    Ls {
        /// Only those that this expression matches
        expression: Option<String>,
    },
    /// Show a location, its backlog and its last scrub
    ///
    /// Example: drover location show h1-ssd
    Show { name: String },
    /// Change a location; rules follow its attributes
    ///
    /// Example: drover location set h1-ssd --attr rack=r2 --capacity 4TB
    Set {
        name: String,
        #[command(flatten)]
        properties: Properties,
        /// Remove an attribute
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
        /// Hand a bucket to another agent, or say that the disk is now in that agent's host
        #[arg(long)]
        agent: Option<String>,
        /// Say that the disk's store is now in this directory; move it there first
        #[arg(long)]
        path: Option<String>,
    },
    /// Stop copying to it and deleting from it; work in flight finishes, and it still serves reads
    ///
    /// Example: drover location pause h1-ssd
    Pause { name: String },
    /// End a pause or a drain
    ///
    /// Example: drover location resume h1-ssd
    Resume { name: String },
    /// Move everything off it
    ///
    /// Example: drover location drain h1-ssd --wait
    Drain {
        name: String,
        /// Return once it is empty
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Declare its copies gone for good, rebuild them elsewhere, and list the files that had no other
    ///
    /// Example: drover location lost h1-ssd --dry-run
    Lost {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
    /// Read and verify every copy, replace the bad ones, and look for data that the catalogue does not know
    ///
    /// Example: drover location scrub h1-ssd --wait
    Scrub {
        name: String,
        /// Return once it is done, with its findings
        #[arg(long)]
        wait: bool,
        /// Delete the data that the catalogue does not know
        #[arg(long)]
        collect_uncatalogued: bool,
        /// Scrub, and only list what --collect-uncatalogued would delete
        #[arg(long, requires = "collect_uncatalogued")]
        dry_run: bool,
    },
    /// Remove a location that is empty or lost
    ///
    /// Example: drover location rm h1-ssd
    Rm {
        name: String,
        #[command(flatten)]
        dry_run: DryRun,
    },
}

#[derive(Args)]
pub struct Add {
    name: String,
    /// The agent that does its I/O; for a bucket, any that can reach it is the default
    #[arg(long, required_unless_present = "s3")]
    agent: Option<String>,
    /// A directory on the agent's host
    #[arg(long, required_unless_present = "s3", conflicts_with = "s3")]
    path: Option<String>,
    /// s3://bucket/prefix; the keys go in the agent's settings
    #[arg(long, value_name = "URL")]
    s3: Option<String>,
    /// For S3 that is not AWS
    #[arg(long, value_name = "URL", requires = "s3")]
    endpoint: Option<String>,
    #[arg(long, requires = "s3")]
    region: Option<String>,
    /// A landing place that files leave once their rules are met
    #[arg(long)]
    transient: bool,
    #[command(flatten)]
    properties: Properties,
}

#[derive(Args)]
pub struct Properties {
    /// An attribute for expressions; a bare KEY is KEY=true
    #[arg(long, value_name = "KEY=VALUE")]
    attr: Vec<String>,
    /// The most that it may hold, such as 4TB; 0 is no limit
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Size>,
    /// Reads take the lowest; the default is 0 for a disk and 100 for S3
    #[arg(long, value_name = "N")]
    read_cost: Option<u32>,
    /// A transient location refuses puts above this; the default is 90% of its capacity, or of its disk
    #[arg(long, value_name = "SIZE")]
    high_mark: Option<Size>,
    /// It takes them again below this; the default is 70% of its capacity, or of its disk
    #[arg(long, value_name = "SIZE")]
    low_mark: Option<Size>,
    /// Keep new copies compressed; the default is on for a disk and off for S3
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    compression: Option<bool>,
}

impl Properties {
    fn attributes(&self) -> BTreeMap<String, String> {
        self.attr.iter().map(|text| pair(text).unwrap_or_else(|_| (text.clone(), "true".into()))).collect()
    }

    pub fn update_request(&self, name: String) -> UpdateLocationRequest {
        UpdateLocationRequest {
            name,
            set_attributes: self.attributes(),
            capacity_bytes: self.capacity.map(|size| size.0),
            read_cost: self.read_cost,
            high_mark_bytes: self.high_mark.map(|size| size.0),
            low_mark_bytes: self.low_mark.map(|size| size.0),
            compression: self.compression,
            ..Default::default()
        }
    }
}

impl Add {
    pub fn into_spec(self) -> LocationSpec {
        let kind = match self.s3 {
            Some(url) => backend::Kind::S3(S3Backend {
                url,
                endpoint: self.endpoint.unwrap_or_default(),
                region: self.region.unwrap_or_default(),
            }),
            None => backend::Kind::Disk(DiskBackend { path: self.path.unwrap_or_default() }),
        };
        LocationSpec {
            name: self.name,
            agent: self.agent.unwrap_or_default(),
            backend: Some(Backend { kind: Some(kind) }),
            attributes: self.properties.attributes(),
            capacity_bytes: self.properties.capacity.map_or(0, |size| size.0),
            transient: self.transient,
            read_cost: self.properties.read_cost,
            high_mark_bytes: self.properties.high_mark.map_or(0, |size| size.0),
            low_mark_bytes: self.properties.low_mark.map_or(0, |size| size.0),
            compression: self.properties.compression,
        }
    }
}
