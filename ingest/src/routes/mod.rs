//! The write routes, and their OpenAPI description. A handler reads the request and words the answer.

mod channel;
mod data;
mod dead_letters;
mod defaults;
mod influx;
mod range;
mod sample;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{delete, post, put};
use hvdf_runtime::ErrorBody;
use utoipa::openapi::{ContentBuilder, Ref, ResponseBuilder};
use utoipa::{IntoParams, OpenApi};

use crate::Ingest;

type State = axum::extract::State<Arc<Ingest>>;

const ERRORS: [(&str, &str); 11] = [
    ("400", "The input cannot be parsed, a name, parameter or header is bad, or a partial write left lines out."),
    ("401", "There is no token, or an unknown one."),
    ("403", "The token, or the page that sent the request, may not do this."),
    ("404", "There is no such channel or dead letter."),
    ("408", "The client stopped sending."),
    ("409", "The request contradicts what exists, or a sample that was waited for became a dead letter."),
    ("413", "The request is past a limit."),
    ("415", "The Content-Encoding is unknown."),
    ("422", "A sample or the configuration breaks a rule."),
    ("429", "There is no room now, and nothing was done. Retry-After says when to try again."),
    ("503", "Kafka or MongoDB is down, and the outcome is unknown. Retry samples with an Idempotency-Key."),
];

pub(crate) fn router(ingest: Arc<Ingest>) -> Router {
    Router::new()
        .route("/defaults/{feed}", put(defaults::put_defaults).delete(defaults::delete_defaults))
        .route("/feed/{feed}/{channel}", delete(channel::delete_channel))
        .route("/feed/{feed}/{channel}/config", put(channel::put_config))
        .route(
            "/feed/{feed}/{channel}/data",
            post(data::post_samples).put(data::post_samples).delete(range::delete_range),
        )
        .route("/feed/{feed}/{channel}/data/{id}", delete(sample::delete_sample))
        .route("/feed/{feed}/{channel}/dead-letters", delete(dead_letters::purge_dead_letters))
        .route("/feed/{feed}/{channel}/dead-letters/replay", post(dead_letters::replay_dead_letters))
        .merge(influx::routes())
        .with_state(ingest)
}

#[derive(serde::Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct ChannelPath {
    /// The feed, which is also the name of its database.
    #[param(pattern = "^[A-Za-z0-9_-]{1,63}$", example = "stocks")]
    feed: String,
    /// The channel: any text that MongoDB allows in a collection's name.
    #[param(min_length = 1, max_length = 160, example = "MSFT")]
    channel: String,
}

/// The status of a write that has no answer to give.
fn status_of(is_pending: bool) -> StatusCode {
    if is_pending { StatusCode::ACCEPTED } else { StatusCode::NO_CONTENT }
}

#[derive(OpenApi)]
#[openapi(
    paths(
        data::post_samples,
        sample::delete_sample,
        range::delete_range,
        channel::put_config,
        channel::delete_channel,
        defaults::put_defaults,
        defaults::delete_defaults,
        dead_letters::replay_dead_letters,
        dead_letters::purge_dead_letters,
    ),
    components(schemas(ErrorBody))
)]
struct Description;

/// The OpenAPI description of the write routes.
pub fn openapi() -> utoipa::openapi::OpenApi {
    with_errors(Description::openapi(), "ErrorBody").merge_from(with_errors(influx::openapi(), "InfluxErrorBody"))
}

/// Adds the errors to each write, with the body that `schema` names.
fn with_errors(mut description: utoipa::openapi::OpenApi, schema: &str) -> utoipa::openapi::OpenApi {
    let body = ContentBuilder::new().schema(Some(Ref::from_schema_name(schema))).build();
    for item in description.paths.paths.values_mut() {
        if let (Some(_), Some(put)) = (&item.post, &mut item.put) {
            put.operation_id = Some("put_samples".into());
        }
        for operation in [&mut item.post, &mut item.put, &mut item.delete].into_iter().flatten() {
            operation.tags = Some(vec!["ingest".into()]);
            for (status, meaning) in ERRORS {
                let response = ResponseBuilder::new().description(meaning).content("application/json", body.clone());
                operation.responses.responses.insert(status.into(), response.build().into());
            }
        }
    }
    description
}
