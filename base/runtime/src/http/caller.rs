//! Who sent a request, and what they may do.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use crate::settings::{Access, Token};
use crate::{ApiError, ErrorKind};

/// The rights of a request's sender.
#[derive(Debug, Clone)]
pub struct Caller(Rights);

#[derive(Debug, Clone)]
enum Rights {
    /// The service has no tokens.
    Everything,
    /// The entries of `auth.tokens` that have the sender's token.
    Granted(Arc<[Token]>),
}

impl Caller {
    /// A caller who may do everything, as all may where there are no tokens.
    pub const fn unrestricted() -> Self {
        Self(Rights::Everything)
    }

    /// A caller with the rights of these entries together.
    pub fn granted(entries: impl Into<Arc<[Token]>>) -> Self {
        Self(Rights::Granted(entries.into()))
    }

    /// Whether the caller has `access` to `feed`.
    pub fn may(&self, access: Access, feed: &str) -> bool {
        let Rights::Granted(entries) = &self.0 else { return true };
        entries.iter().any(|entry| entry.access >= access && entry.feeds.iter().any(|name| name == "*" || name == feed))
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let caller = parts.extensions.get::<Self>().cloned();
        caller.ok_or_else(|| ApiError::new(ErrorKind::Internal, "this route is served without its access check"))
    }
}
