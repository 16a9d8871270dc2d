//! From Kafka into each partition's inbox.
//!
//! One consumer is the group's member, and another does the fetching. So a writer that cannot store keeps its place in
//! the group without any care, and a partition can be stopped and started at any offset, whatever the group is doing.

mod discover;
mod fetch;
mod group;
mod inbox;
mod lookup;
mod record;

use std::sync::Arc;

use hvdf_common::kafka::Inspector;

pub(crate) use self::fetch::FetchThread;
pub(crate) use self::group::{Group, Rebalance};
pub(crate) use self::inbox::{Inbox, InboxLimits, QueuedBytes, TakeLimits, Waiting};
pub(crate) use self::lookup::Lookups;
pub(crate) use self::record::Record;
use crate::pool::Pool;

/// The writer's Kafka clients.
pub(crate) struct Consumer {
    pub(crate) group: Group,
    pub(crate) fetch_thread: FetchThread,
    pub(crate) inspector: Inspector,
    pub(crate) lookups: Lookups,
}

/// Returns once the writer is stopping.
pub(crate) async fn keep_subscribed(pool: Arc<Pool>, consumer: Arc<Consumer>) {
    discover::keep_subscribed(&pool, &consumer.inspector, &consumer.group).await;
}
