//! Where an S3 location keeps each copy: `<prefix>/<scope>/<path>@<location>-<copy>`.
//!
//! The key shows the file's name, so that people can read a bucket without Drover. The copy's id makes it unique, so
//! a late delete cannot hit a newer copy. The location's tag lets locations and clusters share a prefix.

use std::fmt::Write;

use drover_proto::bucket::BucketUrl;
use drover_values::Name;

/// S3 allows 1,024 bytes in a key, and servers that keep objects as files allow 255 between slashes.
const SHOWN_BYTES: usize = 700;
const PART_BYTES: usize = 200;

fn tag(guid: &[u8]) -> String {
    hex::encode(guid.get(..4).unwrap_or(guid))
}

/// `%`, control characters and bytes that are not UTF-8 are written `%XX`. A very long name is cut short.
pub fn key(url: &BucketUrl, guid: &[u8], name: &Name, copy: u64) -> String {
    let mut shown = name.scope().to_owned();
    for part in name.path().split(|byte| *byte == b'/') {
        if shown.len() + 16 > SHOWN_BYTES {
            break;
        }
        shown.push('/');
        let end = (shown.len() + PART_BYTES).min(SHOWN_BYTES);
        for chunk in part.utf8_chunks() {
            for c in chunk.valid().chars() {
                if shown.len() >= end {
                    break;
                }
                match c {
                    '%' | '\u{fffe}' | '\u{ffff}' | '\0'..='\x1f' | '\x7f'..='\u{9f}' => {
                        escape(c.encode_utf8(&mut [0; 4]).as_bytes(), &mut shown);
                    }
                    _ => shown.push(c),
                }
            }
            if shown.len() < end {
                escape(chunk.invalid(), &mut shown);
            }
        }
    }
    format!("{}{shown}@{}-{copy:x}", url.prefix, tag(guid))
}

/// The copy that a key belongs to, if it is one of this location's.
pub fn copy_of(guid: &[u8], key: &str) -> Option<u64> {
    let (owner, copy) = key.rsplit_once('@')?.1.split_once('-')?;
    if owner != tag(guid) {
        return None;
    }
    u64::from_str_radix(copy, 16).ok()
}

fn escape(bytes: &[u8], out: &mut String) {
    for byte in bytes {
        let _ = write!(out, "%{byte:02X}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_shows_the_name_and_gives_back_its_copy() {
        let url: BucketUrl = "s3://b/top/".parse().unwrap();
        let key = key(&url, &[1; 16], &Name::parse(b"s:a b/50%\n\xff.txt").unwrap(), 255);
        assert_eq!(key, "top/s/a b/50%25%0A%FF.txt@01010101-ff");
        assert_eq!(copy_of(&[1; 16], &key), Some(255));
        assert_eq!(copy_of(&[2; 16], &key), None);
    }

    #[test]
    fn the_longest_names_fit_a_key() {
        let url: BucketUrl = format!("s3://b/{}", "p".repeat(240)).parse().unwrap();
        for part in [&[0xff; 255][..], b"x", "é".repeat(127).as_bytes()] {
            let name = [b"s:", &*[part, b"/"].concat().repeat(4000 / (part.len() + 1)), b"f"].concat();
            let key = key(&url, &[1; 16], &Name::parse(&name).unwrap(), u64::MAX);
            assert!(key.len() <= 1024 && key.split('/').all(|part| (1..=255).contains(&part.len())), "{key}");
        }
    }
}
