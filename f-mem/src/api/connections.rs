//! Accepts TLS connections and serves HTTP/1.1 on them, with a limit on their number and on every wait.

use std::io;
use std::sync::Arc;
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
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::seats::{Peer, Seats};
use super::{Stopping, stopped};
use crate::error::{Error, Result};
use crate::identity::Certificate;

/// From one reply to the head of the next request. A new handshake costs more bytes than a small edit does.
const KEEP_ALIVE: Duration = Duration::from_secs(10 * 60);
/// How long a peer may leave a reply untaken.
const SEND_WAIT_MS: u32 = 120_000;
/// Also the limit on a request's head.
const BUFFER_BYTES: usize = 16 << 10;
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
pub(crate) async fn serve(
    listener: TcpListener,
    tls: TlsAcceptor,
    router: Router,
    max_connections: u32,
    stopping: Stopping,
) {
    let seats = Seats::new(max_connections);
    let accept = async {
        while let Some(room) = seats.room_for_stranger().await {
            match listener.accept().await {
                Ok((stream, address)) => {
                    let peer = seats.peer(address.ip(), room);
                    let connection = converse(stream, Arc::clone(&peer), tls.clone(), router.clone(), stopping.clone());
                    tokio::spawn(async move {
                        let ended = tokio::select! {
                            ended = connection => ended,
                            () = peer.overstayed() => Err(io::ErrorKind::TimedOut.into()),
                        };
                        if let Err(error) = ended {
                            tracing::debug!(%address, "a connection ended: {error}");
                        }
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
    _ = timeout(STOP_WAIT, seats.emptied()).await;
}

async fn converse(
    stream: TcpStream,
    peer: Arc<Peer>,
    tls: TlsAcceptor,
    router: Router,
    stopping: Stopping,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    setsockopt(&stream, sockopt::TcpUserTimeout, &SEND_WAIT_MS)?;
    let stream = tls.accept(stream).await?;

    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(Arc::clone(&peer));
        router.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(KEEP_ALIVE).max_buf_size(BUFFER_BYTES).auto_date_header(false);
    let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        ended = connection.as_mut() => return ended.map_err(io::Error::other),
        () = stopped(stopping) => connection.as_mut().graceful_shutdown(),
    }
    connection.await.map_err(io::Error::other)
}
