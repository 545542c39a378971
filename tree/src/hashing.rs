//! Hashes a large file on several processors. BLAKE3 is a tree, so its parts can be hashed apart.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
};

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use drover_proto::{Algorithm, Digest, Hasher};

use crate::threads::side_by_side;

/// A power of two. Parts are taken in order, so that the disk is still read nearly in sequence.
const PART_BYTES: u64 = 16 << 20;

pub struct Hashed {
    pub digest: Digest,
    /// If this is less than the size that was asked for, the file has shrunk and the digest means nothing.
    pub length: u64,
}

/// Hashes the first `size` bytes.
pub fn hash_file(file: &File, size: u64, algorithm: Algorithm) -> io::Result<Hashed> {
    if algorithm == Algorithm::Blake3 && size > PART_BYTES {
        return match hash_in_parts(file, size, PART_BYTES) {
            Ok(digest) => Ok(Hashed { digest, length: size }),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Ok(Hashed { digest: Digest::default(), length: 0 })
            }
            Err(error) => Err(error),
        };
    }
    let mut hasher = Hasher::new(algorithm);
    let length = hasher.update_from(file.take(size))?;
    Ok(Hashed { digest: hasher.finish(), length })
}

/// There must be more than one part.
fn hash_in_parts(file: &File, size: u64, part_bytes: u64) -> io::Result<Digest> {
    let parts = side_by_side(size.div_ceil(part_bytes) as usize, |nth| {
        let start = nth as u64 * part_bytes;
        let end = size.min(start + part_bytes);
        let mut buffer = vec![0; 256 << 10];
        let mut hasher = blake3::Hasher::new();
        hasher.set_input_offset(start);
        for offset in (start..end).step_by(buffer.len()) {
            let length = buffer.len().min((end - offset) as usize);
            file.read_exact_at(&mut buffer[..length], offset)?;
            hasher.update(&buffer[..length]);
        }
        io::Result::Ok(hasher.finalize_non_root())
    })?;
    let [left, right] = halves(&parts);
    Ok(Digest::new(Algorithm::Blake3, hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into()))
}

/// The left half of a subtree is the largest power of two that leaves something for the right.
fn halves(parts: &[ChainingValue]) -> [ChainingValue; 2] {
    let (left, right) = parts.split_at(parts.len().next_power_of_two() / 2);
    [left, right].map(|half| match half {
        [value] => *value,
        _ => {
            let [left, right] = halves(half);
            hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn parts_give_the_digest_of_the_whole_at_every_length() {
        let mut content = vec![0; 20 * 2048 + 1];
        let mut file = tempfile::tempfile().unwrap();
        blake3::Hasher::new().finalize_xof().fill(&mut content);
        file.write_all(&content).unwrap();
        for size in (3..=40).flat_map(|kibibytes| [-1, 0, 1].map(|more| (kibibytes * 1024 + more) as usize)) {
            let digest = hash_in_parts(&file, size as u64, 2048).unwrap();
            assert!(digest.matches(&content[..size]), "{size}");
        }
    }

    #[test]
    fn a_file_that_has_shrunk_gives_less_than_its_size() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(PART_BYTES + 5).unwrap();
        for algorithm in [Algorithm::Blake3, Algorithm::Sha256] {
            assert!(hash_file(&file, PART_BYTES + 6, algorithm).unwrap().length < PART_BYTES + 6);
        }
    }
}
