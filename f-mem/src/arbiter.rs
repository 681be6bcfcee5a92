//! Judges each batch at most once, in one order for each volume, and tells devices what they have missed.

use ubidata_protocol::limits::{MAX_MESSAGE_BYTES, MAX_PAGE_ROWS};
use ubidata_protocol::messages::{
    Batch, Chain, Marks, ProfileIndex, Receipt, Sequence, Snapshot, SnapshotPage, Sync, Synced, Watch, Watched,
};
use ubidata_protocol::{Author, Commit, LogIndex, Moment, Operation, Outcome, RefusalKind, Signer, apply};

use crate::error::{Error, Result, at_most};
use crate::metadata::{Device, Position, Transaction, Volume};

/// An entry must fit in a reply, where escaping can double it, or no device could read past it.
const MAX_ENTRY_BYTES: usize = MAX_MESSAGE_BYTES / 3;

/// Acts for one device on one volume, within one transaction.
pub(crate) struct Arbiter<'a> {
    pub tx: &'a Transaction<'a>,
    pub signer: &'a Signer,
    pub device: &'a Device,
    pub volume: Volume,
}

fn malformed(message: &str) -> Error {
    Error::refused(RefusalKind::Malformed, message)
}

fn check(batch: &Batch) -> Result<()> {
    if batch.first == Sequence(0) || !batch.operations.iter().all(Operation::is_well_formed) {
        return Err(malformed("the batch has a malformed operation or number; upgrade m-mem, or report this as a bug"));
    }
    Ok(())
}

impl Arbiter<'_> {
    pub fn sync(&self, request: &Sync, now: Moment) -> Result<Synced> {
        let Self { tx, device, volume, .. } = *self;
        request.batch.as_ref().map(check).transpose()?;
        if !tx.is_in_chain(volume, &request.cursor)? {
            let head = self.signer.head(tx.head(volume)?, true, request.nonce);
            let (entries, uses) = (Vec::new(), Vec::new());
            return Ok(Synced { profile: request.profile, more: false, head, receipt: None, entries, uses });
        }

        // Decided before the caller's own rows raise the index and hide that the server was rolled back.
        let read_to = if request.profile > tx.profile_index(device.user)? { ProfileIndex(0) } else { request.profile };
        if !request.uses.is_empty() {
            tx.merge_uses(device, &request.uses)?;
        }
        let mut receipt = tx.receipt(volume, device.id)?;
        if let Some(batch) = &request.batch
            && receipt.is_none_or(|receipt| batch.first > receipt.last)
        {
            receipt = Some(self.judge(batch, now)?);
        }

        let entries = tx.entries_after(volume, request.cursor.index)?;
        let uses = tx.others_uses_after(device, read_to)?;
        let profile = match uses.rows.last() {
            Some(&(index, _)) if uses.more => index,
            _ => tx.profile_index(device.user)?,
        };
        Ok(Synced {
            profile,
            more: entries.more || uses.more,
            head: self.signer.head(tx.head(volume)?, false, request.nonce),
            receipt,
            entries: entries.rows,
            uses: uses.rows.into_iter().map(|(_, used)| used).collect(),
        })
    }

    fn judge(&self, batch: &Batch, now: Moment) -> Result<Receipt> {
        let entry = if self.holds_contents(batch)? { Some(self.commit(batch, now)?) } else { None };
        let receipt = Receipt { batch: batch.id, last: batch.last(), entry };
        self.tx.set_receipt(self.volume, self.device.id, &receipt)?;
        Ok(receipt)
    }

    fn holds_contents(&self, batch: &Batch) -> Result<bool> {
        for (_, content) in batch.operations.iter().filter_map(Operation::new_content) {
            if self.tx.content_size(self.volume, content.hash)? != Some(content.size) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn commit(&self, batch: &Batch, time: Moment) -> Result<LogIndex> {
        let Self { tx, device, volume, .. } = *self;
        let head = tx.head(volume)?;
        let author = Author { device: device.name.clone(), date: batch.date };
        let mut tree = tx.tree(volume, head.index.next(), MAX_ENTRY_BYTES);
        let Outcome { effects, notices } = apply(&mut tree, &author, &batch.operations)?;

        let commit = Commit { device: device.id, device_name: author.device, batch: batch.id, time, notices, effects };
        let (cursor, entry) = self.signer.append(&head, &commit).map_err(Error::Unwritable)?;
        at_most(entry.body().len(), MAX_ENTRY_BYTES, "bytes of effects")?;
        tx.append(volume, &cursor, &commit, &entry)?;
        Ok(cursor.index)
    }

    /// Whether there is news now. Holding the request is up to the transport.
    pub fn watch(&self, request: &Watch) -> Result<Watched> {
        let Self { tx, device, volume, .. } = *self;
        let news = !tx.is_in_chain(volume, &request.cursor)?
            || tx.others_committed_after(volume, request.cursor.index, device.id)?
            || request.profile > tx.profile_index(device.user)?
            || tx.others_used_after(device, request.profile)?;
        Ok(Watched { news })
    }

    pub fn snapshot(&self, request: &Snapshot) -> Result<SnapshotPage> {
        if !self.tx.is_in_chain(self.volume, &request.cursor)? {
            return Err(malformed("the snapshot's cursor is not in the server's log; sync to get the current one"));
        }
        let after = request.page.as_deref().map(str::parse::<Position>).transpose();
        let after = after.map_err(|_| malformed("the snapshot has no such page; start from the first"))?;
        let page = self.tx.snapshot_page(self.volume, request.cursor.index, after)?;
        let next = page.rows.last().filter(|_| page.more).and_then(Position::of);
        Ok(SnapshotPage { next: next.map(|position| position.to_string()), rows: page.rows })
    }

    pub fn chain(&self, request: &Chain) -> Result<Marks> {
        if request.first == LogIndex(0) {
            return Err(malformed("the log starts at 1; ask for marks from there on"));
        }
        Ok(Marks { marks: self.tx.marks(self.volume, request.first, MAX_PAGE_ROWS.min(request.count as usize))? })
    }
}
