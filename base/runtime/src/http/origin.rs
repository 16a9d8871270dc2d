//! Keeps web pages away from a service that has no tokens.
//!
//! Such a service trusts whoever can reach it, and a browser lets any page reach it in two ways: by sending a form
//! or a `fetch` across origins, and by pointing the page's own name at our address (DNS rebinding).

use std::net::IpAddr;

use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, header};

use crate::{ApiError, ErrorKind, Settings};

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

pub(super) struct OriginGuard {
    /// Our names, beside `localhost` and IP addresses, which no other site can claim.
    names: Vec<String>,
    /// With `auth.open`, programs call us by names that we do not know. A browser's write still has to use a known one.
    any_name: bool,
}

impl OriginGuard {
    pub(super) fn new(settings: &Settings) -> Self {
        let http = &settings.http;
        let names = http.allowed_hosts.iter().chain([&http.host]).chain(&http.admin_host).cloned().collect();
        Self { names, any_name: settings.auth.open }
    }

    pub(super) fn check(&self, request: &Parts) -> Result<(), ApiError> {
        let headers = &request.headers;
        let host = text(headers, header::HOST).or_else(|| request.uri.authority().map(Authority::as_str));
        let (origin, site) = (text(headers, header::ORIGIN), text(headers, SEC_FETCH_SITE));
        let is_browser_write = !request.method.is_safe() && (origin.is_some() || site.is_some());
        if is_browser_write && !is_same_origin(origin, site, host) {
            let message = "a web page on another origin cannot write to a service that has no auth.tokens";
            return Err(ApiError::new(ErrorKind::Forbidden, message));
        }
        match host.map(name_in) {
            Some(name) if (is_browser_write || !self.any_name) && !self.is_ours(name) => Err(ApiError::new(
                ErrorKind::Forbidden,
                format!("Host: this service has no auth.tokens, and {name:?} is not in http.allowed_hosts"),
            )),
            _ => Ok(()),
        }
    }

    fn is_ours(&self, name: &str) -> bool {
        name.parse::<IpAddr>().is_ok()
            || name.rsplit('.').next().is_some_and(|last| last.eq_ignore_ascii_case("localhost"))
            || self.names.iter().any(|ours| ours.eq_ignore_ascii_case(name))
    }
}

/// A header that is not text counts as present and wrong.
fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// The browser's own verdict where it gives one, which holds behind a proxy that rewrites `Host` too.
fn is_same_origin(origin: Option<&str>, site: Option<&str>, host: Option<&str>) -> bool {
    match (site, origin.and_then(|origin| origin.split_once("://")), host) {
        (Some(site), ..) => matches!(site, "same-origin" | "none"),
        (None, Some((_, authority)), Some(host)) => authority.eq_ignore_ascii_case(host),
        _ => false,
    }
}

/// A `Host` header without its port and brackets.
fn name_in(host: &str) -> &str {
    let name = match host.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => host.split(':').next(),
    };
    name.unwrap_or(host).trim_end_matches('.')
}
