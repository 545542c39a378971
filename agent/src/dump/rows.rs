//! The rows of a name, and which rows are sampled.

use drover_proto::v1::DumpEntry;
use prost::Message;

/// A key is a name, a NUL, one of these, and a suffix. No name has a NUL, so keys order as their names do.
pub const RECORD: u8 = 0;
pub const PARENT: u8 = 1;
pub const RULE: u8 = 2;
pub const CHUNK: u8 = 3;

/// Every chunk of a file but its last is this long.
pub const CHUNK_BYTES: usize = 100_000;
pub const SAMPLE_FACTOR: u32 = 250;
pub const SAMPLE_OVERHEAD: u32 = 100;

pub fn key(name: &[u8], kind: u8, suffix: &[u8]) -> Vec<u8> {
    [name, &[0, kind], suffix].concat()
}

pub struct KeyParts<'a> {
    pub name: &'a [u8],
    pub kind: u8,
    pub suffix: &'a [u8],
}

pub fn split(key: &[u8]) -> Option<KeyParts<'_>> {
    let nul = key.iter().position(|byte| *byte == 0)?;
    let (&kind, suffix) = key[nul + 1..].split_first()?;
    Some(KeyParts { name: &key[..nul], kind, suffix })
}

/// The keys and values of the rows of an entry that come before its content, in order.
pub fn head(entry: &DumpEntry) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let record = DumpEntry { record: entry.record.clone(), ..DumpEntry::default() };
    let parents = entry.parents.iter().map(|parent| (key(&entry.name, PARENT, parent), Vec::new()));
    let rules = (0u32..).zip(&entry.rules);
    let rules = rules.map(|(nth, rule)| (key(&entry.name, RULE, &nth.to_be_bytes()), rule.encode_to_vec()));
    [(key(&entry.name, RECORD, b""), record.encode_to_vec())].into_iter().chain(parents).chain(rules)
}

/// The row's value in the sample table, if it is sampled.
pub fn sample(key: &[u8], value_bytes: usize) -> Option<[u8; 8]> {
    let size = (key.len() + value_bytes) as f64;
    let chance = (size / (key.len() as f64 + f64::from(SAMPLE_OVERHEAD)) / f64::from(SAMPLE_FACTOR)).min(1.0);
    (f64::from(lookup3(key)) / 2f64.powi(32) < chance).then(|| ((size / chance) as i64).to_le_bytes())
}

/// The first result of Jenkins' `hashlittle2`, with both seeds 0.
fn lookup3(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(key.len() as u32); 3];
    for (nth, block) in key.chunks(12).enumerate() {
        for (word, bytes) in state.iter_mut().zip(block.chunks(4)) {
            *word = word.wrapping_add(bytes.iter().rev().fold(0, |sum, byte| sum << 8 | u32::from(*byte)));
        }
        let is_last = (nth + 1) * 12 >= key.len();
        if is_last { final_mix(&mut state) } else { mix(&mut state) }
    }
    state[2]
}

fn mix(state: &mut [u32; 3]) {
    for (step, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [x, y, z] = [0, 1, 2].map(|offset| (step + offset) % 3);
        state[x] = state[x].wrapping_sub(state[z]) ^ state[z].rotate_left(rotation);
        state[z] = state[z].wrapping_add(state[y]);
    }
}

fn final_mix(state: &mut [u32; 3]) {
    for (step, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let [y, z] = [1, 2].map(|offset| (step + offset) % 3);
        state[z] = (state[z] ^ state[y]).wrapping_sub(state[y].rotate_left(rotation));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lookup3_gives_its_published_values() {
        assert_eq!(super::lookup3(b""), 0xdead_beef);
        assert_eq!(super::lookup3(b"Four score and seven years ago"), 0x1777_0551);
    }
}
