//! What every hvdf process stands on: settings, logs, metrics and HTTP.

mod error;
mod http;
mod service;
pub mod settings;
mod suggest;

pub use error::{ApiError, ErrorBody, ErrorKind};
pub use http::caller::Caller;
pub use http::extract::{Params, Path};
pub use service::{AdminTask, HealthCheck, Service};
pub use settings::{Access, Settings};
pub use suggest::nearest;
