//! Stores an upload: checks all of it in memory, writes its pack, and only then makes it visible.
//! A crash in between leaves at worst a pack that nothing refers to.

use std::collections::BTreeMap;

use ubidata_delta::{Chunk, ContentHash, DeltaError, Manifest, Piece, Source};
use ubidata_protocol::RefusalKind;
use ubidata_protocol::limits::{MAX_FILE_BYTES, MAX_MESSAGE_BYTES, MAX_MESSAGE_ITEMS};
use ubidata_protocol::transfer::{Part, Upload, Uploaded};
use zstd::bulk::Compressor;

use super::packs::{NewPack, Packs};
use super::quota::Claim;
use super::reader::{Layout, Reader, store_failure};
use crate::environment::Environment;
use crate::error::{Error, Result, at_most};
use crate::metadata::{Metadata, PackName, Volume};

/// One short copy can name a great many chunks.
const MAX_LISTED_CHUNKS: usize = MAX_MESSAGE_ITEMS;
/// Short deltas can ask for much reading of their bases.
const MAX_READ_BYTES: usize = 32 * MAX_MESSAGE_BYTES;

pub(crate) fn upload(
    metadata: &Metadata,
    packs: &Packs,
    environment: &dyn Environment,
    volume: Volume,
    request: Upload,
) -> Result<Uploaded> {
    let (NewPack { bytes, extents }, contents, claim) = metadata.read(|tx| {
        let mut staging = Staging::new(Reader::new(tx, packs, volume))?;
        request.parts.into_iter().try_for_each(|part| staging.add_part(part))?;
        // Weighed here too, so that a refused upload leaves no pack behind.
        staging.claim.weigh(tx, volume)?;
        Ok((staging.pack, staging.contents, staging.claim))
    })?;

    let (name, size) = (PackName(environment.random()?), bytes.len());
    if size > 0 {
        packs.put(name, bytes)?;
    }
    let now = environment.now().seconds();
    metadata.write(|tx| {
        tx.set_usage(volume.owner, claim.weigh(tx, volume)?)?;
        if size > 0 {
            tx.add_pack(volume, name, size, extents.values(), now)?;
        }
        claim.in_contents.iter().try_for_each(|chunk| tx.mark_in_content(volume, chunk.hash))?;
        contents.values().try_for_each(|manifest| tx.add_content(volume, manifest, now))
    })?;
    Ok(Uploaded {})
}

fn missing(what: &str) -> Error {
    Error::refused(RefusalKind::MissingContent, format!("the server does not hold {what}; send the bytes themselves"))
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    Error::refused(RefusalKind::Malformed, format!("the upload is malformed: {cause}; send the content again whole"))
}

struct Staging<'a> {
    reader: Reader<'a>,
    compressor: Compressor<'static>,
    pack: NewPack,
    contents: BTreeMap<ContentHash, Manifest>,
    claim: Claim,
    decoded_bytes: usize,
    listed_chunks: usize,
}

impl<'a> Staging<'a> {
    fn new(reader: Reader<'a>) -> Result<Self> {
        let (compressor, pack, contents) = (NewPack::compressor()?, NewPack::default(), BTreeMap::new());
        Ok(Self { reader, compressor, pack, contents, claim: Claim::default(), decoded_bytes: 0, listed_chunks: 0 })
    }

    fn add_part(&mut self, part: Part) -> Result<()> {
        let base = part.base.map(|hash| self.base(hash)).transpose()?;
        let mut chunks = Vec::new();
        for piece in part.pieces {
            let (is_copy, listed) = (matches!(piece, Piece::Copy { .. }), chunks.len());
            match piece {
                Piece::Copy { offset, len } => {
                    let run = base.as_ref().and_then(|base| base.whole_chunks(offset, len));
                    chunks.extend(run.ok_or_else(|| malformed("a copy is not a run of its base's chunks"))?);
                }
                Piece::Stored(chunk) if self.holds(chunk)? => chunks.push(chunk),
                Piece::Stored(_) => return Err(missing("a chunk that the upload names")),
                Piece::Literal(_) | Piece::Delta { .. } => chunks.extend(self.add_chunk(piece, base.as_ref())?),
            }
            if !is_copy {
                let claimed = if part.content.is_some() { &mut self.claim.in_contents } else { &mut self.claim.ahead };
                claimed.extend(&chunks[listed..]);
            }
            at_most(self.listed_chunks + chunks.len(), MAX_LISTED_CHUNKS, "chunks")?;
        }
        self.listed_chunks += chunks.len();

        let Some(hash) = part.content else { return Ok(()) };
        let manifest = Manifest::from_chunks(chunks);
        if manifest.size() > MAX_FILE_BYTES {
            let message = format!("the file is larger than {} GiB; split it", MAX_FILE_BYTES >> 30);
            return Err(Error::refused(RefusalKind::TooLarge, message));
        }
        if manifest.hash() != hash {
            return Err(malformed("a content does not match its hash"));
        }
        self.contents.insert(hash, manifest);
        Ok(())
    }

    fn base(&self, hash: ContentHash) -> Result<Layout> {
        self.check_reading()?;
        match self.contents.get(&hash) {
            Some(manifest) => Ok(self.reader.lay_out(manifest.clone())),
            None => self.reader.layout(hash)?.ok_or_else(|| missing("the base of the upload")),
        }
    }

    fn check_reading(&self) -> Result<()> {
        at_most(self.reader.read_bytes(), MAX_READ_BYTES, "bytes of bases")
    }

    fn holds(&self, chunk: Chunk) -> Result<bool> {
        self.pack.extents.get(&chunk.hash).map_or_else(|| self.reader.holds(chunk), |new| Ok(new.chunk == chunk))
    }

    /// `None` for a piece with no bytes, which is no chunk.
    fn add_chunk(&mut self, piece: Piece, base: Option<&Layout>) -> Result<Option<Chunk>> {
        self.check_reading()?;
        let bytes = self.decode(piece, base)?;
        self.decoded_bytes += bytes.len();
        at_most(self.decoded_bytes, MAX_MESSAGE_BYTES, "bytes of chunks")?;
        if bytes.is_empty() {
            return Ok(None);
        }
        let chunk = Chunk::of(&bytes);
        if !self.holds(chunk)? {
            self.pack.add(&mut self.compressor, chunk, &bytes)?;
        }
        Ok(Some(chunk))
    }

    fn decode(&self, piece: Piece, base: Option<&Layout>) -> Result<Vec<u8>> {
        let base = base.map(|layout| self.reader.base(layout, Some(&self.pack)));
        piece.decode(base.as_ref().map(|base| base as &dyn Source)).map_err(|error| match error {
            DeltaError::Io(error) => store_failure(error).unwrap_or_else(|| missing("a sound copy of the base")),
            error => malformed(error),
        })
    }
}
