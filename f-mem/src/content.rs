//! The content store: zstd chunks in packs, one pack an upload. The metadata says which volume holds what.

mod fetch;
mod packs;
mod quota;
mod reader;
mod upload;

use ubidata_protocol::transfer::{Probe, Probed};

pub(crate) use self::fetch::fetch;
pub(crate) use self::packs::Packs;
pub(crate) use self::upload::upload;
use crate::error::Result;
use crate::metadata::{Transaction, Volume};

pub(crate) fn probe(tx: &Transaction, volume: Volume, request: &Probe) -> Result<Probed> {
    let contents = request.contents.iter().map(|&hash| Ok(tx.content_size(volume, hash)?.is_some()));
    let chunks = request.chunks.iter().map(|&hash| Ok(tx.chunk(volume, hash)?.is_some()));
    Ok(Probed { contents: contents.collect::<Result<_>>()?, chunks: chunks.collect::<Result<_>>()? })
}
