//! The `tasks` slot: periodic work on a channel's collections. One writer at a time runs a task.

use std::sync::Arc;

use async_trait::async_trait;
use bson::Document;
use hvdf_formats::Timestamp;
use mongodb::{Collection, Database};

use crate::channel::Channel;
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
}

impl TaskContext {
    pub fn new(channel: Arc<Channel>, database: Database, slices: Vec<SliceId>, now: Timestamp) -> Self {
        Self { channel, database, slices, now }
    }

    pub fn collection(&self, slice: SliceId) -> Collection<Document> {
        self.database.collection(&slice.collection(&self.channel.key.channel))
    }
}
