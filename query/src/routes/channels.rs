//! `GET /feed/{feed}` and `GET /feed/{feed}/{channel}`: a feed's channels, and how each is doing.
//!
//! A channel is listed if it has a catalog entry, if the original HVDF configured it, or if it has a collection.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{ChannelKey, FeedName, Outage};
use hvdf_runtime::{ApiError, Params, Path};

use super::parameters::{ChannelPath, Failures, FeedPath};
use crate::admission::ReadKind;
use crate::reader::Reader;
use crate::state::{ChannelState, Facts, Reports, Status};

/// List a feed's channels
///
/// Each with its lag, its dead letters and its problems.
#[utoipa::path(
    get, path = "/feed/{feed}", operation_id = "listChannels", tag = "catalogue",
    params(FeedPath),
    responses((status = 200, description = "The channels, by name.", body = Vec<Status>), Failures),
)]
pub(crate) async fn list(
    State(reader): State<Reader>,
    Path(feed): Path<String>,
    params: Params,
) -> Result<Json<Vec<Status>>, ApiError> {
    let feed = reader.context.feed(&feed)?;
    params.expect_only(&[])?;
    let _permit = reader.admit(ReadKind::Short).await?;
    let mut deadline = reader.metadata_deadline();
    let mongo = reader.mongo();
    let gather = async move {
        let mut entries = catalog_entries(&mongo, Some(&feed)).await?;
        for key in mongo.channels_with_slices(&feed).await? {
            entries.entry(key.clone()).or_insert_with(|| CatalogEntry::blank(key));
        }
        Ok::<_, Outage>((entries, mongo.writer_reports(None).await?))
    };
    let (entries, reports) = deadline.run(gather).await?;
    let steps = entries.into_values().map(|entry| Facts::gather(reader.clone(), entry)).collect();
    let facts = deadline.run_each(steps).await?;
    let reports = Reports::new(reports);
    Ok(Json(facts.iter().map(|facts| Status::new(facts, &reports)).collect()))
}

/// Read a channel's state
///
/// A channel that nobody has used yet has a state too, which names its topic.
#[utoipa::path(
    get, path = "/feed/{feed}/{channel}", operation_id = "readState", tag = "catalogue",
    params(ChannelPath),
    responses((status = 200, description = "The state.", body = ChannelState), Failures),
)]
pub(crate) async fn state(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    params: Params,
) -> Result<Json<ChannelState>, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    params.expect_only(&[])?;
    let permit = reader.admit(ReadKind::Short).await?;
    Ok(Json(ChannelState::read(&reader, &permit, &key).await?))
}

/// The entries of one feed or of all. Ours take the place of the original HVDF's.
pub(super) async fn catalog_entries(
    mongo: &MongoDb,
    feed: Option<&FeedName>,
) -> Result<BTreeMap<ChannelKey, CatalogEntry>, Outage> {
    let original = mongo.original_channels().await?.into_iter();
    let original = original.filter(|entry| feed.is_none_or(|feed| entry.key.feed == *feed));
    Ok(original.chain(mongo.catalog_entries(feed).await?).map(|entry| (entry.key.clone(), entry)).collect())
}
