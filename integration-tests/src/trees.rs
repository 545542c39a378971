//! Makes trees, and compares them.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

/// Bytes that neither compress nor repeat, the same for the same seed.
pub fn noise(seed: &str, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Text that compresses to about a quarter, the same for the same seed.
pub fn prose(seed: &str, length: usize) -> Vec<u8> {
    const WORDS: [&str; 8] = ["the ", "drover ", "keeps ", "every ", "herd ", "where ", "it ", "belongs.\n"];
    let words = noise(seed, length / 3 + 1).into_iter().map(|byte| WORDS[usize::from(byte) % WORDS.len()]);
    let mut text = words.collect::<String>().into_bytes();
    text.truncate(length);
    text
}

pub fn write(path: &Path, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

/// Small files in a few directories, of which every tenth is too large to be packed.
pub fn make(root: &Path, files: usize) {
    for number in 0..files {
        let path = root.join(format!("d{}/f{number}", number % 5));
        let seed = format!("{:?}{number}", root.file_name());
        let size = if number % 10 == 9 { 200_000 } else { 100 + number * 37 % 5000 };
        write(&path, noise(&seed, size));
    }
}

/// Every path below `root`, itself too, without following symlinks. What vanishes meanwhile is left out.
pub fn walk(root: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let mut found = Vec::new();
    let mut to_visit = vec![root.to_owned()];
    while let Some(path) = to_visit.pop() {
        let Ok(meta) = fs::symlink_metadata(&path) else { continue };
        if meta.is_dir() {
            to_visit.extend(fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()));
        }
        found.push((path, meta));
    }
    found
}

/// For each path: its type and mode, its mtime, and its content or target.
pub fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut described = BTreeMap::new();
    for (path, meta) in walk(root) {
        let content = if meta.is_file() {
            blake3::Hasher::new().update_reader(File::open(&path).unwrap()).unwrap().finalize().to_string()
        } else if meta.is_symlink() {
            format!("{:?}", fs::read_link(&path).unwrap())
        } else {
            String::new()
        };
        let description = format!("{:o} {}.{:09} {content}", meta.mode(), meta.mtime(), meta.mtime_nsec());
        described.insert(path.strip_prefix(root).unwrap().to_owned(), description);
    }
    described
}

#[track_caller]
pub fn assert_described(expected: &BTreeMap<PathBuf, String>, actual: &Path) {
    let actual = describe(actual);
    for path in expected.keys().chain(actual.keys()) {
        assert_eq!(expected.get(path), actual.get(path), "{path:?}");
    }
}

#[track_caller]
pub fn assert_same(expected: &Path, actual: &Path) {
    assert_described(&describe(expected), actual);
}

/// The `content` and `content.zst` files of a store with their sizes, largest first.
pub fn contents(store: &Path) -> Vec<(PathBuf, u64)> {
    let mut found: Vec<_> = walk(store)
        .into_iter()
        .filter(|(path, _)| path.ends_with("content") || path.ends_with("content.zst"))
        .map(|(path, meta)| (path, meta.len()))
        .collect();
    found.sort_by_key(|(_, size)| std::cmp::Reverse(*size));
    found
}

/// Whether a store has nothing but its markers.
pub fn is_empty_store(store: &Path) -> bool {
    fs::read_dir(store).unwrap().all(|entry| entry.unwrap().file_name().len() > 2)
}

/// Waits for [`is_empty_store`], and says what is left if it never holds.
#[track_caller]
pub fn wait_until_empty(store: &Path) {
    if std::panic::catch_unwind(|| crate::until("the store is empty", || is_empty_store(store))).is_err() {
        panic!("{:#?}", walk(store).into_iter().map(|(path, _)| path).collect::<Vec<_>>());
    }
}

pub fn disk_usage(root: &Path) -> u64 {
    walk(root).iter().map(|(_, meta)| meta.blocks() * 512).sum()
}

pub fn flip_bit(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}
