//! The ids that a packed slice remembered as deleted when it was converted. They keep a replay from bringing those samples
//! back, whatever storage the channel has now.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use bson::oid::ObjectId;
use bson::{Document, doc};

use super::client::{IDS_A_COMMAND, MongoDb, prefix_range};
use super::errors::inserted_all;
use super::time_limit::in_time;
use crate::{ChannelKey, Outage};

pub(super) const COLLECTION: &str = "deleted_ids";

#[derive(serde::Deserialize)]
struct DeletedId {
    sample: ObjectId,
}

fn id(key: &ChannelKey, sample: ObjectId) -> String {
    format!("{}{sample}", key.id_prefix())
}

impl MongoDb {
    pub async fn keep_deleted_ids(&self, key: &ChannelKey, samples: &[ObjectId]) -> Result<(), Outage> {
        for chunk in samples.chunks(IDS_A_COMMAND) {
            let documents = chunk.iter().map(|sample| doc! { "_id": id(key, *sample), "sample": sample });
            inserted_all(in_time(self.metadata::<Document>(COLLECTION).insert_many(documents).ordered(false)).await)?;
        }
        Ok(())
    }

    pub async fn has_deleted_ids(&self, key: &ChannelKey) -> Result<bool, Outage> {
        let of_channel = doc! { "_id": prefix_range(&key.id_prefix()) };
        Ok(in_time(self.metadata::<Document>(COLLECTION).find_one(of_channel)).await?.is_some())
    }

    pub async fn deleted_ids(
        &self,
        key: &ChannelKey,
        range: RangeInclusive<ObjectId>,
    ) -> Result<HashSet<ObjectId>, Outage> {
        let filter = doc! { "_id": { "$gte": id(key, *range.start()), "$lte": id(key, *range.end()) } };
        let found: Vec<DeletedId> = self.find_all(COLLECTION, filter).await?;
        Ok(found.into_iter().map(|deleted| deleted.sample).collect())
    }
}
