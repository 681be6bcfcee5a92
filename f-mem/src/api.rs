//! HTTP: turns requests into calls on the [`Service`], keeps them within limits, and holds watches.

mod body;
mod connections;
mod failures;
mod seats;
mod watchers;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONNECTION};
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Router};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout};
use ubidata_protocol::limits::{MAX_HOLD, PAGE_BYTES};
use ubidata_protocol::messages::{Route, Watch, Watched};
use ubidata_protocol::wire::{self, Message};
use ubidata_protocol::{Refusal, RefusalKind, VolumeId};

use self::body::{Bodies, Received};
pub(crate) use self::connections::{serve, tls};
use self::failures::{Failures, MAX_FAILURES};
use self::seats::Peer;
use self::watchers::Watchers;
use crate::error::{Error, Result, busy};
use crate::service::{self, Service};

/// Calls that run at once. Content and large requests have their own few, to spare memory and small commits.
const METADATA_CALLS: usize = 16;
const CONTENT_CALLS: usize = 4;
/// Checks for all the addresses that are past their limit of failed log-ins.
const SUSPECT_CALLS: usize = 1;
/// A call on local content waits for a second thread, so there must always be one to spare.
pub(crate) const BLOCKING_THREADS: usize = 2 * (METADATA_CALLS + CONTENT_CALLS + SUSPECT_CALLS);
/// How long a request waits for its turn before it is told to try again.
const TURN_WAIT: Duration = Duration::from_secs(20);

/// Becomes true when the server is stopping.
pub(crate) type Stopping = watch::Receiver<bool>;

async fn stopped(mut stopping: Stopping) {
    // An error means that the server is gone, which is as good.
    _ = stopping.wait_for(|stopping| *stopping).await;
}

struct Api {
    service: Arc<Service>,
    metadata_turns: Arc<Semaphore>,
    content_turns: Arc<Semaphore>,
    suspect_turns: Arc<Semaphore>,
    failures: Mutex<Failures>,
    bodies: Bodies,
    watchers: Watchers,
    stopping: Stopping,
}

/// What a request's head says.
struct Call {
    credential: Option<String>,
    route: Route,
    volume: Option<VolumeId>,
}

pub(crate) fn router(service: Arc<Service>, stopping: Stopping) -> Router {
    let api = Api {
        service,
        metadata_turns: Arc::new(Semaphore::new(METADATA_CALLS)),
        content_turns: Arc::new(Semaphore::new(CONTENT_CALLS)),
        suspect_turns: Arc::new(Semaphore::new(SUSPECT_CALLS)),
        failures: Mutex::new(Failures::new(Instant::now().into_std())),
        bodies: Bodies::default(),
        watchers: Watchers::default(),
        stopping,
    };
    let router = Route::ALL.into_iter().fold(Router::new(), |router, route| {
        let path = if route.needs_volume() { format!("/v1/{{volume}}/{}", route.name()) } else { route.path(None) };
        let handler = move |State(api): State<Arc<Api>>, Extension(peer): Extension<Arc<Peer>>, request| async move {
            respond(api.handle(&peer, route, request).await.map_err(|error| api.count_failure(&peer, error)))
        };
        router.route(&path, post(handler))
    });
    router.fallback(unsupported).method_not_allowed_fallback(unsupported).with_state(Arc::new(api))
}

async fn unsupported(uri: Uri) -> Response {
    let version = uri.path().split('/').nth(1).and_then(|segment| segment.strip_prefix('v')?.parse::<u32>().ok());
    let message = match version {
        Some(version @ 2..) => format!(
            "this device speaks version {version} of the UbiData protocol, and the server only version 1; \
             upgrade f-mem on the server"
        ),
        Some(1) => "the server does not have this route; upgrade f-mem on the server".to_owned(),
        _ => "the server speaks version 1 of the UbiData protocol; upgrade m-mem on this device".to_owned(),
    };
    respond(Err(Error::refused(RefusalKind::Unsupported, message)))
}

