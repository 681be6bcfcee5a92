//! Reads one volume's content for one request, checks each chunk against its hash, and counts the work.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use ubidata_delta::{Chunk, ContentHash, Manifest, Source};

use super::packs::{NewPack, Packs, unpack};
use crate::error::{Error, Result};
use crate::metadata::{Transaction, Volume};

/// Neighbouring deltas read overlapping ranges of their base.
const RECENT_CHUNKS: usize = 16;

pub(super) struct Reader<'a> {
    tx: &'a Transaction<'a>,
    packs: &'a Packs,
    volume: Volume,
    recent: RefCell<VecDeque<(Chunk, Rc<Vec<u8>>)>>,
    read_bytes: Cell<usize>,
}

impl<'a> Reader<'a> {
    pub fn new(tx: &'a Transaction<'a>, packs: &'a Packs, volume: Volume) -> Self {
        Self { tx, packs, volume, recent: RefCell::default(), read_bytes: Cell::new(0) }
    }

    /// Chunks and chunk lists so far.
    pub fn read_bytes(&self) -> usize {
        self.read_bytes.get()
    }

    fn count(&self, bytes: usize) {
        self.read_bytes.set(self.read_bytes().saturating_add(bytes));
    }

    pub fn holds(&self, chunk: Chunk) -> Result<bool> {
        Ok(self.tx.chunk(self.volume, chunk.hash)? == Some(chunk))
    }

    pub fn layout(&self, hash: ContentHash) -> Result<Option<Layout>> {
        Ok(self.tx.manifest(self.volume, hash)?.map(|manifest| self.lay_out(manifest)))
    }

    pub fn lay_out(&self, manifest: Manifest) -> Layout {
        self.count(size_of_val(manifest.chunks()));
        let bounds = manifest.spans().map(|(offset, _)| offset).chain([manifest.size()]).collect();
        Layout { manifest, bounds }
    }

    /// `None` if the chunk is missing or damaged.
    pub fn chunk(&self, chunk: Chunk) -> Result<Option<Vec<u8>>> {
        self.count(chunk.len as usize);
        let Some((pack, extent)) = self.tx.locate(self.volume, chunk.hash)? else { return Ok(None) };
        let bytes = self.packs.frame(pack, &extent)?.and_then(|frame| unpack(&frame, chunk));
        if bytes.is_none() {
            tracing::error!(volume = %self.volume.id, chunk = %chunk.hash, "a stored chunk is lost or damaged");
        }
        Ok(bytes)
    }

    /// A content as the base of deltas. Its chunks may also be in `unstored`.
    pub fn base<'b>(&'b self, layout: &'b Layout, unstored: Option<&'b NewPack>) -> Base<'b> {
        Base { reader: self, layout, unstored }
    }
}

/// A manifest, searchable by offset.
pub(super) struct Layout {
    pub manifest: Manifest,
    /// Where each chunk starts, and then where the last ends.
    bounds: Vec<u64>,
}

impl Layout {
    /// The numbers of the chunks that overlap a range.
    fn overlapping(&self, offset: u64, len: u64) -> Range<usize> {
        let first = self.bounds[1..].partition_point(|&end| end <= offset);
        let end = offset.saturating_add(len).min(self.manifest.size());
        if end <= offset { first..first } else { first..self.bounds.partition_point(|&start| start < end) }
    }

    /// A range, widened to whole chunks and cut to the content.
    pub fn widened(&self, offset: u64, len: u64) -> Range<u64> {
        let numbers = self.overlapping(offset, len);
        self.bounds[numbers.start]..self.bounds[numbers.end]
    }

    /// `None` unless the range is exactly a run of chunks.
    pub fn whole_chunks(&self, offset: u64, len: u64) -> Option<&[Chunk]> {
        let exact = self.widened(offset, len) == (offset..offset.checked_add(len)?);
        exact.then(|| &self.manifest.chunks()[self.overlapping(offset, len)])
    }
}

pub(super) struct Base<'a> {
    reader: &'a Reader<'a>,
    layout: &'a Layout,
    unstored: Option<&'a NewPack>,
}

impl Base<'_> {
    fn chunk(&self, chunk: Chunk) -> io::Result<Rc<Vec<u8>>> {
        let mut recent = self.reader.recent.borrow_mut();
        if let Some((_, bytes)) = recent.iter().find(|(held, _)| *held == chunk) {
            return Ok(Rc::clone(bytes));
        }
        let bytes = match self.unstored.and_then(|pack| pack.frame(chunk.hash)) {
            Some(frame) => {
                self.reader.count(chunk.len as usize);
                unpack(frame, chunk)
            }
            None => self.reader.chunk(chunk).map_err(io::Error::other)?,
        };
        let bytes = Rc::new(bytes.ok_or(io::ErrorKind::NotFound)?);
        recent.truncate(RECENT_CHUNKS - 1);
        recent.push_front((chunk, Rc::clone(&bytes)));
        Ok(bytes)
    }
}

impl Source for Base<'_> {
    fn size(&self) -> u64 {
        self.layout.manifest.size()
    }

    fn read_at(&self, offset: u64, mut into: &mut [u8]) -> io::Result<()> {
        self.reader.count(into.len());
        for number in self.layout.overlapping(offset, into.len() as u64) {
            let bytes = self.chunk(self.layout.manifest.chunks()[number])?;
            let skipped = offset.saturating_sub(self.layout.bounds[number]) as usize;
            // Takes as much as still fits, and moves `into` on.
            let _copied = io::Write::write(&mut into, &bytes[skipped..])?;
        }
        if into.is_empty() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}

/// The store's own failure behind an error from a base, as against a chunk that is missing or damaged.
pub(super) fn store_failure(error: io::Error) -> Option<Error> {
    error.downcast().ok()
}
