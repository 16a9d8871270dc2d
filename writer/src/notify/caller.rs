//! Makes the calls that this writer has queued, and those that it finds waiting in the recovery collection: failed
//! ones that are due again, ones that found a queue full, and ones whose writer has died.

use std::sync::Arc;
use std::time::Duration;

use bson::RawDocumentBuf;
use hvdf_common::Outage;
use hvdf_common::mongo::{Call, CallLease};
use hvdf_common::plugin::Listener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::TaskTracker;

use super::queue::CallQueue;
use crate::metrics;
use crate::panic::catch_panic_async;
use crate::pool::Pool;

/// A call whose lease is not renewed for this long has lost its writer.
const LEASE: Duration = Duration::from_secs(10);
/// The first wait after a failure where this writer does not poll; each further failure doubles it.
const DEFAULT_RETRY: Duration = Duration::from_secs(3);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
const COUNT_INTERVAL: Duration = Duration::from_secs(5);

struct Caller {
    pool: Arc<Pool>,
    threads: Arc<Semaphore>,
    running: TaskTracker,
}

/// Returns when the writer has stopped and its running calls have.
pub(crate) async fn keep_calling(queue: Arc<CallQueue>) {
    let pool = queue.pool.clone();
    let size = pool.context.settings().services.async_service.processing_thread_pool_size;
    let caller = Arc::new(Caller { pool, threads: Arc::new(Semaphore::new(size)), running: TaskTracker::new() });
    tokio::spawn(caller.clone().keep_polling());
    tokio::spawn(keep_counting(caller.pool.clone()));
    let mut queue = queue.receiver.lock().await;
    loop {
        // The thread is taken second, or waiting for an id would keep one from the polls.
        let next = async { Some((queue.recv().await?, caller.threads.clone().acquire_owned().await.ok()?)) };
        let Some(Some((id, thread))) = caller.pool.flushed.run_until_cancelled(next).await else { break };
        let inner = caller.clone();
        caller.running.spawn(async move {
            // After an error the call is still in the collection, for a poll.
            if let Ok(Some(call)) = inner.pool.context.calls().take(id, &inner.lease()).await {
                inner.make(call, thread).await;
            }
        });
    }
    caller.running.close();
    caller.running.wait().await;
}

async fn keep_counting(pool: Arc<Pool>) {
    loop {
        pool.context.calls().counts(None).await.map(metrics::kept_calls).ok();
        if !pool.pause(COUNT_INTERVAL).await {
            return;
        }
    }
}

impl Caller {
    fn lease(&self) -> CallLease<'_> {
        let signature = &self.pool.context.settings().services.async_service.service_signature;
        CallLease { owner: signature.as_deref().unwrap_or(&self.pool.writer_id), length: LEASE }
    }

    async fn keep_polling(self: Arc<Self>) {
        let calls = self.pool.context.calls();
        let settings = &self.pool.context.settings().services.async_service;
        let Some(interval) = settings.recovery_poll_time else { return };
        let mut indexed = false;
        while self.pool.pause(interval).await {
            indexed = indexed || calls.ensure_indexes().await.is_ok();
            while let Ok(thread) = self.threads.clone().acquire_owned().await
                && !self.pool.stopping.is_cancelled()
                && let Ok(Some(call)) = calls.take_due(&self.lease()).await
            {
                let caller = self.clone();
                self.running.spawn(async move { caller.make(call, thread).await });
            }
        }
    }

    async fn make(&self, call: Call, _thread: OwnedSemaphorePermit) {
        let calls = self.pool.context.calls();
        let settings = &self.pool.context.settings().services.async_service;
        let first_wait = settings.recovery_poll_time.unwrap_or(DEFAULT_RETRY);
        let outcome = match self.listener(&call) {
            Ok(listener) => self.call(&*listener, &call, settings.failure_recovery_timeout).await,
            // Another pool may have plugins and webhook hosts that this one lacks.
            Err(_) if call.pool != self.pool.name.as_str() => return drop(calls.release(&call, first_wait).await),
            Err(reason) => Err(reason),
        };
        metrics::call(outcome.is_ok());
        // Where MongoDB does not hear of the end, the lease runs out and the call is made again.
        let _ = match outcome {
            Ok(()) => calls.remove(&call).await,
            Err(reason) => {
                let again = call.failures + 1 < settings.max_task_failures;
                let wait = first_wait.saturating_mul(1 << call.failures.min(16)).min(LONGEST_RETRY);
                let next = if again { "is made again later" } else { "is kept as failed" };
                tracing::warn!(channel = ?call.channel.to_string(), ?reason, "a listener's call failed, and {next}");
                calls.fail(&call, &reason, again.then_some(wait)).await
            }
        };
    }

    /// The channel's own where it still has that listener, since it may hold connections.
    fn listener(&self, call: &Call) -> Result<Arc<dyn Listener>, String> {
        let context = &self.pool.context;
        let spec: serde_json::Value = serde_json::from_str(&call.listener).map_err(|error| error.to_string())?;
        let channel = context.channel(&self.pool.cached_entry(&call.channel)).ok().filter(|c| c.unbuilt.is_empty());
        match channel.iter().flat_map(|channel| &channel.listeners).find(|configured| configured.spec == spec) {
            Some(configured) => Ok(configured.listener.clone()),
            None => context.plugin(&call.channel, &spec).map_err(|error| error.to_string()),
        }
    }

    async fn call(&self, listener: &dyn Listener, call: &Call, hung_after: Option<Duration>) -> Result<(), String> {
        let mut bytes = &call.samples.bytes[..];
        let samples = (0..call.count).map(|_| RawDocumentBuf::from_reader(&mut bytes)).collect::<Result<Vec<_>, _>>();
        let samples = samples.map_err(|error| format!("the kept samples cannot be read: {error}"))?;
        let notified = catch_panic_async(listener.notify(&call.channel, &samples));
        tokio::select! {
            outcome = tokio::time::timeout(hung_after.unwrap_or(Duration::MAX), notified) => {
                outcome.map_err(|_| "it ran past failure_recovery_timeout".to_owned())??.map_err(|outage| outage.to_string())
            }
            lost = self.hold_lease(call) => Err(lost.to_string()),
        }
    }

    async fn hold_lease(&self, call: &Call) -> Outage {
        loop {
            tokio::time::sleep(LEASE / 4).await;
            if let Ok(false) = self.pool.context.calls().renew(call, LEASE).await {
                return Outage::stale("the call passed to another writer, or was purged");
            }
        }
    }
}
