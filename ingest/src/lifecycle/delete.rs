//! Deletes a channel: mark it, delete the topic, drop the data, remove its catalog entry. Each step can be repeated,
//! and any ingest process finishes what another has left. If Kafka refuses to delete the topic, nothing has been
//! removed yet: the mark is lifted, and the channel goes on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bson::oid::ObjectId;
use hvdf_common::mongo::{CatalogCache, CatalogEntry};
use hvdf_common::{ChannelKey, Outage};
use hvdf_runtime::{ApiError, ErrorKind};

use super::mark::Mark;
use crate::Ingest;
use crate::channels::refuse_if_marked;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl Ingest {
    /// Returns once the channel is gone, whoever does the work.
    pub(crate) async fn delete_channel(&self, key: &ChannelKey) -> Result<(), ApiError> {
        let (mongo, started) = (self.context.mongo(), Instant::now());
        let mut being_deleted = None;
        while started.elapsed() < self.context.settings().ingest.wait_timeout.max(2 * Mark::ABANDONED_AFTER) {
            let entry = mongo.catalog_entry(key).await?;
            if being_deleted.is_some() && entry.incarnation != being_deleted {
                self.topics.release(key).await;
                return Ok(self.context.catalog().reload(key).await.map(drop)?);
            } else if entry.resizing {
                refuse_if_marked(&entry)?;
            } else if entry.deleting {
                being_deleted = entry.incarnation;
            } else if !self.exists(&entry).await? {
                return Ok(());
            } else if let Some(mark) = Mark::take(&self.context, entry).await? {
                return self.finish_deleting(mark).await;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Err(Outage::new(format!("channel {key}: it is still being deleted")).into())
    }

    /// Kafka is asked first, so that a channel is not marked while Kafka is down.
    async fn exists(&self, entry: &CatalogEntry) -> Result<bool, ApiError> {
        Ok(self.topics.describe(&entry.key).await?.is_some()
            || entry.revision.is_some()
            || entry.from_original
            || !self.context.mongo().slice_names(&entry.key).await?.is_empty())
    }

    async fn finish_deleting(&self, mut mark: Mark) -> Result<(), ApiError> {
        let key = mark.entry.key.clone();
        let names = self.context.topic_names(&key)?;
        let steps = async {
            // Until then, another ingest would make the topic again.
            tokio::time::sleep(CatalogCache::SETTLE_TIME).await;
            // The topic in use goes last, so that a refusal leaves it in place.
            for (name, info) in self.topics.existing(&names).await?.into_iter().rev() {
                self.topics.admin.delete(&name, info.id).await?;
            }
            Ok(self.context.mongo().drop_channel_data(&key).await?)
        };
        if let Err(error) = mark.guard(steps).await {
            if error.kind() == ErrorKind::Conflict {
                mark.lift().await?;
                tracing::warn!(channel = ?key.to_string(), "the channel is not deleted, and goes on: {error}");
            }
            return Err(error);
        }
        self.topics.release(&key).await;
        mark.remove_entry().await?;
        tracing::info!(channel = ?key.to_string(), "deleted the channel");
        Ok(())
    }

    async fn resume(&self, entry: CatalogEntry) -> Result<(), ApiError> {
        match Mark::take(&self.context, entry).await? {
            Some(mark) if mark.entry.resizing => self.abandon_resizing(mark, None).await,
            Some(mark) => self.finish_deleting(mark).await,
            None => Ok(()),
        }
    }
}

/// Watches marked channels, and takes over those whose holder has stopped.
#[derive(Default)]
pub(crate) struct Resumer {
    /// When each revision of a marked entry was first seen.
    first_seen: HashMap<Option<ObjectId>, Instant>,
}

impl Resumer {
    pub(crate) fn look(&mut self, ingest: &Arc<Ingest>) {
        let mut before = std::mem::take(&mut self.first_seen);
        for entry in ingest.context.catalog().all().into_iter().filter(|entry| entry.deleting) {
            let since = before.remove(&entry.revision).unwrap_or_else(Instant::now);
            if since.elapsed() < Mark::ABANDONED_AFTER {
                self.first_seen.insert(entry.revision, since);
                continue;
            }
            let ingest = ingest.clone();
            tokio::spawn(async move {
                if let Err(error) = ingest.resume(CatalogEntry::clone(&entry)).await {
                    let channel = entry.key.to_string();
                    tracing::warn!(?channel, "cannot finish the change to the channel: {error}");
                }
            });
        }
    }
}
