//! Cuts content into chunks and names it by them. The cut points and the hash are part of the stored format.

use std::io;

use fastcdc::v2020::FastCDC;
use serde::{Deserialize, Serialize};

use crate::{ChunkHash, ContentHash, Source};

const MIN_CHUNK_BYTES: usize = 64 << 10;
const AVERAGE_CHUNK_BYTES: usize = 256 << 10;
/// No chunk is longer.
pub const MAX_CHUNK_BYTES: usize = 1 << 20;

/// Several chunks long, so that the uncut tail is seldom moved.
const WINDOW_BYTES: usize = 4 * MAX_CHUNK_BYTES;

/// Keeps a chunk list from having the name of a file that holds the same bytes.
const LIST_CONTEXT: &str = "UbiData content chunk list v1";

/// A run of content, by name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Chunk {
    pub hash: ChunkHash,
    pub len: u32,
}

impl Chunk {
    /// Names `bytes`, which are at most [`MAX_CHUNK_BYTES`] long.
    pub fn of(bytes: &[u8]) -> Self {
        Self { hash: ChunkHash::of(bytes), len: u32::try_from(bytes.len()).unwrap_or(u32::MAX) }
    }
}

/// The chunks of one content, in order. Empty content has none.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    chunks: Vec<Chunk>,
    size: u64,
}

impl Manifest {
    /// Reads `source` once, holding at most 4 MiB of it.
    pub fn of(source: &dyn Source) -> io::Result<Self> {
        let mut unread = source.size();
        let mut window = Vec::new();
        let mut chunks = Vec::new();
        while unread > 0 {
            let kept = window.len();
            let more = unread.min((WINDOW_BYTES - kept) as u64);
            window.resize(kept + more as usize, 0);
            source.read_at(source.size() - unread, &mut window[kept..])?;
            unread -= more;

            // A cut is final only if the longest chunk was in view, or the end of the content was.
            let in_view = if unread == 0 { 1 } else { MAX_CHUNK_BYTES };
            let cutter = FastCDC::new(&window, MIN_CHUNK_BYTES, AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES);
            let mut start = 0;
            while window.len() - start >= in_view {
                let (_, end) = cutter.cut(start, window.len() - start);
                chunks.push(Chunk::of(&window[start..end]));
                start = end;
            }
            window.drain(..start);

            let cut = source.size() - unread - window.len() as u64;
            let zeros = if unread > WINDOW_BYTES as u64 { source.known_zeros(cut) } else { 0 };
            if zeros > WINDOW_BYTES as u64 {
                window = vec![0; MAX_CHUNK_BYTES];
                let cutter = FastCDC::new(&window, MIN_CHUNK_BYTES, AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES);
                let chunk = Chunk::of(&window[..cutter.cut(0, MAX_CHUNK_BYTES).1]);
                // Each of these has nothing but zeros in view, so is cut alike.
                let count = (zeros - MAX_CHUNK_BYTES as u64) / u64::from(chunk.len);
                chunks.extend(std::iter::repeat_n(chunk, count as usize));
                unread = source.size() - cut - count * u64::from(chunk.len);
                window.clear();
            }
        }
        Ok(Self::from_chunks(chunks))
    }

    pub fn from_chunks(chunks: Vec<Chunk>) -> Self {
        let size = chunks.iter().map(|chunk| u64::from(chunk.len)).sum();
        Self { chunks, size }
    }

    pub fn chunks(&self) -> &[Chunk] {
        &self.chunks
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Each chunk with its offset in the content.
    pub fn spans(&self) -> impl Iterator<Item = (u64, Chunk)> + '_ {
        self.chunks.iter().scan(0, |next, &chunk| {
            let offset = *next;
            *next += u64::from(chunk.len);
            Some((offset, chunk))
        })
    }

    /// The plain BLAKE3 of content with at most one chunk, else a hash of the chunk list.
    /// So checking an edit to a huge file takes only the chunks that changed.
    pub fn hash(&self) -> ContentHash {
        match self.chunks.as_slice() {
            [] => ContentHash::from_bytes(*ChunkHash::of(&[]).as_bytes()),
            [only] => ContentHash::from_bytes(*only.hash.as_bytes()),
            chunks => {
                let mut hasher = blake3::Hasher::new_derive_key(LIST_CONTEXT);
                for chunk in chunks {
                    hasher.update(chunk.hash.as_bytes()).update(&chunk.len.to_le_bytes());
                }
                ContentHash::from_bytes(hasher.finalize().into())
            }
        }
    }
}
