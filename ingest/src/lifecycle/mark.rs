//! The `deleting` mark on a channel's catalog entry, held as a lease.
//!
//! Topics and collections are removed by name, so a process that is late must not go on: it would remove those of the
//! next channel of that name. The holder works only within [`LEASE_TIME`] of a save of the entry, and another process
//! takes over only once it has watched the revision stand still for [`Mark::ABANDONED_AFTER`]. No two clocks are
//! compared.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{Context, Outage};
use hvdf_runtime::ApiError;
use tokio::time::Instant;

use crate::topics::Admin;

const LEASE_TIME: Duration = Duration::from_secs(2);

pub(super) struct Mark {
    context: Context,
    pub(super) entry: CatalogEntry,
}

impl Mark {
    /// Long enough for the holder's last request to Kafka to have ended too.
    pub(super) const ABANDONED_AFTER: Duration =
        LEASE_TIME.saturating_add(Admin::DELETE_TIME).saturating_add(LEASE_TIME);

    /// Sets the mark, or takes over an abandoned one. `None` where the entry has changed since it was read.
    pub(super) async fn take(context: &Context, mut entry: CatalogEntry) -> Result<Option<Self>, Outage> {
        entry.deleting = true;
        let Some(entry) = context.mongo().save_channel(&entry).await? else { return Ok(None) };
        context.catalog().reload(&entry.key).await?;
        Ok(Some(Self { context: context.clone(), entry }))
    }

    /// Runs `work` while the lease holds. It stands still during each renewal, and is dropped if one fails.
    pub(super) async fn guard<T>(&mut self, work: impl Future<Output = Result<T, ApiError>>) -> Result<T, ApiError> {
        let mut work = pin!(work);
        loop {
            let end = Instant::now() + LEASE_TIME;
            self.entry = self.mongo().save_channel(&self.entry).await?.ok_or_else(taken_over)?;
            // The clock is read before each step, since a frozen process wakes before its timers fire.
            let step = poll_fn(|waker| match Instant::now() < end {
                true => work.as_mut().poll(waker).map(Some),
                false => Poll::Ready(None),
            });
            if let Ok(Some(outcome)) = tokio::time::timeout_at(end, step).await {
                return outcome;
            }
        }
    }

    /// Saves the entry without the mark.
    pub(super) async fn lift(mut self) -> Result<CatalogEntry, Outage> {
        self.entry.deleting = false;
        self.entry.resizing = false;
        let saved = self.mongo().save_channel(&self.entry).await?.ok_or_else(taken_over)?;
        self.context.catalog().reload(&saved.key).await?;
        Ok(saved)
    }

    /// Removes the entry, which frees the name.
    pub(super) async fn remove_entry(self) -> Result<(), Outage> {
        if !self.mongo().remove_channel(&self.entry).await? {
            return Err(taken_over());
        }
        self.context.catalog().reload(&self.entry.key).await.map(drop)
    }

    fn mongo(&self) -> &MongoDb {
        self.context.mongo()
    }
}

fn taken_over() -> Outage {
    Outage::new("another process has taken over the change to this channel")
}
