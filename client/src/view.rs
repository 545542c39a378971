//! A view that is kept open in the background.

use bytes::Bytes;
use drover_proto::{Result, limits::VIEW_LIFETIME, v1::*};
use tokio_util::task::AbortOnDropHandle;

use crate::client::Client;

/// A name as of one moment. The cluster keeps the versions that it shows until it is closed, or until half a minute
/// after it is dropped.
///
/// ```no_run
/// # use drover_client::{Client, v1::ListFilesRequest};
/// # use futures::TryStreamExt;
/// # async fn example(client: Client) -> drover_client::Result<()> {
/// let view = client.view("home:photos".into(), Some("3d".parse()?)).await?;
/// let request = ListFilesRequest { view: view.token(), ..Default::default() };
/// let files: Vec<_> = client.files(request).try_collect().await?;
/// println!("three days ago it had {} files", files.len());
/// view.close().await;
/// # Ok(()) }
/// ```
pub struct View {
    client: Client,
    description: OpenViewResponse,
    _keeper: AbortOnDropHandle<()>,
}

impl View {
    /// What a request takes as its `view`.
    pub fn token(&self) -> Bytes {
        self.description.view.clone()
    }

    /// What the name was, and whether all of it is still kept.
    pub fn description(&self) -> &OpenViewResponse {
        &self.description
    }

    /// Lets go of its versions now.
    pub async fn close(self) {
        // It lapses by itself if this fails.
        let _ = self.client.close_view(CloseViewRequest { view: self.token() }).await;
    }
}

/// Reading as of one moment.
impl Client {
    /// Opens a view of a file, directory, dataset, container or scope, as it is now or as it was `at` some moment.
    ///
    /// # Errors
    ///
    /// Fails if there was no such name then, or nothing of it is kept.
    pub async fn view(&self, name: Bytes, at: Option<When>) -> Result<View> {
        let description = self.open_view(OpenViewRequest { name, at }).await?;
        let request = KeepViewRequest { view: description.view.clone() };
        let client = self.clone();
        let keep = async move {
            loop {
                tokio::time::sleep(VIEW_LIFETIME / 6).await;
                // If the view has lost a version, the next read through it says so.
                let _ = client.keep_view(request.clone()).await;
            }
        };
        Ok(View { client: self.clone(), description, _keeper: AbortOnDropHandle::new(tokio::spawn(keep)) })
    }
}
