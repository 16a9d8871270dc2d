//! The `deleting` mark on a channel's record, held as a lease.
//!
//! Topics and collections are removed by name, so a process that is late must not go on: it would remove those of the
//! next channel of that name. The holder works only within [`TERM`] of a save of the record, and another process takes
//! over only once it has watched the revision stand still for [`Mark::ABANDONED_AFTER`]. No two clocks are compared.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{Context, Outage};
use hvdf_runtime::ApiError;
use tokio::time::Instant;

use crate::topics::Admin;

const TERM: Duration = Duration::from_secs(2);

pub(super) struct Mark {
    context: Context,
    pub(super) record: CatalogEntry,
}

impl Mark {
    /// Long enough for the holder's last request to Kafka to have ended too.
    pub(super) const ABANDONED_AFTER: Duration = TERM.saturating_add(Admin::DELETE_TIME).saturating_add(TERM);

    /// Sets the mark, or takes over an abandoned one. `None` where the record has changed since it was read.
    pub(super) async fn take(context: &Context, mut record: CatalogEntry) -> Result<Option<Self>, Outage> {
        record.deleting = true;
        let Some(record) = context.mongo().save_channel(&record).await? else { return Ok(None) };
        context.catalog().reload(&record.key).await?;
        Ok(Some(Self { context: context.clone(), record }))
    }

    /// Runs `work` while the lease holds. It stands still during each renewal, and is dropped if one fails.
    pub(super) async fn guard<T>(&mut self, work: impl Future<Output = Result<T, ApiError>>) -> Result<T, ApiError> {
        let mut work = pin!(work);
        loop {
            let end = Instant::now() + TERM;
            self.record = self.mongo().save_channel(&self.record).await?.ok_or_else(taken_over)?;
            // The clock is read before each step, since a frozen process wakes before its timers fire.
            let turn = poll_fn(|waker| match Instant::now() < end {
                true => work.as_mut().poll(waker).map(Some),
                false => Poll::Ready(None),
            });
            if let Ok(Some(outcome)) = tokio::time::timeout_at(end, turn).await {
                return outcome;
            }
        }
    }

    /// Saves the record without the mark.
    pub(super) async fn lift(mut self) -> Result<CatalogEntry, Outage> {
        (self.record.deleting, self.record.resizing) = (false, false);
        let saved = self.mongo().save_channel(&self.record).await?.ok_or_else(taken_over)?;
        self.context.catalog().reload(&saved.key).await?;
        Ok(saved)
    }

    /// Removes the record, which frees the name.
    pub(super) async fn remove_record(self) -> Result<(), Outage> {
        if !self.mongo().remove_channel(&self.record).await? {
            return Err(taken_over());
        }
        self.context.catalog().reload(&self.record.key).await.map(drop)
    }

    fn mongo(&self) -> &MongoDb {
        self.context.mongo()
    }
}

fn taken_over() -> Outage {
    Outage::new("another process has taken over the change to this channel")
}
