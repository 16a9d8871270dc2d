//! The `tasks` slot: periodic work on a channel's collections. One writer at a time runs a task.

use std::sync::Arc;

use async_trait::async_trait;
use bson::Document;
use hvdf_formats::Timestamp;
use mongodb::{Collection, Database};

use crate::channel::Channel;
use crate::mongo::{MongoDb, Slice};
use crate::{Outage, SliceId};

#[async_trait]
pub trait Task: Send + Sync {
    /// Answers a line for the channel's state, on success as on failure. A failed task is tried again.
    async fn run(&self, context: &TaskContext) -> Result<String, Outage>;

    /// Indexes that a slice gets before its first write, each as `createIndexes` takes it.
    fn initial_indexes(&self) -> Vec<Document> {
        Vec::new()
    }
}

/// What one run of a task works on.
#[non_exhaustive]
pub struct TaskContext {
    pub channel: Arc<Channel>,
    /// The feed's database.
    pub database: Database,
    /// The slices that exist, oldest first.
    pub slices: Vec<SliceId>,
    pub now: Timestamp,
    /// Fenced for this run.
    mongo: Option<MongoDb>,
}

impl TaskContext {
    /// A context for a test of a task. It cannot [open slices](Self::open_slice).
    pub fn new(channel: Arc<Channel>, database: Database, slices: Vec<SliceId>, now: Timestamp) -> Self {
        Self { channel, database, slices, now, mongo: None }
    }

    /// The context of a run that starts now.
    #[doc(hidden)]
    pub async fn for_run(channel: Arc<Channel>, mongo: &MongoDb) -> Result<Self, Outage> {
        let mongo = mongo.fenced();
        let slices = mongo.slices(&channel).await?;
        let database = mongo.feed(&channel.key.feed);
        Ok(Self { channel, database, slices, now: Timestamp::now(), mongo: Some(mongo) })
    }

    /// A slice as a storage writes to it, or `None` if it has been dropped. Its writes are journaled, never bring back
    /// a dropped collection, and fail if the connection to MongoDB has broken since the run began.
    pub async fn open_slice(&self, slice: SliceId) -> Result<Option<Slice>, Outage> {
        let mongo = self.mongo.as_ref().ok_or_else(|| Outage::new("only a task that a writer runs can open slices"))?;
        mongo.open_slice(&self.channel.key, self.channel.slice_name(slice)).await
    }

    pub fn collection(&self, slice: SliceId) -> Collection<Document> {
        self.database.collection(&self.channel.collection(slice))
    }
}
