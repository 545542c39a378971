//! All metadata as one file: a line that names the format, the records, and a BLAKE3 digest of both.

use bytes::{Bytes, BytesMut};
use drover_catalog::{Loader, Logged, ids::CommitNumber};
use drover_proto::{Algorithm, Digest, Fault, Hasher, Result, limits::FRAME_BYTES};
use prost::Message;

use super::{
    Change, damaged,
    layout::{FORMAT, check_format},
};

const MAGIC: &str = "drover metadata format ";
/// From format 2 on, the first record has the number of the last commit.
const COMMIT_KEY: &[u8] = b"commit";

/// Given the key and the value of a record, it gives another value or `None`.
pub type Edit = fn(&[u8], &[u8]) -> Result<Option<Bytes>>;

/// Writes an export in pieces that each fit a message.
pub struct Encoder<F> {
    buffer: BytesMut,
    hasher: Hasher,
    send: F,
}

impl<F: FnMut(Bytes) -> Result<()>> Encoder<F> {
    pub fn new(format: u32, send: F) -> Self {
        Self { buffer: format!("{MAGIC}{format}\n").as_bytes().into(), hasher: Hasher::new(Algorithm::Blake3), send }
    }

    pub fn add(&mut self, key: Bytes, value: Bytes) -> Result<()> {
        self.buffer.extend_from_slice(&Change::put(key, value).encode_length_delimited_to_vec());
        while self.buffer.len() >= FRAME_BYTES {
            let piece = self.buffer.split_to(FRAME_BYTES).freeze();
            self.hasher.update(&piece);
            (self.send)(piece)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.hasher.update(&self.buffer);
        self.buffer.extend_from_slice(self.hasher.finish().as_bytes());
        (self.send)(self.buffer.freeze())
    }
}

/// Gives `send` an export of the state, a piece at a time.
pub fn write<S: Logged>(state: &mut S, send: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
    write_edited(state, |_, _| Ok(None), send)
}

/// The same, with another value for each record for which `edit` gives one.
pub fn write_edited<S: Logged>(state: &mut S, edit: Edit, send: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
    let mut encoder = Encoder::new(FORMAT, send);
    encoder.add(COMMIT_KEY.into(), state.catalog().last_commit().encode_to_vec().into())?;
    drover_catalog::export(state, |key, value| {
        let edited = edit(&key, &value)?;
        encoder.add(key, edited.unwrap_or(value))
    })?;
    encoder.finish()
}

/// An export whose digest has been checked.
pub struct Export {
    pub format: u32,
    pub records: Vec<(Bytes, Bytes)>,
}

impl Export {
    pub fn decode(mut file: Bytes) -> Result<Self> {
        let line = file.iter().take(64).position(|&byte| byte == b'\n').unwrap_or(0);
        let format = str::from_utf8(&file[..line]).ok().and_then(|line| line.strip_prefix(MAGIC)?.parse().ok());
        let format = format.ok_or_else(|| Fault::invalid("it is not a Drover metadata export"))?;
        check_format(format)?;
        let digest = file.split_off(file.len().saturating_sub(Digest::BYTES));
        if file.len() <= line || !Digest::parse(&digest).is_ok_and(|digest| digest.matches(&file)) {
            return Err(Fault::corrupt("the export is cut short or damaged"));
        }
        let mut rest = file.slice(line + 1..);
        let mut records = Vec::new();
        while !rest.is_empty() {
            let Change { key, value } = Change::decode_length_delimited(&mut rest)?;
            records.push((key, value.unwrap_or_default()));
        }
        Ok(Self { format, records })
    }

    /// Fills an empty state from an export of today's format, and checks every entry.
    pub fn load<S: Logged>(self, empty: S) -> Result<S> {
        let mut records = self.records.into_iter();
        let Some((_, commit)) = records.next().filter(|(key, _)| key == COMMIT_KEY) else {
            return Err(Fault::corrupt("the export does not begin with the number of its commit"));
        };
        let mut loader = Loader::new(empty, CommitNumber::decode(commit)?);
        for (key, value) in records {
            loader.add(&key, value).map_err(damaged)?;
        }
        let mut state = loader.finish().map_err(damaged)?;
        state.catalog().verify().map_err(damaged)?;
        Ok(state)
    }
}
