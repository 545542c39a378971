//! Reads the blocks of one content, in whichever form it is stored.

use std::{fs::File, io, sync::Arc};

use bytes::Bytes;
use drover_blocks::{
    BLOCK_SIZE, Base, Block, Extent, PlainFile, block_length, block_offsets, block_start, codec,
    framed::{self, Trailer},
};
use drover_proto::{
    Digest, Fault, Hasher, Result,
    v1::{BlockEncoding, Piece},
};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::objects::{Form, OpenObject};
use crate::{
    cache::{Cache, MOST_KEPT_BYTES, Reading},
    direct::DirectReader,
    meter::Progress,
};

enum Layout {
    Plain(PlainFile),
    Framed(Trailer),
    /// A part of a pack. If it is shorter than the content, it is the frames of its blocks.
    Slice {
        start: u64,
        length: usize,
    },
}

/// An open content. It stays readable if its copy is deleted meanwhile. Nothing that it gives has been verified.
pub struct Content {
    open: Arc<Reading>,
    size: u64,
    layout: Layout,
    /// The offset of the block that was last expanded for a part of it, and that block.
    expanded: Option<(u64, Block)>,
    direct: Option<Mutex<DirectReader>>,
}

/// A content that cannot be opened or read is a bad copy, unless it is the process that has run out of something.
pub(super) fn unreadable(error: io::Error) -> Fault {
    match Errno::from_io_error(&error) {
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => error.into(),
        _ if error.kind() == io::ErrorKind::UnexpectedEof => Fault::corrupt("its content is cut short"),
        _ => Fault::corrupt(format!("its content cannot be read: {error}")),
    }
}

fn read_at(file: &File, offset: u64, length: usize) -> Result<Bytes> {
    drover_blocks::read_at(file, offset, length).map_err(unreadable)
}

impl Content {
    /// Its size is what the object says.
    pub(super) fn of_object(OpenObject { file, form }: OpenObject, cache: Cache) -> Result<Self> {
        let stored_bytes = file.metadata().map_err(unreadable)?.len();
        let open = Arc::new(Reading::new(file, cache));
        let (size, layout) = match form {
            Form::Plain => {
                (stored_bytes, Layout::Plain(PlainFile::new(open.file.clone(), stored_bytes).map_err(unreadable)?))
            }
            Form::Framed => {
                let footer_start = stored_bytes.saturating_sub(Trailer::FOOTER_BYTES);
                let footer = read_at(&open.file, footer_start, Trailer::FOOTER_BYTES as usize)?;
                let trailer = Trailer::parse(&footer, stored_bytes)?;
                (trailer.size, Layout::Framed(trailer))
            }
        };
        let passes_cache = form == Form::Plain && cache == Cache::Pass && size > MOST_KEPT_BYTES;
        let direct = if passes_cache { DirectReader::new(&open.file).map(Mutex::new) } else { None };
        Ok(Self { open, size, layout, expanded: None, direct })
    }

    pub(super) fn of_slice(pack: Arc<Reading>, start: u32, length: u32, size: u64) -> Self {
        Self {
            open: pack,
            size,
            layout: Layout::Slice { start: start.into(), length: length as usize },
            expanded: None,
            direct: None,
        }
    }

    pub(super) fn is_packed(&self) -> bool {
        matches!(self.layout, Layout::Slice { .. })
    }

    pub(super) fn is_framed(&self) -> bool {
        matches!(self.layout, Layout::Framed(_))
    }

    /// Whether it is in a pack that ends before it does.
    pub(super) fn is_cut_short(&self) -> Result<bool> {
        let Layout::Slice { start, length } = self.layout else { return Ok(false) };
        Ok(self.open.file.metadata().map_err(unreadable)?.len() < start + length as u64)
    }

    /// The list of its blocks' hashes, if it has that in its own file.
    pub(super) fn hashes_in_trailer(&self) -> Result<Option<Bytes>> {
        let Layout::Framed(trailer) = self.layout else { return Ok(None) };
        let range = trailer.hashes();
        read_at(&self.open.file, range.start, (range.end - range.start) as usize).map(Some)
    }

    fn read_stored(&self, offset: u64, length: usize) -> Result<Bytes> {
        let bytes = read_at(&self.open.file, offset, length)?;
        self.open.note_read(offset..offset + length as u64);
        Ok(bytes)
    }

