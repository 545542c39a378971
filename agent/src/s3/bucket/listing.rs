//! Lists objects, unfinished uploads and versions. A listing is whole, or it is an error.

use std::collections::HashSet;

use futures::{StreamExt, stream::BoxStream};
use http::Method;
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::{
    Bucket, Kind, S3Error,
    request::{Request, bad_answer},
};

/// A page of any of the three listings.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Page {
    contents: Vec<Entry>,
    common_prefixes: Vec<Folder>,
    upload: Vec<Entry>,
    version: Vec<Entry>,
    delete_marker: Vec<Entry>,
    encoding_type: String,
    is_truncated: bool,
    next_continuation_token: String,
    next_key_marker: String,
    next_upload_id_marker: String,
    next_version_id_marker: String,
}

/// What the keys have in common that a listing with a delimiter sums up.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Folder {
    prefix: String,
}

/// An object, an upload or a version.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Entry {
    pub key: String,
    /// Of the upload or the version.
    #[serde(default, rename = "UploadId", alias = "VersionId")]
    pub id: String,
    pub is_latest: Option<bool>,
}

impl Page {
    fn decode_keys(&mut self) {
        if self.encoding_type != "url" {
            return;
        }
        let lists = [&mut self.contents, &mut self.upload, &mut self.version, &mut self.delete_marker];
        let keys = lists.into_iter().flatten().map(|entry| &mut entry.key);
        for key in keys
            .chain(self.common_prefixes.iter_mut().map(|folder| &mut folder.prefix))
            .chain([&mut self.next_key_marker])
        {
            *key = percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned();
        }
    }
}

/// The places that a listing has reached, so that one which goes round in a circle ends.
#[derive(Default)]
struct Visited(HashSet<String>);

impl Visited {
    fn reach(&mut self, place: String) -> Result<(), S3Error> {
        if self.0.insert(place) { Ok(()) } else { Err(bad_answer("its listing repeats itself")) }
    }
}

fn cannot_go_on() -> S3Error {
    bad_answer("its listing is cut short, and does not say where it goes on")
}

fn list_objects(prefix: &str) -> Request {
    Request::new(Method::GET, "").query("encoding-type", "url").query("list-type", "2").query("prefix", prefix)
}

struct KeyListing {
    bucket: Bucket,
    first: Request,
    /// `None` after the last page.
    next: Option<Request>,
    visited: Visited,
}

impl KeyListing {
    async fn next_page(mut self) -> Result<Option<(Vec<String>, Self)>, S3Error> {
        let Some(request) = self.next.take() else { return Ok(None) };
        let page = self.bucket.page(&request).await?;
        let mut keys: Vec<_> = page.contents.into_iter().map(|entry| entry.key).collect();
        keys.extend(page.common_prefixes.into_iter().map(|folder| folder.prefix));
        if let Some(last) = keys.last() {
            self.visited.reach(format!("key {last}"))?;
        }
        let token = page.next_continuation_token;
        if !token.is_empty() {
            self.visited.reach(format!("token {token}"))?;
            self.next = Some(self.first.clone().query("continuation-token", &token));
        } else if page.is_truncated {
            self.next = Some(self.first.clone().query("start-after", keys.last().ok_or_else(cannot_go_on)?));
        }
        Ok(Some((keys, self)))
    }
}

impl Bucket {
    async fn page(&self, request: &Request) -> Result<Page, S3Error> {
        let mut page: Page = self.ask(request, "List").await?;
        page.decode_keys();
        Ok(page)
    }

    /// The keys that begin with `prefix`, a page at a time.
    pub fn keys(&self, prefix: &str) -> BoxStream<'static, Result<Vec<String>, S3Error>> {
        self.pages_of_keys(list_objects(prefix))
    }

    /// The same for one level. All keys with a slash after `prefix` are given as one, which ends in that slash.
    pub fn level(&self, prefix: &str) -> BoxStream<'static, Result<Vec<String>, S3Error>> {
        self.pages_of_keys(list_objects(prefix).query("delimiter", "/"))
    }

    fn pages_of_keys(&self, first: Request) -> BoxStream<'static, Result<Vec<String>, S3Error>> {
        let listing =
            KeyListing { bucket: self.clone(), next: Some(first.clone()), first, visited: Visited::default() };
        futures::stream::try_unfold(listing, KeyListing::next_page).boxed()
    }

    pub async fn is_listed(&self, key: &str) -> Result<bool, S3Error> {
        let mut pages = self.keys(key);
        while let Some(keys) = pages.next().await.transpose()? {
            if keys.iter().any(|listed| listed == key) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The unfinished multipart uploads whose keys begin with `prefix`.
    pub(super) async fn uploads(&self, prefix: &str) -> Result<Vec<Entry>, S3Error> {
        let first = Request::new(Method::GET, "").query("prefix", prefix).query("uploads", "");
        let mut request = first.clone();
        let mut visited = Visited::default();
        let mut uploads = Vec::new();
        loop {
            let mut page = match self.page(&request).await {
                // Some servers say this of a bucket that has never had an upload.
                Err(error) if error.kind == Kind::NoUpload => Page::default(),
                other => other?,
            };
            if page.next_key_marker.is_empty()
                && let Some(last) = page.upload.last()
            {
                page.next_key_marker = last.key.clone();
                page.next_upload_id_marker = last.id.clone();
            }
            uploads.extend(page.upload.into_iter().filter(|upload| upload.key.starts_with(prefix)));
            if !page.is_truncated {
                return Ok(uploads);
            }
            visited.reach(format!("{} {}", page.next_key_marker, page.next_upload_id_marker))?;
            request = first.clone().query("key-marker", &page.next_key_marker);
            request = request.query("upload-id-marker", &page.next_upload_id_marker);
        }
    }

    /// The versions of one object, and after them its delete markers.
    pub(super) async fn versions(&self, key: &str) -> Result<Vec<Entry>, S3Error> {
        let first = Request::new(Method::GET, "").query("encoding-type", "url");
        let first = first.query("prefix", key).query("versions", "");
        let mut request = first.clone();
        let mut visited = Visited::default();
        let mut versions = Vec::new();
        let mut markers = Vec::new();
        loop {
            let page = self.page(&request).await?;
            versions.extend(page.version);
            markers.extend(page.delete_marker);
            if !page.is_truncated {
                versions.extend(markers);
                versions.retain(|version| version.key == key && !version.id.is_empty());
                return Ok(versions);
            }
            if page.next_key_marker.is_empty() {
                return Err(cannot_go_on());
            }
            visited.reach(format!("{} {}", page.next_key_marker, page.next_version_id_marker))?;
            request = first.clone().query("key-marker", &page.next_key_marker);
            request = request.query("version-id-marker", &page.next_version_id_marker);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_and_delete_markers_may_come_in_any_order() {
        let entry = |name: &str| format!("<{name}><Key>a+b%2B</Key><VersionId>1</VersionId></{name}>");
        let entries = ["Version", "DeleteMarker", "Version"].map(entry).concat();
        let xml = format!("<ListVersionsResult><EncodingType>url</EncodingType>{entries}</ListVersionsResult>");
        let mut page: Page = quick_xml::de::from_str(&xml).unwrap();
        page.decode_keys();
        assert_eq!(page.version.len(), 2);
        assert_eq!(page.delete_marker[0].key, "a b+");
    }
}
