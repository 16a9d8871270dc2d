//! The one layer around every route: limits, access, our error body, request ids, the request log and metrics.
//!
//! It is one layer, and allocates little, because a producer may send one sample a request.

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{ConnectInfo, MatchedPath, NestedPath, OriginalUri, Request, State};
use axum::http::{HeaderValue, Method, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use futures_util::FutureExt;

use super::access::{Gate, Side};
use super::client_timer::{ClientTimer, TimedBody};
use super::influx::{self, InfluxRoute};
use super::observe::{self, Observer, REQUEST_ID};
use crate::logging::REQUEST_LOGGER;
use crate::{ApiError, ErrorKind, Settings};

struct Edge {
    side: Side,
    /// Whether InfluxDB's `/ping` and `/health` are answered.
    has_probes: bool,
    gate: Gate,
    observer: Observer,
    url_bytes: usize,
    client_timeout: Duration,
}

/// The routes behind the layer. The result can be nested in another router.
pub(crate) fn guard(routes: Router, side: Side, settings: &Settings) -> Router {
    guard_with(routes, Edge::new(side, settings))
}

fn guard_with(routes: Router, edge: Edge) -> Router {
    routes
        .method_not_allowed_fallback(method_not_allowed)
        .fallback(not_found)
        .layer(middleware::from_fn_with_state(Arc::new(edge), handle))
        // Without this, axum builds a handler's layers anew for each request.
        .with_state(())
}

/// The guarded API under `http.root_path`.
pub(crate) fn under_root_path(api: Router, settings: &Settings) -> Router {
    let root = settings.http.root_path.clone();
    if root == "/" {
        return api;
    }
    let outside = guard_with(Router::new(), Edge { has_probes: false, ..Edge::new(Side::Api, settings) });
    // The console's links are relative, so its address has to end in a slash.
    let add_slash = async |request: Request, next: Next| match request.extensions().get::<OriginalUri>() {
        Some(OriginalUri(uri)) if request.uri().path() == "/" && !uri.path().ends_with('/') => {
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            Redirect::permanent(&format!("{}/{query}", uri.path())).into_response()
        }
        _ => next.run(request).await,
    };
    outside.nest_service(&root, tower::Layer::layer(&middleware::from_fn(add_slash), api))
}

async fn not_found(method: Method, OriginalUri(uri): OriginalUri) -> ApiError {
    ApiError::new(ErrorKind::NotFound, format!("there is no route for {method} {}", uri.path()))
}

async fn method_not_allowed(method: Method, OriginalUri(uri): OriginalUri) -> ApiError {
    let message = format!("{} does not take {method} here; Allow lists what it takes", uri.path());
    ApiError::new(ErrorKind::MethodNotAllowed, message)
}

async fn handle(State(edge): State<Arc<Edge>>, request: Request, next: Next) -> Response {
    let started = Instant::now();
    let (method, id) = (request.method().clone(), edge.observer.request_id(request.headers()));
    let extensions = request.extensions();
    let (matched, nested) = (extensions.get::<MatchedPath>().cloned(), extensions.get::<NestedPath>());
    let route = matched.as_ref().map(|matched| own_route(matched, nested));
    let logged = tracing::enabled!(target: REQUEST_LOGGER, tracing::Level::DEBUG).then(|| {
        let uri = extensions.get::<OriginalUri>().map_or(request.uri(), |original| &original.0);
        (uri.clone(), extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.0))
    });

    let influx_route = InfluxRoute::of(request.uri().path()).filter(|_| edge.side == Side::Api);

    let mut response = edge.answer(request, route, next).await.unwrap_or_else(IntoResponse::into_response);
    if let Some(influx_route) = influx_route {
        response = influx_route.adapt(response);
    }

    let (status, elapsed) = (response.status(), started.elapsed());
    edge.observer.record(&method, route.unwrap_or("none"), status, elapsed);
    let error = response.extensions().get::<ApiError>();
    let request_id = id.to_str().unwrap_or_default();
    if let Some(error) = error {
        observe::count_error(error.kind());
        if error.kind() == ErrorKind::Internal {
            tracing::error!(request_id, %method, route, %error, "a request failed");
        }
    }
    if let Some((uri, peer)) = logged {
        // The query string stays out of the log: it holds samples, and some clients put a password there.
        tracing::debug!(
            target: REQUEST_LOGGER,
            request_id,
            %method,
            path = Uri::path(&uri),
            status = status.as_u16(),
            duration_seconds = elapsed.as_secs_f64(),
            peer = peer.map(tracing::field::display),
            error = error.map(|error| error.kind().name()),
            "request"
        );
    }
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(REQUEST_ID, id);
    response
}

/// A route as its service declared it, without the path that it is nested under.
fn own_route<'a>(matched: &'a MatchedPath, nested: Option<&NestedPath>) -> &'a str {
    let prefix = nested.map_or("", |nested| nested.as_str().trim_end_matches('/'));
    match matched.as_str().strip_prefix(prefix) {
        // axum joins the nested `/` to a prefix with or without its own slash.
        Some("" | "//") => "/",
        Some(route) => route,
        None => matched.as_str(),
    }
}

impl Edge {
    fn new(side: Side, settings: &Settings) -> Self {
        Self {
            side,
            has_probes: side == Side::Api,
            gate: Gate::new(side, settings),
            observer: Observer::new(),
            url_bytes: settings.limits.url_bytes,
            client_timeout: settings.limits.client_timeout,
        }
    }

    async fn answer(&self, request: Request, route: Option<&str>, next: Next) -> Result<Response, ApiError> {
        let (mut parts, mut body) = request.into_parts();
        let url_bytes = parts.uri.path_and_query().map_or(0, |url| url.as_str().len());
        if url_bytes > self.url_bytes {
            let limit = self.url_bytes;
            let message =
                format!("the URL has {url_bytes} bytes, and limits.url_bytes is {limit}; send samples as the body");
            return Err(ApiError::new(ErrorKind::TooLarge, message));
        }
        // These are no routes, so that an application can merge our router with a `/health` of its own.
        if self.has_probes
            && matches!(parts.method, Method::GET | Method::HEAD)
            && let Some(answer) = influx::probe(&parts.uri)
        {
            return Ok(answer);
        }
        let caller = self.gate.admit(&mut parts, route)?;
        parts.extensions.insert(caller);

        let timed_out = (!body.is_end_stream()).then(Arc::<AtomicBool>::default);
        if let Some(timed_out) = timed_out.clone() {
            let timer = ClientTimer::for_sender(self.client_timeout);
            body = Body::new(TimedBody { inner: body, timer, timed_out });
        }
        let answered = AssertUnwindSafe(next.run(Request::from_parts(parts, body))).catch_unwind().await;
        if timed_out.is_some_and(|timed_out| timed_out.load(Ordering::Relaxed)) {
            let message = format!("the body stalled or trickled for limits.client_timeout, {:?}", self.client_timeout);
            return Err(ApiError::new(ErrorKind::RequestTimeout, message));
        }
        answered.map_err(|_| ApiError::new(ErrorKind::Internal, "the request's handler panicked; the log says where"))
    }
}
