//! The client's connections. Its methods are in `put`, `get`, `ranges` and `calls`.

use std::time::Duration;

use drover_net::{Coordinators, Dialer, Roots};
use drover_proto::{Fault, Result};

use crate::config::Config;

/// A client of one cluster. It needs a tokio runtime. Clones are cheap, and share their connections.
///
/// | To | Use |
/// |---|---|
/// | Store a file or a directory | [`put`](Self::put) |
/// | Read one back, or several | [`get`](Self::get), [`get_all`](Self::get_all) |
/// | Compare one with a local tree, or with another | [`diff`](Self::diff) |
/// | Store a stream, or read a range or a stream | [`put_reader`](Self::put_reader), [`open`](Self::open) |
/// | Keep copies | [`add_rule`](Self::add_rule), then [`wait_rule`](Self::wait_rule) |
/// | See what is there | [`stat`](Self::stat), [`files`](Self::files), [`collections`](Self::collections) |
/// | Remove names | [`remove`](Self::remove) |
/// | Undo that, or go back in time | [`restore_files`](Self::restore_files), [`versions`](Self::versions), [`view`](Self::view) |
/// | See how the cluster is doing | [`get_status`](Self::get_status) |
///
/// ```no_run
/// use drover_client::{Client, Config, v1::ListLocationsRequest};
/// use futures::TryStreamExt;
///
/// # async fn example() -> drover_client::Result<()> {
/// let client = Client::new(&Config::from_file("client.toml")?)?;
/// println!("{}", client.get_status(Default::default()).await?.verdict);
///
/// let request = ListLocationsRequest { expression: "rack=r1".into(), ..Default::default() };
/// let locations: Vec<_> = client.locations(request).try_collect().await?;
/// println!("rack r1 has {} locations", locations.len());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client {
    pub(crate) coordinators: Coordinators,
    pub(crate) dialer: Dialer,
    pub(crate) patience: Duration,
}

impl Client {
    /// Makes a client, which connects on first use. So a wrong token or an absent cluster shows only at the first call.
    ///
    /// # Errors
    ///
    /// Fails if `config` has no address, an address that is not `host:port`, a CA that is not PEM, or a token with
    /// characters that no token has.
    pub fn new(config: &Config) -> Result<Self> {
        let dialer = Dialer::new(&Roots::from_pem(&config.ca)?, None)?;
        let coordinators = Coordinators::new(&dialer, &config.coordinators, Some(&config.token), config.patience)?;
        Ok(Self { coordinators, dialer, patience: config.patience })
    }

    /// The latest failure after which the client tried again, if that was recent. Use it to explain your own timeout.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn example(client: drover_client::Client) {
    /// let status = tokio::time::timeout(Duration::from_secs(5), client.get_status(Default::default())).await;
    /// if status.is_err() && let Some(cause) = client.recent_failure() {
    ///     eprintln!("timed out, and the last failure was: {cause}");
    /// }
    /// # }
    /// ```
    pub fn recent_failure(&self) -> Option<Fault> {
        self.coordinators.outage().cause()
    }
}
