//! Packs as objects. A pack is zstd frames end to end, one for each chunk, and never changes once written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use ubidata_delta::{Chunk, ChunkHash, MAX_CHUNK_BYTES};
use zstd::bulk::Compressor;

use crate::error::{Error, Result};
use crate::metadata::{Extent, PackName};

const ZSTD_LEVEL: i32 = 3;
/// Enough to write the largest pack to a slow disk.
const STORE_WAIT: Duration = Duration::from_secs(120);

/// The object store must have made an object durable by the time that `put` returns.
pub(crate) struct Packs(pub Arc<dyn ObjectStore>);

impl Packs {
    pub(super) fn put(&self, name: PackName, pack: Vec<u8>) -> Result<()> {
        wait_for(self.0.put(&path(name), pack.into()))?.map(drop).map_err(failed)
    }

    /// `None` if the pack is gone or too short.
    pub(super) fn frame(&self, name: PackName, extent: &Extent) -> Result<Option<Bytes>> {
        let (path, end) = (path(name), extent.packed_at + extent.packed_len);
        match wait_for(self.0.get_range(&path, extent.packed_at..end))? {
            Ok(frame) => Ok(Some(frame)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(_) if wait_for(self.0.head(&path))?.is_ok_and(|pack| pack.size < end) => Ok(None),
            Err(error) => Err(failed(error)),
        }
    }
}

/// Spread over 256 folders, so that none grows huge.
fn path(name: PackName) -> Path {
    let digits = format!("{:032x}", u128::from_be_bytes(name.0));
    Path::from(format!("{}/{digits}", &digits[..2]))
}

fn failed(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Objects(error.into())
}

/// The chunk in a frame, if it is the one expected.
pub(super) fn unpack(frame: &[u8], chunk: Chunk) -> Option<Vec<u8>> {
    let bytes = zstd::bulk::decompress(frame, MAX_CHUNK_BYTES.min(chunk.len as usize)).ok()?;
    (Chunk::of(&bytes) == chunk).then_some(bytes)
}

/// A pack being filled, in memory.
#[derive(Default)]
pub(super) struct NewPack {
    pub bytes: Vec<u8>,
    pub extents: BTreeMap<ChunkHash, Extent>,
}

impl NewPack {
    pub fn compressor() -> Result<Compressor<'static>> {
        Compressor::new(ZSTD_LEVEL).map_err(failed)
    }

    pub fn add(&mut self, compressor: &mut Compressor, chunk: Chunk, bytes: &[u8]) -> Result<()> {
        let frame = compressor.compress(bytes).map_err(failed)?;
        let extent = Extent { chunk, packed_at: self.bytes.len() as u64, packed_len: frame.len() as u64 };
        self.extents.insert(chunk.hash, extent);
        self.bytes.extend(frame);
        Ok(())
    }

    pub fn frame(&self, hash: ChunkHash) -> Option<&[u8]> {
        let extent = self.extents.get(&hash)?;
        self.bytes.get(extent.packed_at as usize..)?.get(..extent.packed_len as usize)
    }
}

/// Runs a store's future on this thread. Local and in-memory stores need no runtime for that.
fn wait_for<T>(future: impl Future<Output = T>) -> Result<T> {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = std::pin::pin!(future);
    let started = Instant::now();
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(value);
        }
        thread::park_timeout(STORE_WAIT.checked_sub(started.elapsed()).ok_or_else(|| failed("it timed out"))?);
    }
}
