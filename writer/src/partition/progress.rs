//! The one module that decides where a partition starts, and that moves its progress.

use std::time::Instant;

use hvdf_common::kafka::TopicPartition;
use hvdf_common::mongo::{CatalogEntry, Loss, MongoDb, ProgressMove, ReadRules, RuleHistory};
use hvdf_common::{ChannelKey, Outage, PartitionId, TopicId, TopicName, failpoint};
use parking_lot::Mutex;

use crate::consume::{Consumer, Group};
use crate::metrics;
use crate::pool::Pool;

/// When this writer last found that Kafka had removed records before they were stored, and which.
pub(crate) type LastLoss = Mutex<Option<(Instant, String)>>;

pub(crate) struct Progress {
    key: ChannelKey,
    pub(crate) topic: TopicName,
    /// As Kafka has it. That in the positions of an input topic is derived from it.
    pub(crate) topic_id: TopicId,
    pub(crate) is_input: bool,
    pub(crate) partition: PartitionId,
    /// How many partitions the topic has.
    pub(crate) partition_count: i32,
    /// The next offset, as MongoDB has it.
    pub(crate) recorded: Option<i64>,
    /// The partition's end when it was started.
    pub(crate) end_at_start: i64,
    /// Its first offset then.
    pub(crate) first_at_start: i64,
    /// As MongoDB has it.
    pub(crate) history: RuleHistory,
}

impl Progress {
    /// Reads the recorded progress, and moves it where an operator's reset or Kafka's retention says so.
    pub(crate) async fn load(
        pool: &Pool,
        consumer: &Consumer,
        mongo: &MongoDb,
        key: &ChannelKey,
        topic_partition: &TopicPartition,
        last_loss: &LastLoss,
    ) -> Result<Self, Outage> {
        let (topic, number) = topic_partition.clone();
        let lookups = &consumer.lookups;
        let info = lookups.topic.ask(&topic).await?.filter(|info| number < info.partitions);
        let info = info.ok_or_else(|| Outage::stale("the topic was deleted"))?;
        let entry = mongo.catalog_entry(key).await?;
        let is_input = pool.is_input(&topic);
        let input = entry.input_topic(&topic).filter(|_| !entry.deleting);
        if is_input && input.is_none() {
            return Err(Outage::stale("the channel no longer reads the topic"));
        }
        let partition = PartitionId { topic: if is_input { entry.id_in_positions(info.id) } else { info.id }, number };
        // In this order, since both only rise: another writer's work in between must look neither like a loss nor like
        // progress past the end.
        let (start, committed) =
            tokio::try_join!(lookups.start.ask(topic_partition), lookups.committed.ask(topic_partition))?;
        let (recorded, history) = tokio::try_join!(mongo.progress(key, partition), mongo.rule_history(key, partition))?;
        let end_at_start = lookups.end.ask(topic_partition).await?;
        let mut progress = Self {
            key: key.clone(),
            topic,
            topic_id: info.id,
            is_input,
            partition,
            partition_count: info.partitions,
            recorded,
            end_at_start,
            first_at_start: start,
            history,
        };

        match input {
            Some(input) if recorded.is_none() => {
                progress.jump(mongo, input.first_offset(info.id, number).unwrap_or(start)).await?
            }
            None if may_have_first_release_writers(pool, &entry) => progress.fix_first_release_rules(mongo).await?,
            _ => {}
        }
        if let Some(reset) = committed.filter(|committed| !committed.by_writer) {
            let to = reset.offset.clamp(start, end_at_start.max(start));
            tracing::info!(topic = %progress.topic, partition = number, "obeys a reset to offset {to}");
            progress.jump(mongo, to).await?;
        } else if progress.next() < start {
            progress.report_loss(mongo, start, last_loss).await?;
            progress.jump(mongo, start).await?;
        } else if progress.next() > end_at_start {
            return Err(Outage::new(format!(
                "offset {} is stored, but the partition ends at {end_at_start}: Kafka has lost records that it had \
                 acknowledged; make the topic again to go on",
                progress.next()
            )));
        }
        if committed.is_none_or(|committed| !committed.by_writer || committed.offset != progress.next()) {
            progress.commit(&consumer.group);
        }
        Ok(progress)
    }

