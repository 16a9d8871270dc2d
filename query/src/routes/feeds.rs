//! `GET /feed`: the feeds, and how many channels each has.
//!
//! hvdf's catalog must be readable. MongoDB's own lists add the channels that have only collections, and they fail or
//! hang while one shard is down. The answer then goes without what they would add, and says so in a header.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use futures_util::{StreamExt, stream};
use hvdf_common::mongo::MongoDb;
use hvdf_common::plugin::read::ReadError;
use hvdf_common::{ChannelKey, FeedName, Outage};
use hvdf_runtime::{Access, ApiError, Caller, Params};
use serde::Serialize;

use super::channels::catalog_entries;
use super::parameters::Failures;
use crate::admission::ReadKind;
use crate::deadline::{Deadline, PARALLEL_COMMANDS};
use crate::reader::Reader;

pub(super) const INCOMPLETE: HeaderName = HeaderName::from_static("hvdf-incomplete");
/// How long one of MongoDB's lists is waited for. `mongos` looks for a shard that is down for much longer.
const LIST_TIME: Duration = Duration::from_secs(5);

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
    responses(
        (status = 200, description = "The feeds, by name.", body = Vec<Feed>,
            headers(("hvdf-incomplete" = String, description = "`true` if MongoDB could not list everything."))),
        Failures,
    ),
)]
pub(crate) async fn get(
    State(reader): State<Reader>,
    caller: Caller,
    params: Params,
) -> Result<(HeaderMap, Json<Vec<Feed>>), ApiError> {
    params.expect_only(&[])?;
    let permit = reader.admit(ReadKind::Short).await?;
    let is_shown =
        |feed: &FeedName| caller.may(Access::Read, feed.as_str()) && !reader.context.is_own_database(feed.as_str());
    let mut deadline = reader.metadata_deadline();
    let mongo = reader.mongo();
    let entries = deadline.run(async move { catalog_entries(&mongo, None).await }).await?;
    let mut listing = Listing { keys: entries.into_keys().filter(|key| is_shown(&key.feed)).collect(), complete: true };

    let mut feeds = listing.feeds_with_databases(&permit.mongo).await;
    feeds.retain(is_shown);
    listing.add_collections(&permit.mongo, feeds, deadline.max_time()).await;

    let keys = Vec::from_iter(listing.keys);
    let feeds = keys.chunk_by(|one, other| one.feed == other.feed);
    let feeds = feeds.map(|keys| Feed { name: keys[0].feed.to_string(), channels: keys.len() }).collect();
    let headers = (!listing.complete).then_some((INCOMPLETE, HeaderValue::from_static("true")));
    Ok((headers.into_iter().collect(), Json(feeds)))
}

struct Listing {
    keys: BTreeSet<ChannelKey>,
    complete: bool,
}

impl Listing {
    /// The feeds that have a database, or else those that are known already.
    async fn feeds_with_databases(&mut self, mongo: &MongoDb) -> BTreeSet<FeedName> {
        let client = mongo.client().clone();
        let list = async move { Ok(client.list_database_names().authorized_databases(true).await?) };
        match try_to_list("the databases".to_owned(), list).await {
            Some(names) => names.iter().filter_map(|name| FeedName::new(name).ok()).collect(),
            None => {
                self.complete = false;
                self.keys.iter().map(|key| key.feed.clone()).collect()
            }
        }
    }

    async fn add_collections(&mut self, mongo: &MongoDb, feeds: BTreeSet<FeedName>, time_left: Duration) {
        let mut unlisted = feeds.len();
        let mongo = mongo.clone();
        let list = move |feed| {
            let mongo = mongo.clone();
            try_to_list(format!("the collections of {feed}"), async move { mongo.channels_with_slices(&feed).await })
        };
        let lists = stream::iter(feeds).map(list).buffer_unordered(PARALLEL_COMMANDS);
        let mut lists = std::pin::pin!(lists.take_until(tokio::time::sleep(time_left)));
        while let Some(listed) = lists.next().await {
            if let Some(keys) = listed {
                self.keys.extend(keys);
                unlisted -= 1;
            }
        }
        self.complete &= unlisted == 0;
    }
}

async fn try_to_list<T: Send + 'static>(
    what: String,
    list: impl Future<Output = Result<T, Outage>> + Send + 'static,
) -> Option<T> {
    let cause = match Deadline::new(LIST_TIME).run(list).await {
        Ok(listed) => return Some(listed),
        Err(ReadError::TimeLimit) => format!("MongoDB has not answered in {LIST_TIME:?}"),
        Err(error) => error.to_string(),
    };
    tracing::warn!(?cause, "cannot list {what}");
    None
}
