//! Serving HTTP: a `listener` accepts, a `connection` speaks the protocol, and the `edge` wraps every route.

pub(crate) mod access;
pub(crate) mod caller;
mod client_timer;
mod connection;
pub(crate) mod edge;
pub(crate) mod extract;
pub(crate) mod influx;
pub(crate) mod listener;
mod observe;
mod origin;
pub(crate) mod tls;

/// The longest URL that the `http` crate can hold.
pub(crate) const MAX_URL_BYTES: usize = 65_534;
