//! Reads a file as it was at one moment, or not at all.

use std::{
    fs::{self, File, Metadata},
    io::{self, Read, Seek},
    os::unix::{ffi::OsStringExt, fs::OpenOptionsExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use drover_blocks::PlainFile;
use drover_proto::{Algorithm, Digest, Fault, Result, v1::FileKind};
use rustix::fs::OFlags;

use crate::{
    hashing::hash_file,
    metadata::{Attributes, kind_of, stamp_of},
    writers::{age, is_stamp_reliable},
};

const TRIES: u32 = 5;
/// A change this soon after another may leave the ctime as it is, because the kernel's clock for files ticks slowly.
const TICK: Duration = Duration::from_millis(20);

fn changing() -> Fault {
    Fault::aborted("it keeps changing while it is read")
}

/// What has been read of a file while it stood still.
pub struct Steady<T> {
    pub value: T,
    pub attributes: Attributes,
    pub meta: Metadata,
    /// It is 0 if a later change might not alter it.
    pub stamp: u64,
}

/// Runs `read` on a regular file, and again if the file changed meanwhile, a few times at most.
///
/// `read` gets the file and its size, and returns its result and how many bytes it saw.
pub fn steady<T>(path: &Path, read: impl FnMut(&Arc<File>, u64) -> Result<(T, u64)>) -> Result<Steady<T>> {
    steady_with(|| open_plain(path), read)
}

fn open_plain(path: &Path) -> io::Result<File> {
    // A pipe that has taken the file's place must not make this wait.
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
    File::options().read(true).custom_flags(flags).open(path)
}

fn steady_with<T>(
    open: impl Fn() -> io::Result<File>,
    mut read: impl FnMut(&Arc<File>, u64) -> Result<(T, u64)>,
) -> Result<Steady<T>> {
    for _ in 0..TRIES {
        let file = Arc::new(open()?);
        let before = file.metadata()?;
        if !before.is_file() {
            return Err(Fault::aborted("it is no longer a regular file"));
        }

        if let Some(rest) = age(&before).and_then(|age| TICK.checked_sub(age)) {
            std::thread::sleep(rest);
        }
        let is_reliable = is_stamp_reliable(&file, &before);
        let attributes = Attributes::of_file(&file, &before);
        let (value, length) = read(&file, before.len())?;
        let stamp = stamp_of(&before);
        if length == before.len() && stamp_of(&file.metadata()?) == stamp {
            return Ok(Steady { value, attributes, meta: before, stamp: if is_reliable { stamp } else { 0 } });
        }
    }
    Err(changing())
}

#[derive(Clone)]
pub enum Body {
    Memory(Bytes),
    /// It may change after it was hashed, so whoever takes its bytes must verify them.
    File(PlainFile),
}

/// A file of any kind that has been read and hashed, unless its digest is pending.
#[derive(Clone)]
pub struct Source {
    pub kind: FileKind,
    pub size: u64,
    pub digest: Digest,
    pub attributes: Attributes,
    pub stamp: u64,
    /// The stamp that it had, also if that may not show a later change.
    pub seen_stamp: u64,
    pub body: Body,
}

impl Source {
    /// Reads what is at `path`, which must still be of `kind`. A file smaller than `memory_bytes` is kept in memory.
    pub fn read(path: &Path, kind: FileKind, algorithm: Algorithm, memory_bytes: u64) -> Result<Self> {
        Self::read_unless(path, kind, algorithm, memory_bytes, |_| false)
    }

    /// The same. But a larger file for which `can_wait` holds is only opened, and its digest is pending.
    pub fn read_unless(
        path: &Path,
        kind: FileKind,
        algorithm: Algorithm,
        memory_bytes: u64,
        can_wait: impl Fn(&Metadata) -> bool,
    ) -> Result<Self> {
        if kind != FileKind::Regular {
            let meta = fs::symlink_metadata(path)?;
            if kind_of(&meta) != kind {
                return Err(changing());
            }
            let content =
                if kind == FileKind::Symlink { fs::read_link(path)?.into_os_string().into_vec() } else { Vec::new() };
            return Ok(Self {
                kind,
                size: content.len() as u64,
                digest: Digest::of(algorithm, &content),
                attributes: Attributes::at_path(path, &meta),
                stamp: stamp_of(&meta),
                seen_stamp: stamp_of(&meta),
                body: Body::Memory(content.into()),
            });
        }
        Self::read_regular(|| open_plain(path), algorithm, memory_bytes, can_wait)
    }

    /// Reads only the attributes of a regular file whose content is known, if it still has the stamp `known_stamp`.
    pub fn with_known_content(path: &Path, digest: Digest, known_stamp: u64) -> Option<Self> {
        let Steady { value: file, attributes, meta, stamp } =
            steady(path, |file, size| Ok((file.clone(), size))).ok()?;
        let body = Body::File(PlainFile::new(file, meta.len()).ok()?);
        let source =
            Self { kind: FileKind::Regular, size: meta.len(), digest, attributes, stamp, seen_stamp: stamp, body };
        (stamp != 0 && stamp == known_stamp).then_some(source)
    }

    /// Reads a regular file that is open already, from its start.
    pub fn read_open(
        file: &File,
        algorithm: Algorithm,
        memory_bytes: u64,
        can_wait: impl Fn(&Metadata) -> bool,
    ) -> Result<Self> {
        let rewound = || {
            let mut file = file.try_clone()?;
            file.rewind().map(|()| file)
        };
        Self::read_regular(rewound, algorithm, memory_bytes, can_wait)
    }

    fn read_regular(
        open: impl Fn() -> io::Result<File>,
        algorithm: Algorithm,
        memory_bytes: u64,
        can_wait: impl Fn(&Metadata) -> bool,
    ) -> Result<Self> {
        let Steady { value: (digest, body), attributes, meta, stamp } = steady_with(open, |file, size| {
            if size >= memory_bytes {
                let plain = PlainFile::new(file.clone(), size)?;
                let meta = file.metadata()?;
                // Where a stamp may miss a change, only a second reading shows that the file has stood still.
                let is_pending = can_wait(&meta) && is_stamp_reliable(file, &meta);
                let digest =
                    if is_pending { Some(Digest::pending(algorithm)) } else { hash_file(plain.clone(), algorithm)? };
                let length = if digest.is_some() { size } else { 0 };
                return Ok(((digest.unwrap_or_default(), Body::File(plain)), length));
            }
            // Reading one byte past its size shows whether it has grown, and stops even if it keeps growing.
            let mut reader = (&**file).take(size + 1);
            let mut content = Vec::with_capacity(size as usize + 1);
            rustix::io::read(&**file, rustix::buffer::spare_capacity(&mut content)).map_err(io::Error::from)?;
            if content.len() as u64 != size {
                reader.read_to_end(&mut content)?;
            }
            let length = content.len() as u64;
            Ok(((Digest::of(algorithm, &content), Body::Memory(content.into())), length))
        })?;
        Ok(Self {
            kind: FileKind::Regular,
            size: meta.len(),
            digest,
            attributes,
            stamp,
            seen_stamp: stamp_of(&meta),
            body,
        })
    }

    /// Whether a file that is read only after this was made is still as it was then.
    pub fn is_unchanged(&self) -> bool {
        match &self.body {
            Body::Memory(_) => true,
            Body::File(file) => file.file().metadata().is_ok_and(|meta| stamp_of(&meta) == self.seen_stamp),
        }
    }
}
