//! Hashes a large file on several processors, without reading its holes.

use std::io;

use drover_blocks::{BLOCK_SIZE, Base, PlainFile, merge_hashes};
use drover_proto::{Algorithm, Digest, Hasher};

use crate::threads::side_by_side;

/// Gives `None` if the file has shrunk.
pub fn hash_file(file: PlainFile, algorithm: Algorithm) -> io::Result<Option<Digest>> {
    let hashed = if algorithm == Algorithm::Blake3 && file.size() > BLOCK_SIZE {
        // Blocks are begun in order, so the disk is still read nearly in sequence.
        let hash_block = |number: usize| {
            let offset = number as u64 * BLOCK_SIZE;
            file.block_at(offset).map(|block| block.subtree_hash(offset))
        };
        side_by_side(file.size().div_ceil(BLOCK_SIZE) as usize, hash_block).map(|hashes| merge_hashes(&hashes))
    } else {
        let mut hasher = Hasher::new(algorithm);
        hasher.update_from(file.into_reader()).map(|_| hasher.finish())
    };
    match hashed {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Write, sync::Arc};

    use drover_blocks::BLOCK_BYTES;

    use super::*;

    #[test]
    fn a_file_gives_its_digest_at_every_length_and_none_once_it_has_shrunk() {
        let mut content = vec![0; 3 * BLOCK_BYTES + 1];
        let mut file = Arc::new(tempfile::tempfile().unwrap());
        blake3::Hasher::new().finalize_xof().fill(&mut content);
        file.write_all(&content).unwrap();
        for algorithm in [Algorithm::Blake3, Algorithm::Sha256] {
            let hash = |size: usize| hash_file(PlainFile::new(file.clone(), size as u64).unwrap(), algorithm).unwrap();
            for size in (1..=3).flat_map(|blocks| [-1, 0, 1].map(|more| (blocks * BLOCK_BYTES).strict_add_signed(more)))
            {
                assert_eq!(hash(size), Some(Digest::of(algorithm, &content[..size])), "{size}");
            }
            assert_eq!(hash(content.len() + 1), None);
        }
    }
}
