//! An end of a tie that is a file in the mount.

use std::sync::Arc;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use ubidata_delta::Source;
use ubidata_protocol::limits::MAX_FILE_BYTES;

use super::end::{Busy, End, Look, Parcel, Stamp, content_of, copy};
use crate::paths::printable;
use crate::replica::{CacheFile, Error, Glimpse, Occupant, Replica};
use crate::sync::Fetcher;

/// A fetch, a check by hash, and room for an eviction or a new version in between.
const MAX_TRIES: usize = 6;

pub(super) struct Inside<'a> {
    pub replica: &'a Mutex<Replica>,
    pub fetcher: &'a Fetcher,
    pub path: &'a [u8],
}

impl Inside<'_> {
    fn glimpse(&self, replica: &mut Replica) -> anyhow::Result<Option<Glimpse>> {
        replica.glimpse(self.path).map_err(|error| self.explain(error))
    }

    fn explain(&self, error: Error) -> anyhow::Error {
        let path = printable(self.path);
        match error {
            Error::Invalid => {
                anyhow::anyhow!("{path} in the mount is local-only, or not a plain file; use another path")
            }
            Error::NotFolder => anyhow::anyhow!("a file is in the way of {path} in the mount; move it"),
            error => error.into(),
        }
    }

    /// Fails unless the file is as it was looked at, and nobody is writing it.
    fn expect(&self, replica: &mut Replica, stamp: Option<Stamp>) -> anyhow::Result<()> {
        let glimpse = self.glimpse(replica)?;
        if glimpse.as_ref().map(stamp_of) != stamp || glimpse.is_some_and(|glimpse| glimpse.has_writer) {
            bail!(Busy);
        }
        Ok(())
    }

    /// Keeps `parcel` as a conflict copy.
    pub fn keep_beside(&self, parcel: &Parcel) -> anyhow::Result<()> {
        let file = self.unpack(parcel)?;
        self.replica
            .lock()
            .take_in(self.path, &file, parcel.look.mode, Occupant::Stays)
            .map_err(|error| self.explain(error))?;
        self.make_durable()
    }

    pub fn set_aside(&self) -> anyhow::Result<()> {
        Ok(self.replica.lock().set_aside(self.path)?)
    }

    pub fn withdraw(&self, stamp: Stamp) -> anyhow::Result<()> {
        let mut replica = self.replica.lock();
        self.expect(&mut replica, Some(stamp))?;
        Ok(replica.withdraw(self.path)?)
    }

    /// So that it is hoarded, here as the next delta's base and elsewhere for its user.
    pub fn note_use(&self) -> anyhow::Result<()> {
        let mut replica = self.replica.lock();
        let used = self.glimpse(&mut replica)?.map(|file| (file.lineage, std::time::SystemTime::now().into()));
        Ok(replica.note_uses(used.as_slice())?)
    }

    fn unpack(&self, parcel: &Parcel) -> anyhow::Result<Arc<CacheFile>> {
        if parcel.content.size > MAX_FILE_BYTES {
            bail!(Error::TooLarge);
        }
        let file = self.replica.lock().begin_intake(parcel.content.size)?;
        let handle = file.handle()?;
        handle.set_len(parcel.content.size)?;
        copy(&*parcel.source, |offset, bytes| handle.write_at(offset, bytes))?;
        handle.set_modified(parcel.look.modified)?;
        let copied = self.replica.lock().snapshot_of(&file)?;
        if content_of(&copied)? != parcel.content {
            bail!(Busy);
        }
        file.sync()?;
        Ok(file)
    }

    /// The original may be replaced next, and must not then be the only copy that had reached a disk.
    fn make_durable(&self) -> anyhow::Result<()> {
        let disk = self.replica.lock().disk();
        Ok(disk.sync_database()?)
    }
}

impl End for Inside<'_> {
    fn look(&self) -> anyhow::Result<Option<Look>> {
        Ok(self.glimpse(&mut self.replica.lock())?.map(|file| Look {
            stamp: stamp_of(&file),
            mode: file.attributes.mode & 0o777,
            modified: file.attributes.modified,
            status_changed: file.attributes.status_changed,
            content: file.content,
            version: Some(file.version),
        }))
    }

    fn has_writer(&self) -> anyhow::Result<bool> {
        Ok(self.glimpse(&mut self.replica.lock())?.is_some_and(|file| file.has_writer))
    }

    fn open(&self) -> anyhow::Result<Box<dyn Source>> {
        for _ in 0..MAX_TRIES {
            let mut replica = self.replica.lock();
            let ino = self.glimpse(&mut replica)?.ok_or(Busy)?.attributes.ino;
            let snapshot = replica.snapshot(ino);
            drop(replica);
            match snapshot {
                Ok(Some(snapshot)) => return Ok(Box::new(snapshot)),
                Ok(None) => return Ok(Box::new(Vec::new())),
                Err(Error::Needs(need)) => self.fetcher.meet(need).context("its content is not on this device")?,
                Err(error) => bail!(error),
            }
        }
        bail!(Busy)
    }

    fn write(&self, parcel: &Parcel, over: Option<Stamp>) -> anyhow::Result<()> {
        self.expect(&mut self.replica.lock(), over)?;
        let file = self.unpack(parcel)?;
        let mut replica = self.replica.lock();
        self.expect(&mut replica, over)?;
        replica.take_in(self.path, &file, parcel.look.mode, Occupant::Replaced).map_err(|error| self.explain(error))?;
        drop(replica);
        self.make_durable()
    }
}

/// A version that has been hashed never changes again.
fn stamp_of(file: &Glimpse) -> Stamp {
    let (version, attributes) = (i64::from_be_bytes(*file.version.as_bytes()), &file.attributes);
    let changed = attributes.status_changed;
    match file.content {
        Some(_) => Stamp::of(&[version]),
        None => Stamp::of(&[version, attributes.size as i64, changed.seconds(), changed.nanos().into()]),
    }
}
