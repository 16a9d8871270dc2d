//! Deletes a channel: mark it, delete the topic, drop the data, remove the record. Each step can be repeated, and any
//! ingest process finishes what another has left.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bson::oid::ObjectId;
use hvdf_common::mongo::{CatalogCache, CatalogEntry};
use hvdf_common::{ChannelKey, Outage};
use hvdf_runtime::ApiError;

use super::mark::Mark;
use crate::Ingest;
use crate::channels::refuse_if_marked;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl Ingest {
    /// Returns once the channel is gone, whoever does the work.
    pub(crate) async fn delete_channel(&self, key: &ChannelKey) -> Result<(), ApiError> {
        let (mongo, started) = (self.context.mongo(), Instant::now());
        let mut doomed = None;
        while started.elapsed() < self.context.settings().ingest.wait_timeout.max(2 * Mark::ABANDONED_AFTER) {
            let record = mongo.catalog_entry(key).await?;
            if doomed.is_some() && record.incarnation != doomed {
                self.topics.release(key).await;
                return Ok(self.context.catalog().reload(key).await.map(drop)?);
            } else if record.resizing {
                refuse_if_marked(&record)?;
            } else if record.deleting {
                doomed = record.incarnation;
            } else if !self.exists(&record).await? {
                return Ok(());
            } else if let Some(mark) = Mark::take(&self.context, record).await? {
                return self.finish_deleting(mark).await;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Err(Outage::new(format!("channel {key}: it is still being deleted")).into())
    }

    /// Kafka is asked first, so that a channel is not marked while its topic cannot be deleted.
    async fn exists(&self, record: &CatalogEntry) -> Result<bool, ApiError> {
        Ok(self.topics.describe(&record.key).await?.is_some()
            || record.revision.is_some()
            || record.from_original
            || !self.context.mongo().slices(&record.key).await?.is_empty())
    }

    async fn finish_deleting(&self, mut mark: Mark) -> Result<(), ApiError> {
        let key = mark.record.key.clone();
        let steps = async {
            // Until then, another ingest would make the topic again.
            tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
            if let Some((name, info)) = self.topics.describe(&key).await? {
                self.topics.admin.delete(&name, info.id).await?;
            }
            Ok(self.context.mongo().drop_channel_data(&key).await?)
        };
        mark.guard(steps).await?;
        self.topics.release(&key).await;
        mark.remove_record().await?;
        tracing::info!(channel = ?key.to_string(), "deleted the channel");
        Ok(())
    }

    async fn resume(&self, record: CatalogEntry) -> Result<(), ApiError> {
        match Mark::take(&self.context, record).await? {
            Some(mark) if mark.record.resizing => self.abandon_resizing(mark).await,
            Some(mark) => self.finish_deleting(mark).await,
            None => Ok(()),
        }
    }
}

/// Watches marked channels, and takes over those whose holder has stopped.
#[derive(Default)]
pub(crate) struct Resumer {
    /// When each revision of a marked record was first seen.
    first_seen: HashMap<Option<ObjectId>, Instant>,
}

impl Resumer {
    pub(crate) fn look(&mut self, ingest: &Arc<Ingest>) {
        let mut before = std::mem::take(&mut self.first_seen);
        for record in ingest.context.catalog().all().into_iter().filter(|record| record.deleting) {
            let since = before.remove(&record.revision).unwrap_or_else(Instant::now);
            if since.elapsed() < Mark::ABANDONED_AFTER {
                self.first_seen.insert(record.revision, since);
                continue;
            }
            let ingest = ingest.clone();
            tokio::spawn(async move {
                if let Err(error) = ingest.resume(CatalogEntry::clone(&record)).await {
                    let channel = record.key.to_string();
                    tracing::warn!(?channel, "cannot finish the change to the channel yet: {error}");
                }
            });
        }
    }
}
