//! The Rust client of Drover, which keeps files where their rules say, across storage hosts and S3.
//!
//! [`Client::put`] and [`Client::get`] move files and directories, and [`Client::open`] reads a part of a file. The
//! other methods of [`Client`] are [`Client::diff`] and the calls of the [`drover.v1`](v1) API. The client finds the
//! coordinator that leads, and repeats a call safely if its answer is lost.
//!
//! # Getting started
//!
//! You need a cluster, and a `client.toml` with its address, its CA and a token. `drover up` runs a cluster on your
//! machine, and prints where it has written that file. For another cluster, an admin makes one with
//! `drover token add ACCOUNT --write client.toml`.
//!
//! Besides this crate, the program below uses `tokio` as its runtime, and `futures` to read a list.
//!
//! ```no_run
//! use std::path::Path;
//!
//! use drover_client::{
//!     Client, Config, GetOptions, Name, PutOptions,
//!     v1::{AddRuleRequest, ListFilesRequest, RuleSpec, RuleState, WaitRuleRequest},
//! };
//! use futures::TryStreamExt;
//!
//! #[tokio::main]
//! async fn main() -> drover_client::Result<()> {
//!     let client = Client::new(&Config::from_file("client.toml")?)?;
//!
//!     // Store the directory `photos` as the dataset `home:photos`.
//!     let name: Name = "home:photos".parse()?;
//!     let put = client.put(Path::new("photos"), &name, &PutOptions::default()).await?;
//!     for skipped in &put.skipped {
//!         eprintln!("{} was not stored: {}", skipped.name.escape_ascii(), skipped.why);
//!     }
//!
//!     // Add a rule for two copies, and wait while the cluster makes them.
//!     let spec = RuleSpec { name: name.to_wire(), copies: 2, ..Default::default() };
//!     let request = AddRuleRequest { spec: Some(spec), ..Default::default() };
//!     let mut rule = client.add_rule(request).await?.rule.unwrap_or_default();
//!     while rule.state() == RuleState::Replicating {
//!         let request = WaitRuleRequest { id: rule.id, wait_millis: 10_000, ..Default::default() };
//!         rule = client.wait_rule(request).await?.rule.unwrap_or_default();
//!     }
//!     println!("the rule is {:?}", rule.state());
//!
//!     // List the files, and where their copies are.
//!     let mut files = client.files(ListFilesRequest { name: name.to_wire(), ..Default::default() });
//!     while let Some(file) = files.try_next().await? {
//!         let locations: Vec<_> = file.copies.iter().map(|copy| &copy.location).collect();
//!         println!("{} is at {locations:?}", file.spec.unwrap_or_default().name.escape_ascii());
//!     }
//!
//!     // Read the dataset back into the directory `restored`.
//!     let got = client.get(&name, Path::new("restored"), &GetOptions::default()).await?;
//!     println!("got {} files, and skipped {}", got.files, got.skipped.len());
//!     Ok(())
//! }
//! ```
//!
//! # Names
//!
//! A [`Name`] is `scope:path`. A directory that is put under a name becomes a dataset, and each file in it gets a name
//! below that one. Names are bytes, because file names need not be UTF-8.
//!
//! ```
//! let name: drover_client::Name = "home:photos/2026/cat.jpg".parse()?;
//! assert_eq!(name.scope(), "home");
//! assert_eq!(name.path(), b"photos/2026/cat.jpg");
//! # Ok::<(), drover_client::Fault>(())
//! ```
//!
//! # Errors
//!
//! Every error is a [`Fault`]: a [`Code`] for programs, and a message for people. The wording of a message may change.
//! A call that returns [`Code::Unavailable`] has already been repeated for as long as [`Config::patience`].
//!
//! ```no_run
//! # use drover_client::{Client, Code, v1::StatRequest};
//! # async fn example(client: Client) -> drover_client::Result<()> {
//! match client.stat(StatRequest { name: "home:photos".into(), ..Default::default() }).await {
//!     Ok(_) => println!("it exists"),
//!     Err(fault) if fault.code == Code::NotFound => println!("it does not exist"),
//!     Err(fault) => return Err(fault),
//! }
//! # Ok(()) }
//! ```
//!
//! A put or a get of a directory goes on when a single file fails, and still returns `Ok`. Always look at
//! [`PutReport::skipped`] and [`GetReport::skipped`].
//!
//! # Compatibility
//!
//! Later releases add fields and enum values. End each message that you build with `..Default::default()`. For
//! options, start from `default()` and set the fields that you need.

#![warn(missing_docs)]
#![deny(rustdoc::private_intra_doc_links)]

mod batches;
mod calls;
mod changes;
mod client;
mod compare;
mod config;
mod get;
mod members;
mod options;
mod progress;
mod put;
mod ranges;
mod skipped;
mod subject;
mod view;

pub use changes::{Change, ChangeKind, ChangeLog};
pub use client::Client;
pub use compare::{DiffOptions, DiffReport, Side};
pub use config::Config;
pub use drover_proto::{Code, Fault, Name, Result, v1};
pub use drover_tree::{Difference, Distrust, LeftOut};
pub use options::{GetOptions, GetReport};
pub use progress::Progress;
pub use put::{PutOptions, PutReport};
pub use ranges::FileReader;
pub use skipped::Skipped;
pub use view::View;
