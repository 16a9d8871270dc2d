//! The `listeners` slot: work that follows the storing of samples.

use async_trait::async_trait;
use bson::RawDocumentBuf;

use crate::{ChannelKey, ChannelName, Outage};

#[async_trait]
pub trait Listener: Send + Sync {
    /// Receives stored samples at least once, each with an `_id` that a repeat shares. After an `Err` the call stays
    /// in the recovery collection, and any writer makes it again later.
    async fn notify(&self, channel: &ChannelKey, samples: &[RawDocumentBuf]) -> Result<(), Outage>;

    /// Another channel of the feed. In place of calling [`notify`](Self::notify), the writer then stores the samples
    /// there too, exactly once.
    fn forwards_to(&self) -> Option<&ChannelName> {
        None
    }

    /// The Kafka topic that it publishes to. No channel may have that among its `input.topics`.
    fn publishes_to(&self) -> Option<&str> {
        None
    }
}
