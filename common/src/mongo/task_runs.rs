//! The lease and last result of each task. Times are the server's, so writers' clocks need not agree.

use std::time::Duration;

use bson::{DateTime, Document, doc};
use serde::{Deserialize, Serialize};

use super::client::{MongoDb, from_now, prefix_range};
use super::errors::is_duplicate;
use super::time_limit::in_time;
use crate::{ChannelKey, Outage};

pub(super) const COLLECTION: &str = "task_runs";
/// The name under which a writer leases a channel's range deletes and its conversion. No task can have it.
pub const MAINTENANCE: &str = "#maintenance";
const MAX_MESSAGE_CHARS: usize = 4000;

#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct TaskRun {
    /// As [`ScheduledTask::name`](crate::channel::ScheduledTask::name).
    pub name: String,
    /// `None` until a run has ended.
    pub last: Option<TaskResult>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TaskResult {
    pub ok: bool,
    pub message: String,
    pub at: DateTime,
    pub writer: String,
}

fn id(key: &ChannelKey, name: &str) -> String {
    format!("{}{name}", key.id_prefix())
}

impl MongoDb {
    pub async fn task_runs(&self, key: &ChannelKey) -> Result<Vec<TaskRun>, Outage> {
        self.find_all(COLLECTION, doc! { "_id": prefix_range(&key.id_prefix()) }).await
    }

    /// Takes a task's lease, if it is free and the task is due. It is due at once where `version`, which stands for
    /// its configuration, has changed, and where `now` is set.
    pub async fn lease_task(
        &self,
        key: &ChannelKey,
        name: &str,
        version: &str,
        holder: &str,
        lease: Duration,
        now: bool,
    ) -> Result<bool, Outage> {
        let runs = self.metadata::<Document>(COLLECTION);
        let due = doc! { "$or": [now, { "$lte": ["$due", "$$NOW"] }, { "$ne": ["$version", version] }] };
        let filter = doc! { "_id": id(key, name), "$expr": { "$and": [{ "$lte": ["$lease", "$$NOW"] }, due] } };
        let take = doc! { "holder": { "$literal": holder }, "lease": from_now(lease), "version": version };
        let update = vec![doc! { "$set": take }];
        if in_time(runs.update_one(filter.clone(), update.clone())).await?.matched_count == 1 {
            return Ok(true);
        }
        match in_time(runs.insert_one(doc! { "_id": id(key, name), "name": name })).await {
            Err(error) if is_duplicate(&error) => return Ok(false),
            other => other?,
        };
        Ok(in_time(runs.update_one(filter, update)).await?.matched_count == 1)
    }

    /// `false` where the lease has passed to another.
    pub async fn renew_task(
        &self,
        key: &ChannelKey,
        name: &str,
        holder: &str,
        lease: Duration,
    ) -> Result<bool, Outage> {
        self.update_held(key, name, holder, doc! { "lease": from_now(lease) }).await
    }

    /// Frees the lease, keeps the result, and makes the task due after `wait`.
    pub async fn finish_task(
        &self,
        key: &ChannelKey,
        name: &str,
        holder: &str,
        result: &TaskResult,
        wait: Duration,
    ) -> Result<(), Outage> {
        let mut last = bson::serialize_to_document(result)?;
        last.insert("message", result.message.chars().take(MAX_MESSAGE_CHARS).collect::<String>());
        let set = doc! { "lease": "$$NOW", "due": from_now(wait), "last": { "$literal": last } };
        self.update_held(key, name, holder, set).await.map(drop)
    }

    async fn update_held(&self, key: &ChannelKey, name: &str, holder: &str, set: Document) -> Result<bool, Outage> {
        let filter = doc! { "_id": id(key, name), "holder": holder };
        let runs = self.metadata::<Document>(COLLECTION);
        Ok(in_time(runs.update_one(filter, vec![doc! { "$set": set }])).await?.matched_count == 1)
    }
}
