//! Seeded contents of every kind go through the codec, the hashes and the deltas.

use std::{io::Write, os::unix::fs::MetadataExt, sync::Arc};

use bytes::Bytes;
use drover_proto::{
    Algorithm, Code, Digest, Result,
    v1::{BaseRun, BlockEncoding, Piece},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn text(seed: u64, length: usize) -> Vec<u8> {
    let mut lines = Vec::new();
    while lines.len() < length {
        writeln!(lines, "#define REGISTER_{seed}_{} 0x{:08x}", lines.len(), lines.len() * 7).unwrap();
    }
    lines.truncate(length);
    lines
}

/// Stretches of noise, text and zeros.
fn mixture(rng: &mut StdRng, length: usize) -> Vec<u8> {
    let mut content = Vec::new();
    while content.len() < length {
        let stretch = rng.random_range(1..2_500_000).min(length - content.len());
        content.extend(match rng.random_range(0..3) {
            0 => noise(rng.random(), stretch),
            1 => text(rng.random_range(0..1000), stretch),
            _ => vec![0; stretch],
        });
    }
    content
}

struct InMemory(Bytes);

impl Base for InMemory {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read(&mut self, offset: u64, length: usize) -> Result<Block> {
        Ok(Block::new(self.0.slice(offset as usize..offset as usize + length)))
    }
}

fn encode(content: &[u8], compression: Compression, base: Option<&[u8]>) -> Vec<Piece> {
    let signature = base.map(|base| signature_of(&mut InMemory(base.to_vec().into()), || ()).unwrap());
    let mut encoder = Encoder::new(0, compression, signature.as_ref());
    let mut pieces: Vec<_> = Block::all_of(&content.to_vec().into()).flat_map(|block| encoder.add(block)).collect();
    pieces.extend(encoder.finish());
    pieces
}

fn decode(pieces: Vec<Piece>, base: &[u8]) -> Result<Vec<u8>> {
    let mut base = InMemory(base.to_vec().into());
    let mut content = Vec::new();
    for piece in pieces {
        assert!(content.len().is_multiple_of(BLOCK_BYTES));
        content.extend_from_slice(Block::from_piece(piece, Some(&mut base))?.plain());
    }
    Ok(content)
}

fn sent(pieces: &[Piece]) -> usize {
    pieces.iter().map(|piece| piece.data.len()).sum()
}

fn hashes_of(content: &Bytes, algorithm: Algorithm) -> BlockHashes {
    let mut hasher = BlockHasher::new(algorithm);
    for (offset, block) in block_offsets(content.len() as u64).zip(Block::all_of(content)) {
        hasher.add(&if offset % (2 * BLOCK_SIZE) == 0 { block.hashed_at(offset) } else { block }).unwrap();
    }
    hasher.finish()
}

#[test]
fn blocks_give_the_digest_of_the_whole_and_each_can_be_checked_alone() {
    let all = Bytes::from(noise(1, 5 * BLOCK_BYTES + 1));
    let sizes = (1..=5).flat_map(|blocks| [blocks * BLOCK_BYTES - 1, blocks * BLOCK_BYTES, blocks * BLOCK_BYTES + 1]);
    for size in sizes.chain([0, 1]) {
        for algorithm in [Algorithm::Blake3, Algorithm::Sha256] {
            let content = all.slice(..size);
            let made = hashes_of(&content, algorithm);
            assert_eq!(made.digest(), Digest::of(algorithm, &content));
            let hashes = BlockHashes::unseal(made.digest(), size as u64, &made.seal()).unwrap();
            for (offset, block) in block_offsets(size as u64).zip(Block::all_of(&content)) {
                assert!(hashes.check(offset, block.clone()).is_ok());
                assert!(hashes.check(offset + BLOCK_SIZE, block.clone()).is_err());
                assert!(size == 0 || hashes.check(offset, Block::new(noise(2, block.length()).into())).is_err());
            }
        }
    }
}

#[test]
fn a_damaged_list_of_hashes_is_refused() {
    let content = Bytes::from(noise(1, 3 * BLOCK_BYTES));
    let size = content.len() as u64;
    for algorithm in [Algorithm::Blake3, Algorithm::Sha256] {
        let hashes = hashes_of(&content, algorithm);
        let sealed = hashes.seal();
        for at in 0..sealed.len() {
            let mut flipped = sealed.clone();
            flipped[at] ^= 1;
            assert_eq!(BlockHashes::unseal(hashes.digest(), size, &flipped), None);
            assert_eq!(BlockHashes::unseal(hashes.digest(), size, &sealed[..at]), None);
        }
    }
    let other = hashes_of(&noise(2, content.len()).into(), Algorithm::Blake3);
    assert!(BlockHashes::parse(Digest::of(Algorithm::Blake3, &content), size, other.list()).is_err());
}

#[test]
fn any_content_comes_back_from_its_pieces_and_from_its_joined_frames() {
    let mut rng = StdRng::seed_from_u64(1);
    for length in [0, 1, 63, 4096, 200_000, BLOCK_BYTES, BLOCK_BYTES + 1, 3_500_000, 4_000_000] {
        let content = mixture(&mut rng, length);
        for compression in [Compression::Off, Compression::IfShorter, Compression::Always] {
            assert!(decode(encode(&content, compression, None), b"").unwrap() == content);
            let blocks: Vec<_> = Block::all_of(&content.clone().into()).map(|b| b.compressed(compression)).collect();
            let joined = Block::join(&blocks);
            assert!(joined.len() <= length);
            let split = Block::split(joined, length as u64).unwrap();
            assert!(split.iter().map(Block::plain).eq(blocks.iter().map(Block::plain)));
        }
    }
}

#[test]
fn text_is_compressed_and_noise_is_left_alone_and_zeros_are_not_sent() {
    let length = 3 * BLOCK_BYTES;
    let text_after_noise = [noise(1, BLOCK_BYTES), text(1, length)].concat();
    assert_eq!(Compression::for_content(&noise(1, length)), Compression::Off);
    assert_eq!(Compression::for_content(&text_after_noise), Compression::Always);
    assert!(sent(&encode(&text(1, length), Compression::Always, None)) < length / 4);
    assert!(encode(&noise(1, length), Compression::IfShorter, None).iter().all(|piece| piece.encoding == 0));
    assert_eq!(sent(&encode(&vec![0; length], Compression::Off, None)), 0);
}

#[test]
fn a_corrupt_or_truncated_frame_never_gives_more_or_fewer_bytes() {
    let content = text(1, 3000);
    let frame = codec::compress(&content).unwrap();
    for at in 0..frame.len() {
        assert_eq!(codec::expand(&frame[..at], content.len()).unwrap_err().code, Code::DataLoss);
        let mut flipped = frame.to_vec();
        flipped[at] ^= 0x55;
        match codec::expand(&flipped, content.len()) {
            Ok(plain) => assert_eq!(plain.len(), content.len()),
            Err(fault) => assert_eq!(fault.code, Code::DataLoss),
        }
    }
    assert!(codec::expand(&[&frame[..], &frame[..]].concat(), content.len()).is_err());
}

#[test]
fn a_bomb_is_refused_whatever_length_it_states() {
    // Each four bytes after the header stand for 128 KiB of one value.
    let bomb = |header: &[u8]| {
        let mut frame = [&[0x28, 0xb5, 0x2f, 0xfd], header].concat();
        frame.extend([0x02, 0x00, 0x10, 7].repeat(2000));
        frame.extend([0x03, 0x00, 0x10, 7]);
        frame
    };
    let states_nothing = bomb(&[0x00, 0x58]);
    let states_one_block = bomb(&[0xa0, 0x00, 0x00, 0x10, 0x00]);
    let states_it_all = bomb(&[&[0xa0][..], &(2001u32 << 17).to_le_bytes()].concat());
    assert_eq!(codec::first_frame(&states_it_all).unwrap().plain, 2001 << 17);
    for frame in [states_nothing, states_one_block, states_it_all] {
        for length in [BLOCK_BYTES as u32, 2001 << 17] {
            let piece =
                Piece { data: frame.clone().into(), length, encoding: BlockEncoding::Zstd.into(), ..Piece::default() };
            assert_eq!(Block::from_piece(piece, None).err().unwrap().code, Code::DataLoss);
        }
    }
}

#[test]
fn a_few_edits_anywhere_send_little_and_rebuild_the_content() {
    for seed in 0..24 {
        let mut rng = StdRng::seed_from_u64(seed);
        let length = rng.random_range(100_000..5_000_000);
        let base = mixture(&mut rng, length);
        let mut content = base.clone();
        let edits = rng.random_range(0..4);
        for _ in 0..edits {
            let start = rng.random_range(0..=content.len());
            let end = (start + rng.random_range(0..3) * rng.random_range(0..4096)).min(content.len());
            content.splice(start..end, noise(rng.random(), rng.random_range(0..4096)));
        }
        let pieces = encode(&content, Compression::IfShorter, Some(&base));
        assert!(sent(&pieces) <= edits * 24_000 + 8192, "seed {seed}: {} bytes for {edits} edits", sent(&pieces));
        assert!(decode(pieces, &base).unwrap() == content, "seed {seed}");
    }
}

#[test]
fn a_base_is_found_again_after_a_long_insertion() {
    let base = noise(1, 2_000_000);
    let content = [&base[..500_000], &noise(2, 1_000_001), &base[500_000..]].concat();
    let pieces = encode(&content, Compression::Off, Some(&base));
    assert!(sent(&pieces) < 1_050_000);
    assert!(decode(pieces, &base).unwrap() == content);
    assert_eq!(sent(&encode(&base, Compression::Off, Some(&base))), 0);
}

#[test]
fn runs_that_do_not_fit_their_block_or_their_base_are_refused() {
    let run = |offset, length, base_offset| BaseRun { offset, length, base_offset };
    for (length, data, runs) in [
        (10, "", vec![run(0, 10, 91)]),
        (10, "", vec![run(0, 10, u64::MAX)]),
        (10, "", vec![run(0, 11, 0)]),
        (10, "", vec![run(1, 10, 0)]),
        (10, "abc", vec![run(0, 10, 0)]),
        (10, "ab", vec![run(2, 4, 0), run(0, 4, 0)]),
        (u32::MAX, "", vec![run(0, u32::MAX, 0)]),
    ] {
        let piece = Piece { length, data: data.into(), from_base: runs, ..Piece::default() };
        assert_eq!(decode(vec![piece.clone()], &[1; 100]).unwrap_err().code, Code::DataLoss);
        assert!(Block::from_piece(piece, None).is_err());
    }
}

#[test]
fn pieces_of_any_length_become_whole_blocks() {
    let mut rng = StdRng::seed_from_u64(1);
    for length in [0, 5, BLOCK_BYTES, 2 * BLOCK_BYTES + 7] {
        let content = Bytes::from(noise(1, length));
        let mut reblocker = Reblocker::default();
        reblocker.expect(3, length as u64);
        let mut rest = content.clone();
        let mut blocks = Vec::new();
        while !rest.is_empty() || blocks.is_empty() {
            let data = rest.split_to(rng.random_range(0..1_500_000).min(rest.len()));
            blocks.extend(reblocker.take(vec![Piece { index: 3, data, ..Piece::default() }]).unwrap());
        }
        assert!(blocks.into_iter().map(|piece| piece.data).eq(Block::all_of(&content).map(|b| b.plain().clone())));
    }
}

#[test]
fn zeros_are_written_as_holes_and_a_file_that_has_shrunk_is_not_read_as_one() {
    let content = Bytes::from([noise(1, 5000), vec![0; 3 * BLOCK_BYTES], noise(2, 10), vec![0; 70_000]].concat());
    let size = content.len() as u64;
    let file = Arc::new(tempfile::tempfile().unwrap());
    for (offset, block) in block_offsets(size).zip(Block::all_of(&content)) {
        write_block(&file, offset, &block).unwrap();
    }
    assert!(read_at(&file, 0, content.len()).unwrap() == content);
    assert!(file.metadata().unwrap().blocks() * 512 < 100_000);
    let plain = PlainFile::new(file.clone(), size).unwrap();
    assert!(plain.block_at(BLOCK_SIZE).unwrap().is_hole());
    file.set_len(BLOCK_SIZE + 1).unwrap();
    assert!(plain.block_at(BLOCK_SIZE).is_err());
}
