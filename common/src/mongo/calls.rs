//! The recovery collection: listeners' calls that have not been made yet.
//!
//! A call may be taken once its `due` has passed. Taking it moves `due` to the end of a lease, so the call of a writer
//! that dies becomes due by itself. A call that has failed too often has no `due`. Times are the server's.

use std::time::Duration;

use bson::oid::ObjectId;
use bson::spec::BinarySubtype;
use bson::{Binary, Document, doc};
use futures_util::TryStreamExt;
use mongodb::options::{IndexOptions, ReturnDocument};
use mongodb::{Collection, IndexModel};
use serde::{Deserialize, Serialize};

use super::client::{MongoDb, after, from_now};
use super::time_limit::in_time;
use crate::{ChannelKey, Outage, PoolName};

/// How long a new call is left to the writer that made it.
const HEAD_START: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Calls(Collection<Call>);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Call {
    #[serde(rename = "_id")]
    pub id: ObjectId,
    pub channel: ChannelKey,
    pub pool: String,
    /// The listener's `{"type", "config"}`, as JSON text.
    pub listener: String,
    /// `count` BSON documents, end to end.
    pub samples: Binary,
    pub count: u32,
    pub failures: u32,
    /// Also tells our documents from those that the original HVDF left in this collection.
    failed: bool,
    due: Option<bson::DateTime>,
    /// Names one taking of the call.
    attempt: Option<ObjectId>,
}

#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct FailedCall {
    #[serde(rename = "_id")]
    pub id: ObjectId,
    pub channel: ChannelKey,
    pub listener: String,
    pub count: u32,
    pub failures: u32,
    pub error: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallCounts {
    /// Calls that are being made, or will be.
    pub waiting: u64,
    /// Calls that wait for an operator.
    pub failed: u64,
}

/// Who takes a call, and for how long.
#[derive(Debug, Clone, Copy)]
pub struct CallLease<'a> {
    pub owner: &'a str,
    pub length: Duration,
}

impl Call {
    pub fn new(channel: &ChannelKey, pool: &PoolName, listener: &str, samples: Vec<u8>, count: u32) -> Self {
        Self {
            id: ObjectId::new(),
            channel: channel.clone(),
            pool: pool.to_string(),
            listener: listener.to_owned(),
            samples: Binary { subtype: BinarySubtype::Generic, bytes: samples },
            count,
            failures: 0,
            failed: false,
            due: Some(after(HEAD_START)),
            attempt: None,
        }
    }

    fn while_held(&self) -> Document {
        doc! { "_id": self.id, "attempt": self.attempt }
    }
}

fn of(channel: Option<&ChannelKey>, failed: bool) -> Document {
    let mut filter = doc! { "failed": failed };
    filter.extend(channel.map(|channel| ("channel".to_owned(), channel.to_string().into())));
    filter
}

impl Calls {
    pub(crate) fn new(mongo: &MongoDb, collection: &str) -> Self {
        Self(mongo.metadata(collection))
    }

    pub async fn ensure_indexes(&self) -> Result<(), Outage> {
        let sparse = || IndexOptions::builder().sparse(true).build();
        let index = |keys| IndexModel::builder().keys(keys).options(sparse()).build();
        in_time(self.0.create_indexes([index(doc! { "due": 1 }), index(doc! { "failed": 1, "channel": 1 })])).await?;
        Ok(())
    }

    pub async fn add(&self, calls: &[Call]) -> Result<(), Outage> {
        in_time(self.0.insert_many(calls)).await?;
        Ok(())
    }

    /// Takes a new call, unless somebody has been quicker.
    pub async fn take(&self, id: ObjectId, lease: &CallLease<'_>) -> Result<Option<Call>, Outage> {
        self.take_one(doc! { "_id": id, "attempt": null, "failed": false }, lease).await
    }

    /// Takes the call that has been due the longest.
    pub async fn take_due(&self, lease: &CallLease<'_>) -> Result<Option<Call>, Outage> {
        // The first bound is for the index, and allows for any sane difference between the clocks.
        let nearly_due = doc! { "$lte": after(Duration::from_secs(60)) };
        self.take_one(doc! { "due": nearly_due, "$expr": { "$lte": ["$due", "$$NOW"] } }, lease).await
    }

    async fn take_one(&self, filter: Document, lease: &CallLease<'_>) -> Result<Option<Call>, Outage> {
        let set =
            doc! { "owner": { "$literal": lease.owner }, "attempt": ObjectId::new(), "due": from_now(lease.length) };
        let update = self.0.find_one_and_update(filter, vec![doc! { "$set": set }]);
        Ok(in_time(update.sort(doc! { "due": 1 }).return_document(ReturnDocument::After)).await?)
    }

    /// `false` where the call is no longer the caller's.
    pub async fn renew(&self, call: &Call, lease: Duration) -> Result<bool, Outage> {
        self.set(call, doc! { "due": from_now(lease) }).await
    }

    /// Leaves the call to others, with no failure counted.
    pub async fn release(&self, call: &Call, wait: Duration) -> Result<(), Outage> {
        self.set(call, doc! { "due": from_now(wait), "owner": "$$REMOVE" }).await.map(drop)
    }

    /// Counts a failure. Without `again_after`, the call stays until it is replayed or purged.
    pub async fn fail(&self, call: &Call, error: &str, again_after: Option<Duration>) -> Result<(), Outage> {
        let due = again_after.map_or_else(|| "$$REMOVE".into(), |wait| bson::Bson::from(from_now(wait)));
        let error: String = error.chars().take(1000).collect();
        let (failures, failed) = (i64::from(call.failures) + 1, again_after.is_none());
        let set =
            doc! { "due": due, "failed": failed, "failures": { "$literal": failures }, "error": { "$literal": error } };
        self.set(call, set).await.map(drop)
    }

    async fn set(&self, call: &Call, set: Document) -> Result<bool, Outage> {
        Ok(in_time(self.0.update_one(call.while_held(), vec![doc! { "$set": set }])).await?.matched_count == 1)
    }

    /// The call has been made.
    pub async fn remove(&self, call: &Call) -> Result<(), Outage> {
        in_time(self.0.delete_one(doc! { "_id": call.id })).await?;
        Ok(())
    }

    pub async fn counts(&self, channel: Option<&ChannelKey>) -> Result<CallCounts, Outage> {
        let waiting = in_time(self.0.count_documents(of(channel, false))).await?;
        Ok(CallCounts { waiting, failed: in_time(self.0.count_documents(of(channel, true))).await? })
    }

    /// The oldest calls that have failed too often.
    pub async fn failed(&self, channel: Option<&ChannelKey>, limit: usize) -> Result<Vec<FailedCall>, Outage> {
        let failed = self.0.clone_with_type::<FailedCall>();
        let find = failed.find(of(channel, true)).projection(doc! { "samples": 0 }).sort(doc! { "_id": 1 });
        Ok(find.limit(limit as i64).await?.try_collect().await?)
    }

    /// Makes the failed calls due again, and answers how many.
    pub async fn replay(&self, channel: Option<&ChannelKey>) -> Result<u64, Outage> {
        let set = doc! { "failed": false, "failures": { "$literal": 0 }, "due": "$$NOW" };
        Ok(self.0.update_many(of(channel, true), vec![doc! { "$set": set }]).await?.modified_count)
    }

    /// Discards the failed calls, and answers how many.
    pub async fn purge(&self, channel: Option<&ChannelKey>) -> Result<u64, Outage> {
        Ok(self.0.delete_many(of(channel, true)).await?.deleted_count)
    }
}
