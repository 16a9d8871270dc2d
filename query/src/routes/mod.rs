//! The routes, and their description. Each is a GET, so that a gateway can tell reads from writes by method alone.

mod aggregate;
mod channels;
mod config;
mod console;
mod data;
mod dead_letters;
mod defaults;
mod feeds;
mod latest;
mod names;
mod parameters;

use axum::Router;
use axum::routing::get;

pub(crate) use self::data::SAMPLES_READ;
use crate::reader::Reader;

#[derive(utoipa::OpenApi)]
#[openapi(
    paths(
        data::get, aggregate::get, latest::get, names::sources, names::fields,
        feeds::get, channels::list, channels::state, config::get, defaults::get, dead_letters::get,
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
        .route("/defaults/{feed}", get(defaults::get))
        .route("/feed", get(feeds::get))
        .route("/feed/{feed}", get(channels::list))
        .route("/feed/{feed}/{channel}", get(channels::state))
        .route("/feed/{feed}/{channel}/aggregate", get(aggregate::get))
        .route("/feed/{feed}/{channel}/config", get(config::get))
        .route("/feed/{feed}/{channel}/data", get(data::get))
        .route("/feed/{feed}/{channel}/dead-letters", get(dead_letters::get))
        .route("/feed/{feed}/{channel}/fields", get(names::fields))
        .route("/feed/{feed}/{channel}/latest", get(latest::get))
        .route("/feed/{feed}/{channel}/sources", get(names::sources))
        .with_state(reader)
        .merge(console::router())
}
