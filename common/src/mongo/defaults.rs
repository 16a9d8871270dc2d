//! The configuration that a feed's new channels start with. A channel's entry gets a copy when it is first saved.

use std::sync::Arc;

use bson::oid::ObjectId;
use bson::{Document, doc};
use serde::{Deserialize, Serialize};

use super::client::MongoDb;
use super::time_limit::in_time;
use crate::{FeedName, Outage};

pub(super) const COLLECTION: &str = "defaults";

#[derive(Serialize, Deserialize)]
pub(super) struct Defaults {
    #[serde(rename = "_id")]
    pub(super) feed: String,
    /// New with each save.
    pub(super) revision: ObjectId,
    /// As JSON text.
    pub(super) config: Arc<str>,
}

impl MongoDb {
    pub async fn defaults(&self, feed: &FeedName) -> Result<Option<Arc<str>>, Outage> {
        let found = in_time(self.metadata::<Defaults>(COLLECTION).find_one(doc! { "_id": feed.as_str() })).await?;
        Ok(found.map(|defaults| defaults.config))
    }

    /// How many feeds have defaults, beside this one.
    pub async fn count_other_defaults(&self, feed: &FeedName) -> Result<u64, Outage> {
        let others = doc! { "_id": { "$ne": feed.as_str() } };
        Ok(in_time(self.metadata::<Document>(COLLECTION).count_documents(others)).await?)
    }

    pub async fn save_defaults(&self, feed: &FeedName, config: &str) -> Result<(), Outage> {
        let defaults = Defaults { feed: feed.to_string(), revision: ObjectId::new(), config: config.into() };
        let collection = self.metadata::<Defaults>(COLLECTION);
        in_time(collection.replace_one(doc! { "_id": feed.as_str() }, defaults).upsert(true)).await?;
        Ok(())
    }

    pub async fn remove_defaults(&self, feed: &FeedName) -> Result<(), Outage> {
        in_time(self.metadata::<Document>(COLLECTION).delete_one(doc! { "_id": feed.as_str() })).await?;
        Ok(())
    }
}
