//! Replaces a channel's configuration. Its layout changes by a conversion, or else only while it has no data: the catalog entry is unpinned
//! before the last look for data, and saved by compare-and-set after it, so a writer that stores in between makes the
//! save fail.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::Outage;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, Expiry};
use hvdf_runtime::{ApiError, ErrorKind};

use super::convert::{conversion_obstacle, refuse_second_conversion};
use crate::Ingest;
use crate::channels::refuse_if_marked;
use crate::publish::within_kafka_time;

const MAX_ATTEMPTS: u64 = 20;
const CONVERT: &str = "send the PUT with ?convert=true to have its samples converted while it runs";
const START_AGAIN: &str = "delete the channel, or use a new one";

/// What a PUT can change only while the channel has no data.
struct Change {
    what: String,
    advice: String,
}

impl Ingest {
    pub(crate) async fn configure(&self, channel: Arc<Channel>, may_convert: bool) -> Result<(), ApiError> {
        let (key, mongo) = (&channel.key, self.context.mongo());
        self.await_catalog().await?;
        self.check_against_others(&channel).await?;
        for attempt in 1..=MAX_ATTEMPTS {
            let before = mongo.catalog_entry(key).await?;
            let was_kept_until_stored = self.context.channel(&before).is_ok_and(|old| old.topic.keep_until_stored);
            // A mark that is out of date would keep the topic from being made.
            if self.context.catalog().get(key).is_some_and(|known| known.deleting) {
                self.context.catalog().reload(key).await?;
            }
            let Some(mut entry) = self.prepare_for_config(before.clone(), &channel, may_convert).await? else {
                continue;
            };
            entry.config = Some(channel.config.to_string().into());
            entry.from_original = false;
            entry.input_topics = self.input_topics(&before, &channel).await?;
            let Some(mut saved) = mongo.save_channel(&entry).await? else {
                tokio::time::sleep(Duration::from_millis(rand::random_range(0..10 * attempt))).await;
                continue;
            };
            // Of two requests that close a cycle between them, or name one topic, at least one sees the other now.
            let checked = self.check_against_others(&channel).await;
            if checked
                .as_ref()
                .is_err_and(|error| matches!(error.kind(), ErrorKind::InvalidConfiguration | ErrorKind::Conflict))
            {
                saved.input_topics = before.input_topics;
                saved.config = before.config;
                saved.generation = before.generation;
                saved.conversion = before.conversion;
                saved.from_original = before.from_original;
                mongo.save_channel(&saved).await?;
            }
            self.context.catalog().reload(key).await?;
            checked?;
            if was_kept_until_stored || channel.topic.keep_until_stored {
                mongo.switch_expiry(key, Expiry::of(&channel, self.context.settings())).await?;
            }
            return Ok(());
        }
        Err(Outage::new(format!("channel {key}: others keep changing it")).into())
    }

    pub(super) async fn check_against_others(&self, channel: &Channel) -> Result<(), ApiError> {
        self.check_cycles(channel).await?;
        self.check_input_topics(channel).await
    }

    /// Readies the topic and the entry for `new`, and answers the entry to save it on. `None` asks for another attempt.
    async fn prepare_for_config(
        &self,
        entry: CatalogEntry,
        new: &Arc<Channel>,
        may_convert: bool,
    ) -> Result<Option<CatalogEntry>, ApiError> {
        refuse_if_marked(&entry)?;
        // Of a configuration that cannot be built the layout is unknown, and replacing it is the only way to mend it.
        let old = self.context.channel(&entry).ok();
        let layout_changes = old.as_deref().map(|old| layout_changes(old, new)).unwrap_or_default();
        refuse_second_conversion(&entry, &layout_changes)?;
        let obstacle = old.as_deref().and_then(|old| conversion_obstacle(old, new));
        let converts = may_convert && obstacle.is_none() && !layout_changes.is_empty();
        let advice = obstacle.map_or(CONVERT.to_owned(), |obstacle| format!("{obstacle}: {START_AGAIN}"));
        let refused = layout_changes.into_iter().filter(|_| !converts);
        let mut changes: Vec<_> = refused.map(|what| Change { what, advice: advice.clone() }).collect();
        let topic = self.topics.describe(&new.key).await?;
        let wanted = self.wanted_partitions(old.as_deref(), new);
        let to_resize = topic.as_ref().filter(|(_, info)| wanted.is_some_and(|wanted| wanted != info.partitions));
        if let (Some((_, info)), Some(wanted)) = (to_resize, wanted) {
            let what = format!("topic.partitions: cannot change from {} to {wanted}", info.partitions);
            changes.push(Change { what, advice: START_AGAIN.to_owned() });
        }
        self.refuse_if_occupied(new, &changes).await?;
        let mut entry = match to_resize {
            Some(topic) => self.resize(entry, new, topic).await?,
            None if entry.pinned && !changes.is_empty() => self.unpin(entry, new, &changes).await?,
            None => Some(entry),
        };
        if let Some((entry, old)) = entry.as_mut().zip(old.as_ref()).filter(|_| converts) {
            self.begin_conversion(entry, old, new).await?;
        }
        let opened = within_kafka_time(self.topics.open(new, Duration::ZERO)).await?;
        // Somebody else may have made the topic first.
        if wanted.is_some_and(|wanted| wanted != opened.info.partitions) {
            return Ok(None);
        }
        self.topics.backlogs.check_may_measure(&opened).await?;
        if entry.as_ref().is_some_and(|entry| !entry.finds_time) && !new.input.options.is_empty() {
            self.fix_first_release_rules(&new.key, &opened.name, opened.info).await?;
        }
        let sets_retention =
            |channel: &Arc<Channel>| channel.topic.retention.is_some() || channel.topic.keep_until_stored;
        if entry.is_some() && old.iter().chain([new]).any(sets_retention) {
            self.topics.admin.replace_retention(&opened.name, new).await?;
        }
        Ok(entry)
    }

    /// `None` where the configuration asks for no other number than before, which leaves the topic as it is.
    fn wanted_partitions(&self, old: Option<&Channel>, new: &Channel) -> Option<i32> {
        let wanted = new.topic.partitions.unwrap_or(self.context.settings().kafka.partitions);
        (old.and_then(|old| old.topic.partitions) != new.topic.partitions).then_some(wanted as i32)
    }

    async fn unpin(
        &self,
        mut entry: CatalogEntry,
        new: &Channel,
        changes: &[Change],
    ) -> Result<Option<CatalogEntry>, ApiError> {
        entry.pinned = false;
        let unpinned = self.context.mongo().save_channel(&entry).await?;
        self.refuse_if_occupied(new, changes).await?;
        Ok(unpinned)
    }

    async fn refuse_if_occupied(&self, new: &Channel, changes: &[Change]) -> Result<(), ApiError> {
        if changes.is_empty() {
            return Ok(());
        }
        let Some(data) = self.occupancy(&new.key).await? else { return Ok(()) };
        let explain = |Change { what, advice }: &Change| format!("{what}, because {} has {data}; {advice}", new.key);
        Err(ApiError::many(ErrorKind::Conflict, changes.iter().map(explain).collect()))
    }
}

fn layout_changes(old: &Channel, new: &Channel) -> Vec<String> {
    let layouts = |channel: &Channel| [channel.slicing.layout(), channel.storage.layout()];
    let slots = ["time_slicing", "storage"].into_iter().zip(layouts(old)).zip(layouts(new));
    let changed = slots.filter(|((_, old), new)| old != new);
    changed.map(|((slot, old), new)| format!("{slot}: cannot change from {old} to {new}")).collect()
}
