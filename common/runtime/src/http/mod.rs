//! Serving HTTP.

pub(crate) mod caller;
pub(crate) mod extract;
