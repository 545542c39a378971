//! Small questions that many tests ask of a cluster, a store, a bucket or a proxy.

use std::{
    io::Read,
    net::TcpStream,
    path::{Path, PathBuf},
};

use drover_integration_tests::{
    Cluster, block_on,
    proxy::Proxy,
    s3::S3,
    trees::{self, noise},
    until,
};
use drover_proto::v1::{CommitUploadRequest, FileKind, FileSpec};
use serde_json::Value;

/// For `LD_PRELOAD`; the loader fills in `$LIB`. The `faketime` command is not used: it would take its child's signals,
/// and it fails if a killed process with the same id has left its semaphore behind.
pub const FAKETIME_LIBRARY: &str = "/usr/$LIB/faketime/libfaketimeMT.so.1";

/// The rows of a command that prints a list.
#[track_caller]
pub fn rows(cluster: &Cluster, words: &str) -> Vec<Value> {
    match cluster.json(words) {
        Value::Array(rows) => rows,
        other => panic!("drover {words} printed no list: {other}"),
    }
}

/// A list of changes in JSON, as lines such as `changed t:a mode,owner`.
pub fn change_lines(changes: &Value) -> Vec<String> {
    let line = |change: &Value| {
        let why: Vec<String> = serde_json::from_value(change["why"].clone()).unwrap_or_default();
        format!("{} {} {}", change["change"].as_str().unwrap(), change["name"].as_str().unwrap(), why.join(","))
    };
    changes.as_array().unwrap().iter().map(|change| line(change).trim_end().into()).collect()
}

/// The names in the list that a command prints, between spaces.
#[track_caller]
pub fn names(cluster: &Cluster, words: &str) -> String {
    rows(cluster, words).iter().map(|row| row["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

/// The path of a store's largest `content` file.
#[track_caller]
pub fn largest_content(store: &Path) -> PathBuf {
    let (path, _) = trees::contents(store).remove(0);
    path
}

/// The size of all `content` files below a directory.
pub fn content_bytes(dir: &Path) -> u64 {
    trees::contents(dir).iter().map(|(_, size)| size).sum()
}

/// The keys of a bucket's objects, without the locations' markers.
pub fn object_keys(s3: &S3) -> Vec<String> {
    let (objects, _) = s3.objects_and_uploads();
    objects
}

/// The keys of a bucket's unfinished multipart uploads.
pub fn upload_keys(s3: &S3) -> Vec<String> {
    let (_, uploads) = s3.objects_and_uploads();
    uploads
}

/// Waits until a proxy that was set to refuse connections really closes them.
#[track_caller]
pub fn wait_until_closed(proxy: &Proxy) {
    until("the link is closed", || {
        let Ok(mut probe) = TcpStream::connect(&proxy.address) else { return false };
        probe.read(&mut [0]).unwrap_or(0) == 0
    });
}

/// Makes one commit that is too large for one transaction, of directories in the scope `long`.
pub fn commit_long_names(cluster: &Cluster, seed: &str) {
    let directory = |number: usize| {
        let name = format!("long:{}/", hex::encode(noise(&format!("{seed} {number}"), 1500))).into();
        FileSpec { name, kind: FileKind::Directory.into(), ..FileSpec::default() }
    };
    let request = CommitUploadRequest { files: (0..1000).map(directory).collect(), ..CommitUploadRequest::default() };
    assert_eq!(block_on(cluster.client().commit_upload(request)).unwrap().refused, []);
}

#[track_caller]
pub fn wait_until_safe(cluster: &Cluster) {
    until("status says SAFE", || cluster.field("status", "/verdict").starts_with("SAFE"));
}

/// The files of the catalogue's backups in a store, in order.
pub fn backup_files(store: &Path) -> Vec<PathBuf> {
    let all = trees::walk(&store.join("catalogue")).into_iter();
    let is_whole = |path: &PathBuf| !path.file_name().unwrap().as_encoded_bytes().starts_with(b".");
    let mut files: Vec<_> = all.filter(|(_, meta)| meta.is_file()).map(|(path, _)| path).filter(is_whole).collect();
    files.sort();
    files
}
