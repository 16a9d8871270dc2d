//! Finds the channel that a write goes to. MongoDB is asked only before a refusal, in case it is out of date.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::channel::Channel;
use hvdf_common::mongo::CatalogEntry;
use hvdf_common::{ChannelKey, Context};
use hvdf_runtime::settings::Ack;
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;

const FIRST_LOAD_TIMEOUT: Duration = Duration::from_secs(3);
const RELOAD_TIMEOUT: Duration = Duration::from_millis(500);

impl Ingest {
    /// A channel that takes writes now.
    pub(crate) async fn channel(&self, key: &ChannelKey) -> Result<Arc<Channel>, ApiError> {
        let catalog = self.context.catalog();
        if !catalog.is_loaded() {
            Box::pin(self.await_catalog()).await?;
        }
        if let Ok(channel) = self.channel_in_memory(key) {
            return Ok(channel);
        }
        if let Ok(permit) = self.reloads.clone().try_acquire_owned() {
            let (catalog, key) = (catalog.clone(), key.clone());
            let reload = tokio::spawn(async move { (catalog.reload(&key).await, permit) });
            tokio::time::timeout(RELOAD_TIMEOUT, reload).await.ok();
        }
        self.channel_in_memory(key)
    }

    pub(crate) async fn await_catalog(&self) -> Result<(), ApiError> {
        let loaded = tokio::time::timeout(FIRST_LOAD_TIMEOUT, self.context.catalog().loaded()).await;
        let message = "MongoDB has not been reached since the start, so the channels' configurations are unknown";
        loaded.map_err(|_| ApiError::new(ErrorKind::CannotConnect, message))
    }

    /// Whether a channel that has no catalog entry yet is one of the original HVDF's, as far as MongoDB says at once.
    pub(crate) async fn is_unlisted_original(&self, key: &ChannelKey) -> bool {
        if self.context.catalog().get(key).is_some() {
            return false;
        }
        let Ok(permit) = self.reloads.clone().try_acquire_owned() else { return false };
        let (mongo, key) = (self.context.mongo().clone(), key.clone());
        let asking = tokio::spawn(async move { (mongo.finds_time(&key).await, permit) });
        matches!(tokio::time::timeout(RELOAD_TIMEOUT, asking).await, Ok(Ok((Ok(false), _))))
    }

    /// Whether a write that says nothing of `wait` is answered only once it is stored.
    pub(crate) fn waits_by_default(&self, channel: &Channel) -> bool {
        self.context.settings().ingest.ack == Ack::Stored && channel.chain.batching().is_none()
    }

    fn channel_in_memory(&self, key: &ChannelKey) -> Result<Arc<Channel>, ApiError> {
        self.channel_of(&self.context.catalog().get_or_new(key))
    }

    fn channel_of(&self, entry: &CatalogEntry) -> Result<Arc<Channel>, ApiError> {
        let key = &entry.key;
        refuse_if_marked(entry)?;
        if entry.config.is_none() && !self.context.settings().services.channel_service.allow_unconfigured_channels {
            let message = format!(
                "channel {key}: it has no configuration, and allow_unconfigured_channels is false; PUT one first"
            );
            return Err(ApiError::new(ErrorKind::NotFound, message));
        }
        self.context.channel(entry).map_err(|error| {
            let mut messages = vec![format!("channel {key}: this process cannot use its stored configuration")];
            messages.extend(error.messages());
            ApiError::many(ApiError::from(error).kind(), messages)
        })
    }
}

pub(crate) fn refuse_if_marked(entry: &CatalogEntry) -> Result<(), ApiError> {
    let (kind, state) = match entry {
        CatalogEntry { deleting: false, .. } => return Ok(()),
        CatalogEntry { resizing: true, .. } => (ErrorKind::Overloaded, "its number of partitions is being changed"),
        _ => (ErrorKind::Conflict, "it is being deleted, and can be used again after that"),
    };
    Err(ApiError::new(kind, format!("channel {}: {state}", entry.key)).temporary())
}

/// Builds every configured channel, so that no first request pays for it and faults show at the start.
pub(crate) async fn preload(context: Context) {
    context.catalog().loaded().await;
    let build_all = move || {
        let entries = context.catalog().all();
        let configured: Vec<_> = entries.iter().filter(|entry| entry.config.is_some()).collect();
        for entry in &configured {
            let faults = context.channel(entry).map_or_else(|error| error.messages(), |built| built.unbuilt.clone());
            for fault in faults {
                tracing::warn!(channel = ?entry.key.to_string(), "stored configuration: {fault}");
            }
        }
        tracing::info!(channels = configured.len(), "preloaded the configured channels");
    };
    tokio::task::spawn_blocking(build_all).await.ok();
}