fn respond(result: Result<Vec<u8>>) -> Response {
    let refusal = match result {
        Ok(body) => return Response::new(Body::from(body)),
        Err(error) => Refusal::from(error),
    };
    let mut response = Response::new(Body::from(wire::to_xml(&refusal).unwrap_or_default()));
    *response.status_mut() =
        StatusCode::from_u16(refusal.kind.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    // Only a caller who is served may keep a connection.
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    response
}

impl Api {
    async fn handle(self: &Arc<Self>, peer: &Peer, route: Route, request: Request) -> Result<Vec<u8>> {
        let authorization = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let credential = authorization.and_then(|value| value.strip_prefix("Bearer ")).map(str::to_owned);
        let volume = request.uri().path().split('/').nth(2).and_then(|segment| segment.parse().ok());
        let call = Arc::new(Call { credential, route, volume });

        // A suspect's credential is still checked, or a stranger behind the same router could lock a device out.
        // It only waits in a queue of its own, where it cannot hold up other addresses.
        let is_suspect = self.failures.lock().are_spent(peer.address, Instant::now().into_std());
        let log_in_turns = if is_suspect { &self.suspect_turns } else { &self.metadata_turns };
        let body = self.bodies.read(request.into_body(), service::max_body_bytes(route));
        if route == Route::Join {
            let enrolment = self.answer(log_in_turns, call, Arc::new(body.await?)).await?;
            // The invite is spent, so the reply goes out even if there is no seat.
            _ = peer.take_seat();
            return Ok(enrolment);
        }

        let head = Arc::clone(&call);
        self.in_turn(log_in_turns, move |api| api.service.admit(head.credential.as_deref(), route, volume)).await?;
        peer.take_seat()?;
        let body = Arc::new(body.await?);
        let is_heavy = matches!(route, Route::Upload | Route::Fetch)
            || wire::plain_len(&body.bytes).is_none_or(|len| len > PAGE_BYTES);
        match volume {
            Some(volume) if route == Route::Watch => self.hold(volume, call, body).await,
            _ => self.answer(if is_heavy { &self.content_turns } else { &self.metadata_turns }, call, body).await,
        }
    }

    fn count_failure(&self, peer: &Peer, error: Error) -> Error {
        match error {
            Error::Refused(Refusal { kind: RefusalKind::UnknownDevice | RefusalKind::BadInvite, message })
                if !self.failures.lock().count(peer.address, Instant::now().into_std()) =>
            {
                let message =
                    format!("over {MAX_FAILURES} log-ins from this address failed within a minute: {message}");
                Error::refused(RefusalKind::TooManyFailures, message)
            }
            error => error,
        }
    }

    async fn answer(self: &Arc<Self>, turns: &Arc<Semaphore>, call: Arc<Call>, body: Arc<Received>) -> Result<Vec<u8>> {
        let answer = move |api: &Api| {
            let reply = api.service.answer(call.credential.as_deref(), call.route, call.volume, &body.bytes)?;
            // Done here, so that the others hear of a commit even if its own device has hung up.
            if let Some(volume) = call.volume.filter(|_| reply.changed) {
                api.watchers.wake(volume);
            }
            Ok(reply.body)
        };
        self.in_turn(turns, answer).await
    }

    /// Asks the service again after each change to the volume, until it has news or the time is up.
    async fn hold(self: &Arc<Self>, volume: VolumeId, call: Arc<Call>, body: Arc<Received>) -> Result<Vec<u8>> {
        let unread = Arc::clone(&body);
        let decode = move |_: &Api| service::decode::<Watch>(Route::Watch, &unread.bytes);
        let seconds = self.in_turn(&self.metadata_turns, decode).await?.seconds;
        let deadline = Instant::now() + MAX_HOLD.min(Duration::from_secs(seconds.into()));
        // Subscribed before the first look, so that no commit falls between the two.
        let mut changes = self.watchers.subscribe(volume);
        loop {
            let reply = self.answer(&self.metadata_turns, Arc::clone(&call), Arc::clone(&body)).await?;
            if Watched::decode(&reply).map_err(Error::Unwritable)?.news || Instant::now() >= deadline {
                return Ok(reply);
            }
            tokio::select! {
                _ = tokio::time::timeout_at(deadline, changes.changed()) => {}
                () = stopped(self.stopping.clone()) => return Ok(reply),
            }
        }
    }

    /// Runs blocking work once one of `turns` is free. The work keeps its turn even if its caller hangs up.
    async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        turns: &Arc<Semaphore>,
        work: impl FnOnce(&Api) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Ok(Ok(turn)) = timeout(TURN_WAIT, Arc::clone(turns).acquire_owned()).await else {
            return Err(busy().into());
        };
        let api = Arc::clone(self);
        let running = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            work(&api)
        });
        running.await.map_err(|panic| Error::io("finish a call", "please report this as a bug")(panic.into()))?
    }
}
