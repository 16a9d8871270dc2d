//! What every hvdf process stands on: settings, logs, metrics and HTTP.

mod admin;
pub mod duration;
mod error;
mod http;
pub mod logging;
mod process;
mod service;
pub mod settings;
mod signal;
mod suggest;
mod telemetry;
mod values;

pub use error::{ApiError, ErrorBody, ErrorKind};
pub use http::caller::Caller;
pub use http::extract::{Params, Path};
pub use http::influx::{InfluxErrorBody, feed_of_bucket};
pub use process::{Ports, Routers, Running};
pub use service::{AdminTask, HealthCheck, Service};
pub use settings::{Access, Settings};
pub use signal::StopSignal;
pub use suggest::nearest;
pub use telemetry::init_metrics;
