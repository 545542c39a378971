//! Reads any range of a file, and verifies each block before it hands it over.
//!
//! `stripes` fetches the blocks, from several connections and copies at once.

mod stripes;

use std::{
    fs::File,
    io::Write,
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
};

use bytes::Bytes;
use drover_net::blocking;
use drover_proto::{Algorithm, Context, Fault, Hasher, Name, Result, v1::*};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
pub(crate) use stripes::{Lookup, Stripes};

use crate::{
    client::Client,
    options::GetOptions,
    progress::Progress,
    subject::{Pinning, Subject},
};

/// One version of a file, open for reading. It stays the same whatever is put under its name meanwhile.
///
/// ```no_run
/// # use drover_client::{Client, GetOptions};
/// # use futures::TryStreamExt;
/// # async fn example(client: Client) -> drover_client::Result<()> {
/// let file = client.open(&"home:disk.img".parse()?, &GetOptions::default()).await?;
/// let last_sector: Vec<_> = file.read(file.size().saturating_sub(512)..).try_collect().await?;
/// println!("{:02x?}", last_sector.concat());
/// file.close().await;
/// # Ok(()) }
/// ```
pub struct FileReader {
    subject: Subject,
    spec: FileSpec,
    stripes: Arc<Stripes>,
    progress: Progress,
}

/// Reading a part of a file, or a file as a stream.
impl Client {
    /// Opens a file, or a symlink, whose content is its target.
    ///
    /// # Errors
    ///
    /// Fails if `name` is not a file, or has no good copy.
    pub async fn open(&self, name: &Name, options: &GetOptions) -> Result<FileReader> {
        let subject = Subject::find(self, name, options, Pinning::IfLarge).await?;
        let open = async {
            let lookup = Lookup {
                name: subject.file()?.name.clone(),
                from: options.from.clone().unwrap_or_default(),
                view: subject.view(),
            };
            let (spec, sources) = lookup.locate(self).await.about(&subject.name)?;
            let stripes = Stripes::new(self, &spec, sources, lookup, self.patience)?;
            Ok((spec, stripes))
        };
        match open.await {
            Ok((spec, stripes)) => Ok(FileReader { subject, spec, stripes, progress: options.progress.clone() }),
            Err(fault) => {
                subject.close().await;
                Err(fault)
            }
        }
    }
}

impl FileReader {
    /// The file's name, size, digest and attributes.
    pub fn spec(&self) -> &FileSpec {
        &self.spec
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.spec.size
    }

    /// The bytes that have crossed the network so far.
    pub fn bytes_received(&self) -> u64 {
        self.stripes.bytes_received()
    }

    fn within_size(&self, range: impl RangeBounds<u64>) -> Range<u64> {
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1).min(self.size()),
            Bound::Excluded(end) => self.size().min(*end),
            Bound::Unbounded => self.size(),
        };
        let start = match range.start_bound() {
            Bound::Included(first) => *first,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        start.min(end)..end
    }

    /// Streams the bytes that the file has in `range`. A copy that is bad or out of reach gives way to another. Any
    /// number of reads can run at once.
    ///
    /// Each block is verified against the file's digest before any of it is given. So the stream may end in an error,
    /// and all that came before that is right.
    ///
    /// A SHA-256 digest cannot vouch for a part. There, blocks are checked against hashes that the agent has made of the
    /// verified file, and a read of the whole file also checks the digest at its end.
    pub fn read(&self, range: impl RangeBounds<u64>) -> BoxStream<'static, Result<Bytes>> {
        let range = self.within_size(range);
        self.progress.add_total(range.end - range.start);
        let digest = self.stripes.digest();
        let checks_digest = digest.algorithm() == Algorithm::Sha256 && range == (0..self.size());
        let hasher = checks_digest.then(|| Hasher::new(digest.algorithm()));
        let stripes = self.stripes.read(range.clone());
        let progress = self.progress.clone();
        let parts = stream::try_unfold((stripes, hasher), move |(mut stripes, mut hasher)| {
            let range = range.clone();
            let progress = progress.clone();
            async move {
                let Some(stripe) = stripes.try_next().await? else { return Ok(None) };
                let parts = stripe.parts_within(&range);
                if let Some(mut unfinished) = hasher.take() {
                    let to_hash = parts.clone();
                    let hashed = blocking(move || {
                        for part in &to_hash {
                            unfinished.update(part);
                        }
                        unfinished
                    });
                    let hashed = hasher.insert(hashed.await);
                    if stripe.end() == range.end && hashed.finish() != digest {
                        return Err(Fault::corrupt("its bytes fail their digest"));
                    }
                }
                progress.add_done(parts.iter().map(|part| part.len() as u64).sum());
                Ok(Some((stream::iter(parts).map(Ok), (stripes, hasher))))
            }
        });
        let name = self.subject.name.clone();
        parts.try_flatten().map_err(move |fault: Fault| fault.about(&name)).boxed()
    }

    /// Writes what [`FileReader::read`] gives into an open file, pipe or device, and closes that. An error of the
    /// output begins with `output_name`.
    pub async fn write_to(&self, range: impl RangeBounds<u64>, mut output: File, output_name: &str) -> Result<()> {
        let mut parts = self.read(range);
        while let Some(part) = parts.try_next().await? {
            output = blocking(move || output.write_all(&part).map(|()| output)).await.about(output_name)?;
        }
        blocking(|| drover_durable::finish_stream(output)).await.about(output_name)
    }

    /// Lets go of the version now. Otherwise that happens half a minute after the reader is dropped.
    pub async fn close(self) {
        self.subject.close().await;
    }
}
