//! The link over HTTPS, with a deadline on every wait, and what is known of whether the server can be reached.

mod pinning;

use std::error::Error;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use ubidata_protocol::limits::{MAX_HOLD, MAX_MESSAGE_BYTES};
use ubidata_protocol::messages::Route;
use ubidata_protocol::{CertificatePin, Refusal, RefusalKind, Secret, VolumeId, wire};

use super::{Link, LinkError};

/// A program may be waiting in `read`, and the kernel gives up on suspend after 20 seconds.
const MAX_SILENCE: Duration = Duration::from_secs(8);
/// The server may have a large batch to store and sync.
const MAX_SERVER_WORK: Duration = Duration::from_secs(30);
/// How slow a link an upload waits for. One that stops altogether is ended sooner, by TCP.
const MIN_BYTES_PER_SECOND: u64 = 4 << 10;
const MAX_UNACKNOWLEDGED: Duration = Duration::from_secs(20);
/// The server closes an idle connection after ten minutes.
const MAX_IDLE: Duration = Duration::from_secs(5 * 60);

/// Where the server is, and who this device is to it.
#[derive(Debug, Clone)]
pub struct Endpoint {
    pub address: String,
    pub pin: CertificatePin,
    /// `None` before the device has joined.
    pub account: Option<(Secret, VolumeId)>,
}

pub struct Https {
    runtime: tokio::runtime::Runtime,
    /// Watches take turns on them, and other calls use the one that is free. So a miss finds a connection open, with
    /// no keep-alives beyond the watches themselves.
    clients: [reqwest::Client; 2],
    watches: AtomicUsize,
    endpoint: Mutex<Endpoint>,
    offline: watch::Sender<bool>,
    /// How the last call went. `None` before the first.
    contact: Mutex<Option<Result<(), LinkError>>>,
}

impl Https {
    pub fn new(endpoint: Endpoint) -> io::Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("https").enable_all().build()?;
        let client = || {
            reqwest::Client::builder()
                .tls_backend_preconfigured(pinning::config(endpoint.pin).map_err(io::Error::other)?)
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .connect_timeout(MAX_SILENCE)
                .tcp_keepalive(None)
                .tcp_user_timeout(MAX_UNACKNOWLEDGED)
                .pool_idle_timeout(MAX_IDLE)
                .build()
                .map_err(io::Error::other)
        };
        Ok(Self {
            runtime,
            clients: [client()?, client()?],
            watches: AtomicUsize::new(0),
            endpoint: Mutex::new(endpoint),
            offline: watch::Sender::new(false),
            contact: Mutex::new(None),
        })
    }

    pub fn endpoint(&self) -> Endpoint {
        self.endpoint.lock().clone()
    }

    /// The pin must stay the same.
    pub fn set_endpoint(&self, endpoint: Endpoint) {
        *self.endpoint.lock() = endpoint;
    }

    /// Going offline also ends the calls under way.
    pub fn set_offline(&self, offline: bool) {
        self.offline.send_replace(offline);
        *self.contact.lock() = None;
    }

    /// `Ok(false)` while the first call is under way.
    pub fn is_connected(&self) -> Result<bool, LinkError> {
        if *self.offline.borrow() {
            return Err(LinkError::OfflineByChoice);
        }
        self.contact.lock().clone().map_or(Ok(false), |contact| contact.map(|()| true))
    }

    async fn post(&self, route: Route, body: Vec<u8>) -> Result<Vec<u8>, LinkError> {
        let Endpoint { address, account, .. } = self.endpoint();
        let sending = Duration::from_secs(body.len() as u64 / MIN_BYTES_PER_SECOND);
        let patience = match route {
            Route::Watch => MAX_HOLD + MAX_SILENCE,
            Route::Fetch | Route::Join | Route::Invite => MAX_SILENCE + sending,
            _ => MAX_SERVER_WORK + sending,
        };
        let turn = self.watches.fetch_add(usize::from(route == Route::Watch), Ordering::Relaxed);
        let mut request = self.clients[turn % 2]
            .post(format!("https://{address}{}", route.path(account.as_ref().map(|account| account.1))));
        if let Some((credential, _)) = &account {
            request = request.bearer_auth(credential);
        }
        let silent = |_| LinkError::Silent { address: address.clone() };
        let failed = |error| explain(&address, &error);

        let mut response = timeout(patience, request.body(body).send()).await.map_err(silent)?.map_err(failed)?;
        let mut reply =
            Vec::with_capacity(response.content_length().map_or(0, |len| MAX_MESSAGE_BYTES.min(len as usize)));
        while let Some(bytes) = timeout(MAX_SILENCE, response.chunk()).await.map_err(silent)?.map_err(failed)? {
            if reply.len() + bytes.len() > MAX_MESSAGE_BYTES {
                return Err(LinkError::BadAnswer(wire::WireError::TooLarge.to_string()));
            }
            reply.extend_from_slice(&bytes);
        }
        if response.status() == reqwest::StatusCode::OK {
            return Ok(reply);
        }
        Err(match wire::from_xml::<Refusal>(&String::from_utf8_lossy(&reply)) {
            Ok(refusal) => LinkError::Refused(refusal),
            Err(_) => LinkError::Impostor { address, cause: format!("a page with status {}", response.status()) },
        })
    }
}

impl Link for Https {
    fn call(&self, route: Route, body: Vec<u8>) -> Result<Vec<u8>, LinkError> {
        // One reader has waited already. The rest need not, until the sync worker has got through again.
        if let (Route::Fetch, Err(silent @ LinkError::Silent { .. })) = (route, self.is_connected()) {
            return Err(silent);
        }
        let mut offline = self.offline.subscribe();
        let reply = self.runtime.block_on(async {
            tokio::select! {
                biased;
                _ = offline.wait_for(|offline| *offline) => Err(LinkError::OfflineByChoice),
                reply = self.post(route, body) => reply,
            }
        });
        let shut_out = |kind| {
            use RefusalKind::{Forbidden, TooManyFailures, UnknownDevice, Unsupported};
            matches!(kind, UnknownDevice | TooManyFailures | Forbidden | Unsupported)
        };
        match &reply {
            Err(LinkError::OfflineByChoice) => {}
            Err(error) if error.refusal().is_none_or(shut_out) => *self.contact.lock() = Some(Err(error.clone())),
            _ => *self.contact.lock() = Some(Ok(())),
        }
        reply
    }
}

/// The innermost cause is the one that says something.
fn explain(address: &str, error: &reqwest::Error) -> LinkError {
    let address = address.to_owned();
    let mut cause: &(dyn Error + 'static) = error;
    while let Some(inner) = cause.downcast_ref::<io::Error>().and_then(|io| Some(io.get_ref()? as _)).or(cause.source())
    {
        cause = inner;
    }
    match cause.downcast_ref::<rustls::Error>() {
        Some(rustls::Error::General(cause)) => LinkError::Impostor { address, cause: cause.clone() },
        Some(_) => LinkError::Impostor { address, cause: "it does not speak the server's TLS".into() },
        None if error.is_timeout() => LinkError::Silent { address },
        None => LinkError::Unreachable { address, cause: cause.to_string() },
    }
}