    pub(crate) fn next(&self) -> i64 {
        self.recorded.unwrap_or(0)
    }

    /// Whether the next records were there before the partition started, so that a writer may have worked on them.
    pub(crate) fn is_catching_up(&self) -> bool {
        self.next() < self.end_at_start
    }

    /// Fails where MongoDB was restored, or another writer has gone on with one of these partitions of a channel.
    pub(crate) async fn confirm(mongo: &MongoDb, key: &ChannelKey, all: &[&Self]) -> Result<(), Outage> {
        let found = match all {
            [only] => vec![mongo.progress(key, only.partition).await?],
            _ => mongo.progress_of(&all.iter().map(|one| (key.clone(), one.partition)).collect::<Vec<_>>()).await?,
        };
        for (expected, found) in all.iter().zip(found) {
            if expected.recorded != found {
                return Err(Outage::stale(format!(
                    "the progress of partition {} is at {}, not at {}",
                    expected.partition.number,
                    found.unwrap_or(0),
                    expected.next()
                )));
            }
        }
        Ok(())
    }

    /// Records, for each of these partitions of a channel, that all before its offset is journaled.
    pub(crate) async fn advance(
        group: &Group,
        mongo: &MongoDb,
        key: &ChannelKey,
        mut all: Vec<(&mut Self, i64)>,
    ) -> Result<(), Outage> {
        all.retain(|(progress, to)| *to > progress.next());
        if all.is_empty() {
            return Ok(());
        }
        failpoint::crash_at("before-progress");
        let moves: Vec<_> = all.iter().map(|(progress, to)| progress.move_to(*to)).collect();
        mongo.move_progress(key, &moves).await?;
        for (progress, to) in all {
            progress.recorded = Some(to);
            progress.commit(group);
        }
        Ok(())
    }

    fn move_to(&self, to: i64) -> ProgressMove {
        ProgressMove { partition: self.partition, from: self.recorded, to }
    }

    /// Moves the progress with nothing stored.
    async fn jump(&mut self, mongo: &MongoDb, to: i64) -> Result<(), Outage> {
        mongo.move_progress(&self.key, &[self.move_to(to)]).await?;
        self.recorded = Some(to);
        Ok(())
    }

    /// Writers of the first release journaled no rules. They have read all before the progress, and until the first start
    /// of a later one they may have stored any other record too, if they crashed or froze.
    async fn fix_first_release_rules(&mut self, mongo: &MongoDb) -> Result<(), Outage> {
        let until = if self.history.is_saved() { self.next() } else { self.end_at_start };
        let extended = self.history.extended(ReadRules::FIRST_RELEASE, until);
        if extended != self.history {
            mongo.save_rule_history(&self.key, self.partition, &self.history, &extended).await?;
            self.history = extended;
        }
        Ok(())
    }

    fn commit(&self, group: &Group) {
        group.commit(&self.topic, self.partition.number, self.next());
    }

    async fn report_loss(&self, mongo: &MongoDb, start: i64, last_loss: &LastLoss) -> Result<(), Outage> {
        let topic = self.is_input.then(|| self.topic.to_string());
        let loss =
            Loss { topic, partition: self.partition.number, from: self.next(), to: start, at: bson::DateTime::now() };
        let entry = mongo.catalog_entry(&self.key).await?;
        if entry.revision.is_none() {
            mongo.pin(entry).await?;
        }
        mongo.add_loss(&self.key, &loss).await?;
        let message = format!(
            "Kafka removed the offsets {} to {} of partition {} of {} before they were stored",
            loss.from,
            loss.to - 1,
            loss.partition,
            self.topic
        );
        tracing::error!("{message}");
        metrics::lost(loss.to - loss.from);
        *last_loss.lock() = Some((Instant::now(), message));
        Ok(())
    }
}

/// A channel gets reading options only once those writers are gone, and that PUT fixes the rules of their records.
fn may_have_first_release_writers(pool: &Pool, entry: &CatalogEntry) -> bool {
    let has_options = || pool.context.channel(entry).is_ok_and(|channel| !channel.input.options.is_empty());
    entry.revision.is_some() && !entry.finds_time && !has_options()
}
