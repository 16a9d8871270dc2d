//! Work on a channel that one writer at a time does, under a lease in MongoDB which also keeps its last result.

use std::time::{Duration, Instant};

use hvdf_common::mongo::TaskResult;
use hvdf_common::{ChannelKey, Outage};

use crate::panic::catch_panic_async;
use crate::pool::Pool;

pub(crate) struct Lease<'a> {
    pub(crate) pool: &'a Pool,
    pub(crate) key: &'a ChannelKey,
    pub(crate) name: &'a str,
    pub(crate) length: Duration,
}

impl Lease<'_> {
    /// `false` where another has it, or the work is not due. It is due `at_once`, and when its `version` has changed.
    pub(crate) async fn take(&self, version: &str, at_once: bool) -> Result<bool, Outage> {
        let Self { pool, key, name, length } = *self;
        Ok(!pool.stopping.is_cancelled()
            && pool.context.mongo().lease_task(key, name, version, &pool.writer_id, length, at_once).await?)
    }

    /// Runs the work for as long as the lease holds.
    pub(crate) async fn run(&self, work: impl Future<Output = Result<String, Outage>>) -> TaskResult {
        let outcome = tokio::select! {
            outcome = catch_panic_async(work) => outcome.and_then(|ran| ran.map_err(|outage| outage.to_string())),
            () = self.hold() => Err("the task's lease passed to another writer".to_owned()),
        };
        let (ok, message) = (outcome.is_ok(), outcome.unwrap_or_else(|reason| reason));
        TaskResult { ok, message, at: bson::DateTime::now(), writer: self.pool.writer_id.clone() }
    }

    /// The work is due again after `wait`.
    pub(crate) async fn release(self, result: &TaskResult, wait: Duration) -> Result<(), Outage> {
        self.pool.context.mongo().finish_task(self.key, self.name, &self.pool.writer_id, result, wait).await
    }

    /// Returns when the lease is lost, or has run out for want of MongoDB.
    async fn hold(&self) {
        let Self { pool, key, name, length } = *self;
        let mut renewed = Instant::now();
        while renewed.elapsed() < length {
            tokio::time::sleep(length / 5).await;
            match pool.context.mongo().renew_task(key, name, &pool.writer_id, length).await {
                Ok(true) => renewed = Instant::now(),
                Ok(false) => return,
                Err(_) => {}
            }
        }
    }
}
