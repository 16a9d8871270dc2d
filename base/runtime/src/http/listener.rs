//! A port that accepts a bounded number of connections, and drains them when it is stopped.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::connection::Port;
use crate::settings::{Limits, Tls};

const BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(250);
/// How much of an answer may wait in the kernel, beside what is on its way. Left alone, Linux takes 4 MiB and wakes us
/// only when a third of that has gone, so a slow reader would look stalled for minutes.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 128 << 10;

/// A bound port that does not answer yet.
pub(crate) struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    pub(crate) url: String,
}

impl Listener {
    /// `setting` is the port's path, for the message when it cannot be had.
    pub(crate) async fn bind(setting: &str, host: &str, port: u16, tls: Option<&Tls>) -> anyhow::Result<Self> {
        let socket = listen(host, port).await.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow::anyhow!(
                "port {port} on {host} is taken; stop what listens there, or choose another with --set {setting}=PORT"
            ),
            _ => anyhow::anyhow!("cannot listen on {host}, port {port} ({setting}): {error}"),
        })?;
        let tls = tls.map(super::tls::acceptor).transpose().context("http.tls")?;
        let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, socket.local_addr()?);
        Ok(Self { socket, tls, url })
    }

    pub(crate) fn serve(self, router: Router, limits: &Limits) -> Serving {
        let port = Port { router, client_timeout: limits.client_timeout, url_bytes: limits.url_bytes };
        let (tasks, stopping) = (TaskTracker::new(), CancellationToken::new());
        let accepting = self.accept(Arc::new(port), limits.connections, tasks.clone(), stopping.clone());
        tasks.spawn(stopping.clone().run_until_cancelled_owned(accepting));
        Serving { tasks, stop_on_drop: stopping.drop_guard() }
    }

    /// Past the limit, clients wait in the kernel's backlog until a connection ends.
    async fn accept(self, port: Arc<Port>, limit: usize, tasks: TaskTracker, stopping: CancellationToken) {
        let places = Arc::new(Semaphore::new(limit));
        let open = metrics::gauge!("hvdf_http_open_connections");
        while let Ok(place) = places.clone().acquire_owned().await {
            let (stream, peer) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let _ = stream.set_nodelay(true);
            #[cfg(target_os = "linux")]
            let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES);
            // A token of its own, as polling a shared one would take one lock for all connections.
            let (port, tls, open, stopping) = (port.clone(), self.tls.clone(), open.clone(), stopping.child_token());
            tasks.spawn(async move {
                open.increment(1);
                match tls {
                    None => port.serve(stream, peer, stopping).await,
                    Some(tls) => {
                        match stopping.run_until_cancelled(timeout(port.client_timeout, tls.accept(stream))).await {
                            Some(Ok(Ok(stream))) => port.serve(stream, peer, stopping).await,
                            Some(Ok(Err(error))) => tracing::debug!(%peer, %error, "a TLS handshake failed"),
                            Some(Err(_)) | None => {}
                        }
                    }
                }
                open.decrement(1);
                drop(place);
            });
        }
    }
}

async fn listen(host: &str, port: u16) -> io::Result<TcpListener> {
    let addresses = tokio::net::lookup_host((host, port)).await?;
    let address = addresses.min_by_key(std::net::SocketAddr::is_ipv6).ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// A port that answers, until it is drained or dropped.
pub(crate) struct Serving {
    tasks: TaskTracker,
    stop_on_drop: DropGuard,
}

impl Serving {
    /// Stops accepting and closes idle connections. The tracker tells when the last request has been answered.
    pub(crate) fn drain(self) -> TaskTracker {
        drop(self.stop_on_drop);
        self.tasks.close();
        self.tasks
    }
}
