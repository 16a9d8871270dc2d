//! The routes, and their description. Each is a GET, so that a gateway can tell reads from writes by method alone.

mod aggregate;
mod catalogue;
mod config;
mod console;
mod data;
mod dead_letters;
mod latest;
mod parameters;

use axum::Router;
use axum::routing::get;

pub(crate) use self::data::SAMPLES_READ;
use crate::reader::Reader;

#[derive(utoipa::OpenApi)]
#[openapi(
    paths(
        data::get, aggregate::get, latest::get,
        catalogue::feeds, catalogue::channels, catalogue::channel, config::get, dead_letters::get,
    ),
    components(schemas(hvdf_runtime::ErrorBody)),
    tags(
        (name = "read", description = "Samples, and summaries of them."),
        (name = "catalogue", description = "Feeds, channels, and how they are doing."),
    ),
)]
pub(crate) struct Api;

pub(crate) fn router(reader: Reader) -> Router {
    Router::new()
        .route("/feed", get(catalogue::feeds))
        .route("/feed/{feed}", get(catalogue::channels))
        .route("/feed/{feed}/{channel}", get(catalogue::channel))
        .route("/feed/{feed}/{channel}/aggregate", get(aggregate::get))
        .route("/feed/{feed}/{channel}/config", get(config::get))
        .route("/feed/{feed}/{channel}/data", get(data::get))
        .route("/feed/{feed}/{channel}/dead-letters", get(dead_letters::get))
        .route("/feed/{feed}/{channel}/latest", get(latest::get))
        .with_state(reader)
        .merge(console::router())
}