    /// A packed content as it is stored, for [`Block::split`].
    pub fn joined(&self) -> Result<Bytes> {
        match self.layout {
            Layout::Slice { start, length } => self.read_stored(start, length),
            _ => Err(Fault::corrupt("it is not in a pack")),
        }
    }

    fn place_of(&self, trailer: &Trailer, offset: u64) -> Result<framed::Place> {
        framed::Place::parse(&read_at(&self.open.file, trailer.place_of(offset), framed::Place::BYTES)?)
    }

    /// The block that begins at `offset`, as it is stored. At the content's end that is an empty one.
    pub fn piece_at(&self, offset: u64) -> Result<Piece> {
        let block_bytes = block_length(self.size, offset);
        match &self.layout {
            _ if block_bytes == 0 => Ok(Piece::default()),
            Layout::Plain(_) => Ok(self.block_at(offset)?.into_piece(0)),
            Layout::Framed(trailer) => {
                let place = self.place_of(trailer, offset)?;
                Ok(trailer.piece(offset, self.read_stored(place.offset, place.length as usize)?))
            }
            Layout::Slice { start, length } if *length as u64 == self.size => {
                Ok(Piece { data: self.read_stored(start + offset, block_bytes)?, ..Piece::default() })
            }
            Layout::Slice { .. } => {
                let (data, _) =
                    codec::split_frames(self.joined()?, self.size)?.swap_remove((offset / BLOCK_SIZE) as usize);
                Ok(Piece { data, encoding: BlockEncoding::Zstd.into(), length: block_bytes as u32, ..Piece::default() })
            }
        }
    }

    /// The block that begins at `offset`, expanded.
    pub fn block_at(&self, offset: u64) -> Result<Block> {
        let Layout::Plain(file) = &self.layout else { return Block::from_piece(self.piece_at(offset)?, None) };
        self.read_plain(file, offset, block_length(self.size, offset))
    }

    fn read_plain(&self, file: &PlainFile, offset: u64, length: usize) -> Result<Block> {
        let read_direct = |direct: &Mutex<DirectReader>| direct.lock().read(offset, length).ok();
        let read = || match self.direct.as_ref().and_then(read_direct) {
            Some(bytes) => Ok(bytes),
            None => {
                let bytes = drover_blocks::read_at(&self.open.file, offset, length);
                self.open.note_read(offset..offset + length as u64);
                bytes
            }
        };
        file.range_with(offset, length, read).map_err(unreadable)
    }

    pub fn blocks(&self) -> impl Iterator<Item = Result<Block>> {
        block_offsets(self.size).map(|offset| self.block_at(offset))
    }

    /// Feeds all of it to `hasher`, and returns the result.
    pub(super) fn hash(&self, mut hasher: Hasher, progress: &Progress) -> Result<Digest> {
        for block in self.blocks() {
            hasher.update(block?.plain());
            progress.note_other_work();
        }
        Ok(hasher.finish())
    }

    /// Where the frame of the block at `offset` is, if it fills whole pages together with its padding.
    fn frame_extent(&self, offset: u64) -> Option<Extent> {
        let Layout::Framed(trailer) = &self.layout else { return None };
        let place = self.place_of(trailer, offset).ok()?;
        let padding = framed::padding_after(place.end());
        let is_padded = read_at(&self.open.file, place.end(), padding.len()).ok()? == padding;
        is_padded.then(|| Extent { file: self.open.file.clone(), offset: place.offset, is_frame: true })
    }

    /// What the block that has `offset` has from there on, up to `most` bytes.
    fn part_of_block(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        let start = block_start(offset);
        let block = match self.expanded.take() {
            Some((expanded_start, block)) if expanded_start == start => block,
            _ => self.block_at(start)?,
        };
        let mut part = block.plain().slice((offset - start) as usize..);
        part.truncate(most);
        self.expanded = Some((start, block));
        Ok(part)
    }
}

impl Base for Content {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&mut self, offset: u64, length: usize) -> Result<Block> {
        if let Layout::Plain(file) = &self.layout {
            return self.read_plain(file, offset, length);
        }
        if offset == block_start(offset) && length == block_length(self.size, offset) {
            let mut block = self.block_at(offset)?;
            block.extent = self.frame_extent(offset);
            return Ok(block);
        }
        let first = self.part_of_block(offset, length)?;
        if first.len() == length {
            return Ok(Block::new(first));
        }
        let second = self.part_of_block(offset + first.len() as u64, length - first.len())?;
        Ok(Block::new([first, second].concat().into()))
    }
}
