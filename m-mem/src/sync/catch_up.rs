//! Catching up from a snapshot: on a new device, and after the server was restored from a backup.

use ubidata_protocol::limits::MAX_PAGE_ROWS;
use ubidata_protocol::messages::{Chain, Snapshot};
use ubidata_protocol::{Cursor, LogIndex, Mark, RefusalKind};

use super::{Engine, SyncError, ask};
use crate::replica::{MARKS_KEPT, Standing};

impl Engine {
    /// One page a call, straight into the tree, so that the mount fills as they come and a restart goes on from there.
    pub(super) fn take_first_snapshot(&mut self, standing: Standing) -> Result<(), SyncError> {
        let cursor = match standing.cursor {
            Some(cursor) => cursor,
            None => {
                let head = self.head()?;
                let marks = self.last_marks(head.index)?;
                self.replica.lock().take_marks(LogIndex(head.index.0 + 1 - marks.len() as u64), &marks)?;
                head
            }
        };
        match ask(&*self.link, &Snapshot { page: standing.page, cursor }) {
            Err(error) if error.refusal() == Some(RefusalKind::Malformed) && standing.cursor.is_some() => {
                self.recover(self.head()?, false)
            }
            page => Ok(self.replica.lock().take_snapshot_page(cursor, &page?)?),
        }
    }

    fn head(&self) -> Result<Cursor, SyncError> {
        Ok(self.ask_sync(Cursor::NOWHERE, None, Vec::new())?.head.cursor)
    }

    /// Moves to the server's tree at `head`, and if told to `offer`, sends back what the server has lost.
    pub(super) fn recover(&mut self, head: Cursor, offer: bool) -> Result<(), SyncError> {
        tracing::warn!("the server was restored from a backup; sending back what this device has seen since");
        let fork = if offer { Some(self.find_fork()?) } else { None };
        let marks = self.last_marks(head.index)?;
        self.replica.lock().begin_staging()?;
        let mut page = None;
        loop {
            let reply = ask(&*self.link, &Snapshot { page, cursor: head })?;
            self.replica.lock().stage(&reply.rows)?;
            page = reply.next;
            if page.is_none() {
                return Ok(self.replica.lock().recover(head, &marks, fork)?);
            }
        }
    }

    /// The last entry that both logs have. Too early an answer is safe, so it is 0 if none is remembered.
    fn find_fork(&self) -> Result<LogIndex, SyncError> {
        let mine = self.replica.lock().marks()?;
        let (Some((first, _)), Some((last, _))) = (mine.first(), mine.last()) else { return Ok(LogIndex(0)) };
        let theirs = self.marks(*first, last.0 + 1 - first.0)?;
        let shared = mine.iter().rfind(|(index, mark)| theirs.get((index.0 - first.0) as usize) == Some(mark));
        Ok(shared.map_or(LogIndex(0), |(index, _)| *index))
    }

    fn last_marks(&self, head: LogIndex) -> Result<Vec<Mark>, SyncError> {
        let count = head.0.min(MARKS_KEPT);
        let marks = self.marks(LogIndex(head.0 + 1 - count), count)?;
        if marks.len() as u64 == count { Ok(marks) } else { Err(SyncError::bad_answer("its log ends before its head")) }
    }

    fn marks(&self, first: LogIndex, count: u64) -> Result<Vec<Mark>, SyncError> {
        let mut marks = Vec::new();
        while let left @ 1.. = count.saturating_sub(marks.len() as u64) {
            let request =
                Chain { first: LogIndex(first.0 + marks.len() as u64), count: left.min(MAX_PAGE_ROWS as u64) as u32 };
            let page = ask(&*self.link, &request)?.marks;
            if page.is_empty() {
                break;
            }
            marks.extend(page);
        }
        Ok(marks)
    }
}
