//! A method for each rpc that an account may call, and a stream for each paged list. `proto/build.rs` takes their
//! names, types and documentation from the `.proto` files.

use bytes::Bytes;
use drover_proto::{
    Fault, Result,
    v1::{FileSpec, ListFilesRequest},
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::client::Client;

macro_rules! define_call {
    (#[$doc:meta] $method:ident($request:ty) -> $response:ty, $stub:ty) => {
        #[$doc]
        pub async fn $method(&self, request: $request) -> Result<$response> {
            let send = |call: drover_net::Call<$request>| async move {
                drover_net::sized!(<$stub>::new(call.channel)).$method(call.request).await
            };
            self.coordinators.call(request, send).await
        }
    };
}

macro_rules! define_paged_list {
    (#[$doc:meta] $stream:ident: $method:ident($request:ty).$items:ident -> $item:ty) => {
        #[$doc]
        pub fn $stream(&self, request: $request) -> BoxStream<'static, Result<$item>> {
            let client = self.clone();
            all_pages(request, move |mut request: $request| {
                let client = client.clone();
                async move {
                    let response = client.$method(request.clone()).await?;
                    request.page_token = response.next_page_token;
                    let has_more = !request.page_token.is_empty();
                    Ok(Page { items: response.$items, next_request: has_more.then_some(request) })
                }
            })
        }
    };
}

/// The calls of the API. Each goes to whichever coordinator leads, and is repeated safely if its answer is lost.
impl Client {
    drover_proto::for_each_call!(define_call);
}

/// The paged lists of the API, as streams. Each starts to fetch at once, so call it inside a tokio runtime.
impl Client {
    drover_proto::for_each_paged_list!(define_paged_list);

    /// The files and directories of a name, without their copies.
    pub(crate) fn specs(&self, name: Bytes) -> BoxStream<'static, Result<FileSpec>> {
        self.specs_in(name, Bytes::new())
    }

    /// The same as of a view, unless that is empty.
    pub(crate) fn specs_in(&self, name: Bytes, view: Bytes) -> BoxStream<'static, Result<FileSpec>> {
        let request = ListFilesRequest {
            name,
            view,
            page_size: 8192,
            directories: true,
            brief: true,
            ..ListFilesRequest::default()
        };
        self.files(request).map_ok(|file| file.spec.unwrap_or_default()).boxed()
    }
}

struct Page<Request, Item> {
    items: Vec<Item>,
    /// `None` on the last page.
    next_request: Option<Request>,
}

/// Yields the items of every page. Each page is fetched in a task of its own, while the one before is being used.
fn all_pages<Request, Item, Fetching>(
    first_request: Request,
    fetch: impl Fn(Request) -> Fetching + Clone + Send + 'static,
) -> BoxStream<'static, Result<Item>>
where
    Request: Send + 'static,
    Item: Send + 'static,
    Fetching: Future<Output = Result<Page<Request, Item>>> + Send + 'static,
{
    let first_task = tokio::spawn(fetch(first_request));
    let pages = stream::try_unfold(Some(first_task), move |task| {
        let fetch = fetch.clone();
        async move {
            let Some(task) = task else { return Ok::<_, Fault>(None) };
            let page = task.await.map_err(|error| Fault::internal(error.to_string()))??;
            let next_task = page.next_request.map(|request| tokio::spawn(fetch(request)));
            Ok(Some((stream::iter(page.items).map(Ok), next_task)))
        }
    });
    pages.try_flatten().boxed()
}
