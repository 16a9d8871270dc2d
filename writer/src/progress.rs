//! The one module that decides where a partition starts, and that moves its progress.

use std::time::Instant;

use hvdf_common::kafka::TopicPartition;
use hvdf_common::mongo::{Loss, MongoDb};
use hvdf_common::{ChannelKey, Outage, PartitionId};

use crate::metrics;
use crate::store::pin;
use crate::writer::Writer;

pub(crate) struct Progress {
    key: ChannelKey,
    pub(crate) place: TopicPartition,
    pub(crate) partition: PartitionId,
    /// How many partitions the topic has.
    pub(crate) partitions: i32,
    /// As MongoDB has it.
    pub(crate) recorded: Option<i64>,
    /// The partition's end when this run began.
    pub(crate) end_at_start: i64,
}

impl Progress {
    /// Reads the recorded progress, and moves it where an operator's reset or Kafka's retention says so.
    pub(crate) async fn find(writer: &Writer, key: &ChannelKey, place: &TopicPartition) -> Result<Self, Outage> {
        let (survey, mongo) = (&writer.survey, writer.context.mongo().fenced());
        let topic = survey.topic.ask(&place.0).await?.filter(|topic| place.1 < topic.partitions);
        let topic = topic.ok_or_else(|| Outage::stale("the topic was deleted"))?;
        let partition = PartitionId { topic: topic.id, number: place.1 };
        // In this order, since both only rise: another writer's work in between must look neither like a loss nor like
        // progress past the end.
        let (start, committed) = tokio::try_join!(survey.start.ask(place), survey.committed.ask(place))?;
        let recorded = mongo.progress(key, partition).await?;
        let end_at_start = survey.end.ask(place).await?;
        let (key, place) = (key.clone(), place.clone());
        let mut progress = Self { key, place, partition, partitions: topic.partitions, recorded, end_at_start };

        if let Some(reset) = committed.filter(|committed| !committed.by_writer) {
            let to = reset.offset.clamp(start, end_at_start.max(start));
            tracing::info!(topic = %progress.place.0, partition = partition.number, "obeys a reset to offset {to}");
            progress.record(&mongo, to).await?;
        } else if progress.next() < start {
            progress.report_loss(writer, &mongo, start).await?;
            progress.record(&mongo, start).await?;
        } else if progress.next() > end_at_start {
            return Err(Outage::new(format!(
                "offset {} is stored, but the partition ends at {end_at_start}: Kafka has lost records that it had \
                 acknowledged; make the topic again to go on",
                progress.next()
            )));
        }
        if committed.is_none_or(|committed| !committed.by_writer || committed.offset != progress.next()) {
            writer.group.commit(&progress.place, progress.next());
        }
        Ok(progress)
    }

    pub(crate) fn next(&self) -> i64 {
        self.recorded.unwrap_or(0)
    }

    /// Whether the next records were there before this run, so that an earlier one may have worked on them.
    pub(crate) fn is_catching_up(&self) -> bool {
        self.next() < self.end_at_start
    }

    /// Fails where MongoDB was restored, or another writer has gone on with one of these partitions of a channel.
    pub(crate) async fn confirm(mongo: &MongoDb, key: &ChannelKey, all: &[&Self]) -> Result<(), Outage> {
        let found = match all {
            [only] => vec![mongo.progress(key, only.partition).await?],
            _ => mongo.progress_of(&all.iter().map(|one| (key.clone(), one.partition)).collect::<Vec<_>>()).await?,
        };
        match all.iter().zip(found).find(|(one, found)| one.recorded != *found) {
            None => Ok(()),
            Some((one, found)) => Err(Outage::stale(format!(
                "the progress of partition {} is at {}, not at {}",
                one.partition.number,
                found.unwrap_or(0),
                one.next()
            ))),
        }
    }

    /// Records, for each of these partitions of a channel, that all before its offset is journaled.
    pub(crate) async fn advance(
        writer: &Writer,
        mongo: &MongoDb,
        key: &ChannelKey,
        mut all: Vec<(&mut Self, i64)>,
    ) -> Result<(), Outage> {
        all.retain(|(one, to)| *to > one.next());
        if all.is_empty() {
            return Ok(());
        }
        #[cfg(debug_assertions)]
        failpoint();
        let moves: Vec<_> = all.iter().map(|(one, to)| (one.partition, one.recorded, *to)).collect();
        mongo.move_progress_of(key, &moves).await?;
        for (one, to) in all {
            one.recorded = Some(to);
            writer.group.commit(&one.place, to);
        }
        Ok(())
    }

    async fn record(&mut self, mongo: &MongoDb, to: i64) -> Result<(), Outage> {
        mongo.move_progress(&self.key, self.partition, self.recorded, to).await?;
        self.recorded = Some(to);
        Ok(())
    }

    async fn report_loss(&self, writer: &Writer, mongo: &MongoDb, start: i64) -> Result<(), Outage> {
        let loss = Loss { partition: self.place.1, from: self.next(), to: start, at: bson::DateTime::now() };
        let record = mongo.catalog_entry(&self.key).await?;
        if record.revision.is_none() {
            pin(mongo, record).await?;
        }
        mongo.add_loss(&self.key, &loss).await?;
        let message = format!(
            "Kafka removed the offsets {} to {} of partition {} of {} before they were stored",
            loss.from,
            loss.to - 1,
            loss.partition,
            self.place.0
        );
        tracing::error!("{message}");
        metrics::lost(loss.to - loss.from);
        *writer.last_loss.lock() = Some((Instant::now(), message));
        Ok(())
    }
}

/// For the fault test: with `FAILPOINT=before-progress:N`, a debug build dies between its Nth round and that round's
/// progress.
#[cfg(debug_assertions)]
fn failpoint() {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static FATAL: LazyLock<Option<u64>> =
        LazyLock::new(|| std::env::var("FAILPOINT").ok()?.strip_prefix("before-progress:")?.parse().ok());
    static ROUNDS: AtomicU64 = AtomicU64::new(0);
    if *FATAL == Some(ROUNDS.fetch_add(1, Ordering::Relaxed) + 1) {
        let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    }
}
