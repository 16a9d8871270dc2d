//! `GET /feed`, `GET /feed/{feed}` and `GET /feed/{feed}/{channel}`: what there is, and how it is doing.
//!
//! A channel is listed if hvdf has a record of it, if the original HVDF configured it, or if it has a collection.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::extract::State;
use bson::doc;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{ChannelKey, FeedName, Outage, SliceId};
use hvdf_runtime::{Access, ApiError, Caller, Params, Path};
use serde::Serialize;

use super::parameters::{ChannelPath, Failures, FeedPath};
use crate::reader::{Reader, Size};
use crate::state::{ChannelState, Facts, Reports, Status};

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Feed {
    name: String,
    /// How many channels it has.
    channels: usize,
}

/// List feeds
///
/// The feeds that the caller may read.
#[utoipa::path(
    get, path = "/feed", operation_id = "listFeeds", tag = "catalogue",
    responses((status = 200, description = "The feeds, by name.", body = Vec<Feed>), Failures),
)]
pub(crate) async fn feeds(
    State(reader): State<Reader>,
    caller: Caller,
    params: Params,
) -> Result<Json<Vec<Feed>>, ApiError> {
    params.expect_only(&[])?;
    let _turn = reader.turn(Size::Short).await?;
    let (mut budget, mongo) = (reader.records_budget(), reader.mongo());
    let gather = async move {
        let databases = mongo.client().list_database_names().authorized_databases(true).await?;
        Ok::<_, Outage>((databases, records(&mongo, None).await?))
    };
    let (databases, records) = budget.run(gather).await?;
    let is_shown =
        |feed: &FeedName| caller.may(Access::Read, feed.as_str()) && !reader.context.is_own_database(feed.as_str());
    let shown = databases.iter().filter_map(|name| FeedName::new(name).ok()).filter(is_shown);
    let steps = shown.map(|feed| with_collections(reader.mongo(), feed)).collect();
    let mut keys: BTreeSet<_> = budget.run_each(steps).await?.into_iter().flatten().collect();
    keys.extend(records.into_keys().filter(|key| is_shown(&key.feed)));
    let keys = Vec::from_iter(keys);
    let feeds = keys.chunk_by(|one, other| one.feed == other.feed);
    Ok(Json(feeds.map(|keys| Feed { name: keys[0].feed.to_string(), channels: keys.len() }).collect()))
}

/// List a feed's channels
///
/// Each with its lag, its dead letters and its problems.
#[utoipa::path(
    get, path = "/feed/{feed}", operation_id = "listChannels", tag = "catalogue",
    params(FeedPath),
    responses((status = 200, description = "The channels, by name.", body = Vec<Status>), Failures),
)]
pub(crate) async fn channels(
    State(reader): State<Reader>,
    Path(feed): Path<String>,
    params: Params,
) -> Result<Json<Vec<Status>>, ApiError> {
    // Any channel will do: the feed is what is checked.
    let feed = reader.context.key(&feed, "any")?.feed;
    params.expect_only(&[])?;
    let _turn = reader.turn(Size::Short).await?;
    let (mut budget, mongo) = (reader.records_budget(), reader.mongo());
    let gather = async move {
        let mut records = records(&mongo, Some(&feed)).await?;
        for key in with_collections(mongo.clone(), feed).await? {
            records.entry(key.clone()).or_insert_with(|| CatalogEntry::blank(key));
        }
        Ok::<_, Outage>((records, mongo.writer_reports(None).await?))
    };
    let (records, reports) = budget.run(gather).await?;
    let steps = records.into_values().map(|record| Facts::gather(reader.clone(), record)).collect();
    let (facts, reports) = (budget.run_each(steps).await?, Reports::new(reports));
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
pub(crate) async fn channel(
    State(reader): State<Reader>,
    Path((feed, channel)): Path<(String, String)>,
    params: Params,
) -> Result<Json<ChannelState>, ApiError> {
    let key = reader.context.key(&feed, &channel)?;
    params.expect_only(&[])?;
    let _turn = reader.turn(Size::Short).await?;
    Ok(Json(ChannelState::read(&reader, &key).await?))
}

/// The records of one feed or of all. Ours take the place of the original's.
async fn records(mongo: &MongoDb, feed: Option<&FeedName>) -> Result<BTreeMap<ChannelKey, CatalogEntry>, Outage> {
    let original = mongo.original_channels().await?.into_iter();
    let original = original.filter(|record| feed.is_none_or(|feed| record.key.feed == *feed));
    Ok(original.chain(mongo.catalog_entries(feed).await?).map(|record| (record.key.clone(), record)).collect())
}

async fn with_collections(mongo: MongoDb, feed: FeedName) -> Result<BTreeSet<ChannelKey>, Outage> {
    let names = mongo.collection_names(&mongo.feed(&feed), doc! {}).await?;
    let channels = names.iter().filter_map(|name| SliceId::parse(name));
    Ok(channels.map(|(channel, _)| ChannelKey { feed: feed.clone(), channel }).collect())
}
