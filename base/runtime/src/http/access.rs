//! Decides whether a request may go on to its route.
//!
//! Routes are closed by default: one that is not named here needs `read` for a GET and `admin` for anything else,
//! on its `{feed}`, or on all feeds if it has none. Tokens are compared in constant time, and never logged.

use std::collections::BTreeMap;

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, header};
use base64::Engine;
use futures_util::FutureExt;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::influx::feed_of_bucket;
use super::origin::OriginGuard;
use crate::settings::Token;
use crate::{Access, ApiError, Caller, ErrorKind, Params, Settings};

const ALL_FEEDS: &str = "*";

type TokenDigest = [u8; 32];

/// Which of a process's two ports a router serves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Api,
    Admin,
}

enum Need {
    Nothing,
    /// Any token that we know. The route itself checks what the caller may see or do.
    AnyToken,
    OnFeed(Access, FeedFrom),
}

enum FeedFrom {
    Path,
    /// The parameter `db`.
    Database,
    /// The parameter `bucket`.
    Bucket,
}

fn need(side: Side, method: &Method, route: Option<&str>) -> Need {
    let reads = matches!(*method, Method::GET | Method::HEAD);
    let Some(route) = route else { return Need::AnyToken };
    match (side, route) {
        (Side::Admin, _) if reads => Need::Nothing,
        (Side::Api, "/" | "/console" | "/openapi.json") if reads => Need::Nothing,
        (Side::Api, _) if reads && route.starts_with("/console/") => Need::Nothing,
        (Side::Api, "/feed") if reads => Need::AnyToken,
        (Side::Api, "/query") => Need::AnyToken,
        (Side::Api, _) if reads => Need::OnFeed(Access::Read, FeedFrom::Path),
        (Side::Api, "/feed/{feed}/{channel}/data") if method == Method::DELETE => {
            Need::OnFeed(Access::Admin, FeedFrom::Path)
        }
        (Side::Api, "/feed/{feed}/{channel}/data" | "/feed/{feed}/{channel}/data/{id}") => {
            Need::OnFeed(Access::Write, FeedFrom::Path)
        }
        (Side::Api, "/write" | "/api/v3/write_lp") => Need::OnFeed(Access::Write, FeedFrom::Database),
        (Side::Api, "/api/v2/write") => Need::OnFeed(Access::Write, FeedFrom::Bucket),
        _ => Need::OnFeed(Access::Admin, FeedFrom::Path),
    }
}

pub(super) struct Gate {
    side: Side,
    /// Digests, so that comparing takes the same time whatever the tokens' lengths.
    callers: Vec<(TokenDigest, Caller)>,
    origins: OriginGuard,
}

impl Gate {
    pub(super) fn new(side: Side, settings: &Settings) -> Self {
        let mut entries: BTreeMap<TokenDigest, Vec<Token>> = BTreeMap::new();
        for entry in &settings.auth.tokens {
            entries.entry(Sha256::digest(&entry.token).into()).or_default().push(entry.clone());
        }
        let callers = entries.into_iter().map(|(digest, entries)| (digest, Caller::granted(entries))).collect();
        Self { side, callers, origins: OriginGuard::new(settings) }
    }

    /// The caller, if they may make this request. `route` is `None` for a path that we do not serve.
    pub(super) fn admit(&self, request: &mut Parts, route: Option<&str>) -> Result<Caller, ApiError> {
        let (access, feed_from) = match need(self.side, &request.method, route) {
            Need::Nothing => return Ok(Caller::granted([])),
            _ if self.callers.is_empty() => return self.origins.check(request).map(|()| Caller::unrestricted()),
            Need::AnyToken => return self.identify(request, route),
            Need::OnFeed(access, feed_from) => (access, feed_from),
        };
        let caller = self.identify(request, route)?;
        let params = |request: &Parts| Params::parse(request.uri.query().unwrap_or_default());
        let feed = match feed_from {
            FeedFrom::Path => feed_in_path(request)?,
            FeedFrom::Database => params(request)?.require("db")?.into(),
            FeedFrom::Bucket => feed_of_bucket(params(request)?.require("bucket")?).into(),
        };
        if caller.may(access, &feed) {
            return Ok(caller);
        }
        let access = format!("{access:?}").to_lowercase();
        let feed = if feed == ALL_FEEDS { "all feeds".into() } else { format!("the feed {feed:?}") };
        Err(ApiError::new(ErrorKind::Forbidden, format!("this request needs a token with {access} access to {feed}")))
    }

    fn identify(&self, request: &Parts, route: Option<&str>) -> Result<Caller, ApiError> {
        let refuse = |message| ApiError::new(ErrorKind::Unauthorized, message);
        // Some InfluxDB 1 clients can send their password only as `p`.
        let in_url = || {
            let query = request.uri.query().filter(|_| matches!(route, Some("/write" | "/query")))?;
            Some(Presented::only(Params::parse(query).ok()?.get("p")?))
        };
        let presented = Presented::in_headers(&request.headers)
            .or_else(in_url)
            .ok_or_else(|| refuse("send a token: Authorization: Bearer TOKEN"))?;
        let found = self.caller_with(&presented.whole).or_else(|| self.caller_with(&presented.after_user?));
        found.cloned().ok_or_else(|| refuse("Authorization: this token is not known"))
    }

    fn caller_with(&self, digest: &TokenDigest) -> Option<&Caller> {
        // No early return: the time must not tell which entry matched.
        let mut found = None;
        for (known, caller) in &self.callers {
            if known[..].ct_eq(&digest[..]).into() {
                found = Some(caller);
            }
        }
        found
    }
}

/// The token that a request has.
struct Presented {
    whole: TokenDigest,
    /// What follows the first colon of `Token USER:TOKEN`. A token may itself hold a colon, so `whole` is tried first.
    after_user: Option<TokenDigest>,
}

impl Presented {
    fn only(token: impl AsRef<[u8]>) -> Self {
        Self { whole: Sha256::digest(token).into(), after_user: None }
    }

    /// Reads `Bearer TOKEN`, `Basic` with the token as the password, and InfluxDB's `Token [USER:]TOKEN`.
    fn in_headers(headers: &HeaderMap) -> Option<Self> {
        let (scheme, credentials) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.trim().split_once(' ')?;
        let credentials = credentials.trim();
        if scheme.eq_ignore_ascii_case("basic") {
            let pair = base64::engine::general_purpose::STANDARD.decode(credentials).ok()?;
            return Some(Self::only(pair.splitn(2, |byte| *byte == b':').nth(1)?));
        }
        if scheme.eq_ignore_ascii_case("token") {
            let after_user = credentials.split_once(':').map(|(_, token)| Sha256::digest(token).into());
            return Some(Self { after_user, ..Self::only(credentials) });
        }
        scheme.eq_ignore_ascii_case("bearer").then(|| Self::only(credentials))
    }
}

/// The route's `{feed}`, decoded as its handler will see it.
fn feed_in_path(request: &mut Parts) -> Result<String, ApiError> {
    let parts = RawPathParams::from_request_parts(request, &()).now_or_never().and_then(Result::ok);
    let parts = parts.ok_or_else(|| ApiError::new(ErrorKind::InvalidName, "the path is not UTF-8"))?;
    Ok(parts.iter().filter(|(name, _)| *name == "feed").last().map_or(ALL_FEEDS, |(_, feed)| feed).to_owned())
}
