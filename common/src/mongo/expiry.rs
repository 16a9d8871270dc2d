//! How metadata ends: by its `expires` field, or with its channel.

use std::time::Duration;

use bson::{Document, doc};
use mongodb::IndexModel;
use mongodb::options::IndexOptions;

use super::client::{MongoDb, prefix_range};
use super::time_limit::in_time;
use super::{claims, dead_letters, progress, reports, task_runs};
use crate::{ChannelKey, Outage};

impl MongoDb {
    /// Makes the indexes by which MongoDB removes metadata once its `expires` has passed.
    pub async fn ensure_expiry(&self) -> Result<(), Outage> {
        let options = IndexOptions::builder().expire_after(Duration::ZERO).sparse(true).build();
        let index = IndexModel::builder().keys(doc! { "expires": 1 }).options(options).build();
        for name in [claims::COLLECTION, dead_letters::COLLECTION, reports::COLLECTION] {
            in_time(self.metadata::<Document>(name).create_index(index.clone())).await?;
        }
        Ok(())
    }

    /// Drops a channel's slices and all its metadata but its catalog entry. That takes as long as there is data.
    pub async fn drop_channel_data(&self, key: &ChannelKey) -> Result<(), Outage> {
        for slice in self.slices(key).await? {
            self.feed(&key.feed).collection::<Document>(&slice.collection(&key.channel)).drop().await?;
        }
        for name in [progress::COLLECTION, claims::COLLECTION, dead_letters::COLLECTION, task_runs::COLLECTION] {
            self.metadata::<Document>(name).delete_many(doc! { "_id": prefix_range(&key.id_prefix()) }).await?;
        }
        Ok(())
    }
}
