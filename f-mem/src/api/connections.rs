//! Accepts TLS connections and serves HTTP/1.1 on them, with a limit on their number and on every wait.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use nix::sys::socket::{setsockopt, sockopt};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Stopping, stopped};
use crate::error::{Error, Result};
use crate::identity::Certificate;

/// More wait in the kernel's backlog.
const MAX_CONNECTIONS: u32 = 8192;
/// For the TLS handshake, and again for the head of the first request.
const GREETING_WAIT: Duration = Duration::from_secs(20);
/// From one reply to the head of the next request. A new handshake costs more bytes than a small edit does.
const KEEP_ALIVE: Duration = Duration::from_secs(10 * 60);
/// How long a peer may leave a reply untaken.
const SEND_WAIT_MS: u32 = 120_000;
/// Also the limit on a request's head.
const BUFFER_BYTES: usize = 64 << 10;
/// Accepting fails when the process is out of files, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);
/// How long requests under way have to finish when the server stops.
const STOP_WAIT: Duration = Duration::from_secs(3);

pub(crate) fn tls(certificate: Certificate) -> Result<TlsAcceptor> {
    let key = PrivatePkcs8KeyDer::from(certificate.key_pkcs8).into();
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds without cmake")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(vec![certificate.der.into()], key))
        .map_err(|error| Error::Certificate(error.to_string()))?;
    // Connections last long, so tickets would cost more bytes than resuming saves.
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

/// Returns once the server has been told to stop and its requests have ended.
pub(crate) async fn serve(listener: TcpListener, tls: TlsAcceptor, router: Router, stopping: Stopping) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
    let accept = async {
        while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    let connection = converse(stream, tls.clone(), router.clone(), stopping.clone());
                    tokio::spawn(async move {
                        if let Err(error) = connection.await {
                            tracing::debug!(%peer, "a connection ended: {error}");
                        }
                        drop(slot);
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection, and will try again: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    };
    tokio::select! {
        () = accept => {}
        () = stopped(stopping.clone()) => {}
    }
    drop(listener);
    _ = timeout(STOP_WAIT, slots.acquire_many(MAX_CONNECTIONS)).await;
}

async fn converse(stream: TcpStream, tls: TlsAcceptor, router: Router, stopping: Stopping) -> io::Result<()> {
    stream.set_nodelay(true)?;
    setsockopt(&stream, sockopt::TcpUserTimeout, &SEND_WAIT_MS)?;
    let stream = timeout(GREETING_WAIT, tls.accept(stream)).await??;

    let has_asked = AtomicBool::new(false);
    let router = TowerToHyperService::new(router);
    let service = service_fn(|request| {
        has_asked.store(true, Ordering::Relaxed);
        router.call(request)
    });
    let silent = async {
        sleep(GREETING_WAIT).await;
        if has_asked.load(Ordering::Relaxed) {
            std::future::pending().await
        }
    };
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(KEEP_ALIVE).max_buf_size(BUFFER_BYTES).auto_date_header(false);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        ended = connection.as_mut() => return ended.map_err(io::Error::other),
        () = silent => return Err(io::ErrorKind::TimedOut.into()),
        () = stopped(stopping) => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(io::Error::other)
}
