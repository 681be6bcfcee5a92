//! Holds all the calls in one direction to a rate.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep_until};

const SLICE_BYTES: usize = 4 << 10;
/// Timers are coarse, so a late sender may make up this much.
const SLACK: Duration = Duration::from_millis(20);

/// When the bytes so far will have been paid for.
#[derive(Clone, Default)]
pub(super) struct Throttle(Arc<Mutex<Option<Instant>>>);

impl Throttle {
    pub fn pay(&self, bytes: usize, bytes_per_second: u64) -> Sleep {
        let (mut paid, earliest) = (self.0.lock(), Instant::now() - SLACK);
        let start = paid.map_or(earliest, |paid| paid.max(earliest));
        sleep_until(*paid.insert(start + Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64)))
    }

    pub fn body(&self, rest: Bytes, bytes_per_second: u64) -> reqwest::Body {
        reqwest::Body::wrap(Throttled { rest, throttle: self.clone(), bytes_per_second, pause: None })
    }
}

struct Throttled {
    rest: Bytes,
    throttle: Throttle,
    bytes_per_second: u64,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Body for Throttled {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Self { rest, throttle, bytes_per_second, pause } = self.get_mut();
        let bytes = rest.len().min(SLICE_BYTES);
        ready!(pause.get_or_insert_with(|| Box::pin(throttle.pay(bytes, *bytes_per_second))).as_mut().poll(context));
        *pause = None;
        Poll::Ready((bytes > 0).then(|| Ok(Frame::data(rest.split_to(bytes)))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.len() as u64)
    }
}
