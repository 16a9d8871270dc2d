//! `DELETE …/data`: a range delete.

use axum::Json;
use axum::http::StatusCode;
use hvdf_common::Timestamp;
use hvdf_common::criteria::{Criteria, Faults};
use hvdf_common::mongo::Conditions;
use hvdf_runtime::{ApiError, Params, Path};
use serde::Serialize;
use utoipa::ToSchema;

use super::{ChannelPath, State};
use crate::detached;

const NAMES: [&str; 6] = ["from", "to", "source", "query", "wait", "dry_run"];

#[derive(Serialize, ToSchema)]
pub(super) struct Deleted {
    /// Samples, or rollups.
    deleted: u64,
}

/// Delete the samples of a range
///
/// Those that a read with the same parameters returns. No sample that is sent after the answer is touched.
#[utoipa::path(
    delete,
    path = "/feed/{feed}/{channel}/data",
    params(
        ChannelPath,
        ("from" = String, Query, example = "now-2h", description = "The window's start, which is included."),
        ("to" = String, Query, example = "now-1h", description = "The window's end, which is not."),
        ("source" = Option<String>, Query, description = "One source, or a JSON array of them."),
        ("query" = Option<String>, Query, description = "A MongoDB filter."),
        ("wait" = Option<bool>, Query, description = "Answer only once the samples are gone."),
        ("dry_run" = Option<bool>, Query, description = "Count them, and delete nothing."),
    ),
    responses(
        (status = 200, description = "Writers will apply the delete, or have.", body = Deleted),
        (status = 202, description = "Writers will apply it, and the wait for that has ended.", body = Deleted),
        (status = 504, description = "Counting ran past `query.timeout`.", body = hvdf_runtime::ErrorBody),
    ),
)]
pub(super) async fn delete_range(
    ingest: State,
    Path(path): Path<ChannelPath>,
    params: Params,
) -> Result<(StatusCode, Json<Deleted>), ApiError> {
    let key = ingest.context.key(&path.feed, &path.channel)?;
    let mut faults = Faults::of_unknown(&params, &NAMES, &[]);
    let Criteria { window, sources, filter } = Criteria::parse(&params, Timestamp::now().millis(), &mut faults);
    for end in ["from", "to"].into_iter().filter(|end| params.get(end).is_none()) {
        faults.add(end, "a range delete needs both from and to");
    }
    let [waits, is_dry_run] = ["wait", "dry_run"].map(|name| faults.keep(params.flag(name)).flatten());
    faults.check()?;
    let channel = ingest.channel(&key).await?;
    let waits = waits.unwrap_or_else(|| ingest.waits_by_default(&channel));
    let (window, conditions) = (window.resolve(false), Conditions { sources, filter });

    let (status, deleted) = detached(async move {
        let count = ingest.count_range(&key, window, &conditions).await?;
        if is_dry_run == Some(true) {
            return Ok::<_, ApiError>((StatusCode::OK, count));
        }
        Ok(match ingest.request_range_delete(&key, window, &conditions).await?.filter(|_| waits) {
            None => (StatusCode::OK, count),
            Some(id) => match ingest.await_range_delete(&key, id).await? {
                Some(removed) => (StatusCode::OK, removed),
                None => (StatusCode::ACCEPTED, count),
            },
        })
    })
    .await?;
    Ok((status, Json(Deleted { deleted })))
}
