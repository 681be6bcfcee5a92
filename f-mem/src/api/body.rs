//! Reads request bodies, within limits on their size, their pace and the memory that all of them take.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};
use ubidata_protocol::RefusalKind;
use ubidata_protocol::limits::{MAX_JOIN_BYTES, MAX_MESSAGE_BYTES};

use super::TURN_WAIT;
use crate::error::{Error, Result, at_most, busy};

const MAX_BYTES_IN_FLIGHT: usize = 2 * MAX_MESSAGE_BYTES;
/// The longest silence within a body, and the time that one has before its pace counts.
const STALL: Duration = Duration::from_secs(60);
/// Slower than a dial-up modem.
const MIN_BYTES_PER_SECOND: u64 = 1 << 10;

pub(super) struct Bodies(Arc<Semaphore>);

impl Default for Bodies {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT)))
    }
}

pub(super) struct Received {
    pub bytes: Vec<u8>,
    _room: Option<OwnedSemaphorePermit>,
}

impl Bodies {
    pub async fn read(&self, mut body: Body, max_bytes: usize) -> Result<Received> {
        let declared = body.size_hint().exact().map(|len| usize::try_from(len).unwrap_or(usize::MAX));
        at_most(declared.unwrap_or(0), max_bytes, "bytes")?;
        let room = self.reserve(declared.unwrap_or(max_bytes)).await?;

        let mut bytes = Vec::with_capacity(declared.unwrap_or(0));
        let started = Instant::now();
        loop {
            let earned = Duration::from_secs(bytes.len() as u64 / MIN_BYTES_PER_SECOND);
            let deadline = (started + earned).min(Instant::now()) + STALL;
            match timeout_at(deadline, poll_fn(|context| Pin::new(&mut body).poll_frame(context))).await {
                Ok(None) => return Ok(Received { bytes, _room: room }),
                Ok(Some(Ok(frame))) => {
                    let data = frame.into_data().unwrap_or_default();
                    at_most(bytes.len() + data.len(), max_bytes, "bytes")?;
                    bytes.extend_from_slice(&data);
                }
                Ok(Some(Err(_))) | Err(_) => {
                    return Err(Error::refused(RefusalKind::Busy, "the request was cut or too slow; send it again"));
                }
            }
        }
    }

    /// Small bodies never queue behind large ones. The limit on connections bounds them.
    async fn reserve(&self, bytes: usize) -> Result<Option<OwnedSemaphorePermit>> {
        if bytes <= MAX_JOIN_BYTES {
            return Ok(None);
        }
        match timeout(TURN_WAIT, Arc::clone(&self.0).acquire_many_owned(bytes as u32)).await {
            Ok(Ok(room)) => Ok(Some(room)),
            _ => Err(busy().into()),
        }
    }
}
