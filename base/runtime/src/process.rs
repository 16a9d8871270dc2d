//! Puts a service behind its two ports, and takes it down in the order that loses nothing:
//! not ready, then no new requests, then the answers to those under way, then the service's flush.

use std::time::Duration;

use axum::Router;
use futures_util::future::BoxFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::http::access::Side;
use crate::http::edge;
use crate::http::listener::{Listener, Serving};
use crate::settings::Role;
use crate::{Service, Settings, admin};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(4);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(7);
/// For answers that the flush has set free.
const LAST_ANSWERS_TIMEOUT: Duration = Duration::from_millis(500);

/// A running service's two routers, with access checks, limits and our error body, for a server to mount.
#[must_use = "call `stop` at the end, or what is in flight is not flushed"]
pub struct Routers {
    api: Router,
    admin: Router,
    stopping: CancellationToken,
    stop: BoxFuture<'static, ()>,
}

impl Routers {
    /// Guards a service's routes, and builds its admin routes.
    #[doc(hidden)]
    pub fn new(service: Service, settings: &Settings) -> anyhow::Result<Self> {
        let stopping = CancellationToken::new();
        let admin = edge::guard(admin::routes(service.health, service.tasks, stopping.clone())?, Side::Admin, settings);
        let api = edge::under_root_path(edge::guard(service.router, Side::Api, settings), settings);
        Ok(Self { api, admin, stopping, stop: service.stop })
    }

    /// The API, under `http.root_path`.
    pub fn api(&self) -> Router {
        self.api.clone()
    }

    /// What the admin port serves.
    pub fn admin(&self) -> Router {
        self.admin.clone()
    }

    /// Flushes and stops the service, within seven seconds. Stop serving the API first.
    pub async fn stop(self) {
        self.stopping.cancel();
        // On a task of its own, so that the time limit holds also where the flush blocks its thread.
        if timeout(FLUSH_TIMEOUT, tokio::spawn(self.stop)).await.is_err() {
            tracing::warn!("the flush did not end in time; what was acknowledged stays in Kafka for the next writer");
        }
    }
}

/// A process's ports, bound before its services start, so that a taken port stops it before it joins a pool.
pub struct Ports {
    api: Option<Listener>,
    admin: Listener,
}

impl Ports {
    /// Binds the admin port, and the API's port unless the process is a writer.
    pub async fn bind(role: Role, settings: &Settings) -> anyhow::Result<Self> {
        // The usual soft limit, 1,024 files, is below `limits.connections`. If it cannot be raised, accepting says so.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

        let http = &settings.http;
        let api = match role {
            Role::Writer => None,
            _ => Some(Listener::bind("http.port", &http.host, http.port, http.tls.as_ref()).await?),
        };
        let admin_host = http.admin_host.as_ref().unwrap_or(&http.host);
        let admin = Listener::bind("http.admin_port", admin_host, http.admin_port, http.admin_tls.as_ref()).await?;
        Ok(Self { api, admin })
    }

    /// Starts to answer.
    pub fn serve(self, routers: Routers, settings: &Settings) -> Running {
        let root_path = settings.http.root_path.trim_end_matches('/');
        Running {
            api_url: self.api.as_ref().map(|api| format!("{}{root_path}", api.url)),
            admin_url: self.admin.url.clone(),
            api: self.api.map(|api| api.serve(routers.api(), &settings.limits)),
            admin: self.admin.serve(routers.admin(), &settings.limits),
            routers,
        }
    }
}

/// A service that answers on its ports.
#[must_use = "call `stop` at the end, or what is in flight is not flushed"]
pub struct Running {
    api_url: Option<String>,
    admin_url: String,
    api: Option<Serving>,
    admin: Serving,
    routers: Routers,
}

impl Running {
    /// The API's address, with its root path and no slash at the end. A writer has none.
    pub fn api_url(&self) -> Option<&str> {
        self.api_url.as_deref()
    }

    /// The admin port's address.
    pub fn admin_url(&self) -> &str {
        &self.admin_url
    }

    /// Drains the API and flushes the service, within twelve seconds. The admin port answers until the end.
    pub async fn stop(self) {
        tracing::info!("stopping");
        self.routers.stopping.cancel();
        let requests = self.api.map(Serving::drain);
        let answered = async || {
            if let Some(requests) = &requests {
                requests.wait().await;
            }
        };
        let _ = timeout(DRAIN_TIMEOUT, answered()).await;
        self.routers.stop().await;
        if timeout(LAST_ANSWERS_TIMEOUT, answered()).await.is_err() {
            tracing::warn!("some requests were still under way, and get no answer");
        }
        self.admin.drain();
        tracing::info!("stopped");
    }
}
