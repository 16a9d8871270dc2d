//! The task of one partition: batch after batch, in order. After any failure it drops what it holds, waits, and starts
//! again from the recorded progress, so a stuck partition takes no memory and holds up no other.

use std::sync::Arc;
use std::time::Instant;

use hvdf_common::channel::Channel;
use hvdf_common::kafka::TopicPartition;
use hvdf_common::store::{ChannelRecord, Store};
use hvdf_common::{ChannelKey, Outage};
use tokio_util::sync::CancellationToken;

use crate::batch::{self, Batch, Pace};
use crate::channel_state::ChannelState;
use crate::consume::Lane;
use crate::progress::Progress;
use crate::report::Status;
use crate::stall::{Attempts, Stall, unwound};
use crate::store::{Destination, off_thread};
use crate::writer::Writer;
use crate::{claim, decode, metrics};

pub(crate) struct Partition {
    writer: Arc<Writer>,
    key: ChannelKey,
    place: TopicPartition,
    channel: Arc<ChannelState>,
    status: Arc<Status>,
    attempts: Attempts,
    /// When the next batch may begin, where the last had several records.
    rests_until: Option<Instant>,
    /// Also cancelled when the writer stops.
    revoked: CancellationToken,
}

impl Partition {
    pub(crate) fn new(writer: Arc<Writer>, key: ChannelKey, place: TopicPartition, revoked: CancellationToken) -> Self {
        let (channel, status) = (writer.channels.of(&key), Arc::new(Status::new(key.clone())));
        writer.partitions.lock().insert(place.clone(), status.clone());
        Self { writer, key, place, channel, status, attempts: Attempts::default(), rests_until: None, revoked }
    }

    pub(crate) async fn keep_running(mut self) {
        loop {
            // Boxed, so that the many partitions that are waiting out an outage stay small.
            let stall = match unwound(Box::pin(self.run())).await {
                Ok(Ok(())) => break,
                Ok(Err(stall)) => stall,
                Err(panic) => Outage::new(panic).into(),
            };
            self.status.stalled(&self.place, &stall.outage);
            metrics::retry(&stall.outage);
            let delay = tokio::time::sleep(self.attempts.next_delay(&stall));
            if self.revoked.run_until_cancelled(delay).await.is_none() {
                break;
            }
        }
        // A stopping writer's last report still names its partitions, with their lag.
        let mut partitions = self.writer.partitions.lock();
        let current = partitions.get(&self.place).is_some_and(|status| Arc::ptr_eq(status, &self.status));
        if current && !self.writer.stopping.is_cancelled() {
            partitions.remove(&self.place);
        }
    }

    async fn run(&mut self) -> Result<(), Stall> {
        let mut progress = Box::pin(Progress::find(&self.writer, &self.key, &self.place)).await?;
        self.status.started(&progress);
        let channel = self.writer.servable(&self.writer.recent_record(&self.key))?;
        let mut pace = Pace::of(&channel, progress.partitions, &self.writer.budget);
        // Rollups are few, and their pages no burden.
        let in_step = channel.storage.rollup().is_none();
        let lane = self.writer.fetching.open(&self.place, progress.next(), self.channel.clone(), in_step);
        self.status.fetches_into(&lane.inbox);
        if !progress.is_catching_up() {
            self.moved(&progress);
        }
        while let Some(due) =
            self.revoked.run_until_cancelled(batch::wait(&self.writer, &lane.inbox, &pace, self.rests_until)).await
        {
            due?;
            Box::pin(self.store_batch(&lane, &mut progress, &mut pace)).await?;
        }
        if self.writer.stopping.is_cancelled() {
            lane.close();
            while lane.inbox.waiting()?.since.is_some() {
                Box::pin(self.store_batch(&lane, &mut progress, &mut pace)).await?;
            }
        }
        Ok(())
    }

    async fn store_batch(&mut self, lane: &Lane, progress: &mut Progress, pace: &mut Pace) -> Result<(), Stall> {
        let state = self.channel.clone();
        let _turn = state.turn(pace.in_flight).await;
        let batch = Batch::take(&self.writer, &lane.inbox, pace).await?;
        self.status.works_on(batch.oldest_ms());
        let began = Instant::now();
        self.rests_until = None;
        let store = self.writer.context.store().fenced();
        let retry = pace.retry;
        let retried = move |outage| Stall { outage, retry };

        let (record, channel) = self.check(&store, progress).await.map_err(retried)?;
        let fresh = Pace::of(&channel, progress.partitions, &self.writer.budget);
        if fresh != *pace {
            *pace = fresh;
            batch.put_back(&lane.inbox);
            return Ok(());
        }
        let (oldest_ms, mut end) = (batch.oldest_ms(), batch.end);
        if !batch.records.is_empty() {
            let catching_up = progress.is_catching_up();
            let destination = Destination::open(&self.writer, &store, record, channel, catching_up).await;
            end = self.store_records(lane, progress, &batch, &destination.map_err(retried)?, pace).await?;
        }
        progress.advance(&self.writer, &store, end).await.map_err(retried)?;
        self.rests_until = (batch.records.len() > 1).then(|| began + pace.busy_interval(batch.bytes, began.elapsed()));
        oldest_ms.inspect(|oldest_ms| metrics::batch_done(began, *oldest_ms));
        self.moved(progress);
        Ok(())
    }

    /// Reads what decides a batch, after its records were fetched. So the configuration is no older than the one their
    /// producer saw, and they are of the topic whose id their positions will name.
    async fn check(&self, store: &Store, progress: &Progress) -> Result<(ChannelRecord, Arc<Channel>), Outage> {
        let (record, confirmed) = tokio::join!(store.channel_record(&self.key), progress.confirm(store));
        let (record, ()) = (record?, confirmed?);
        // After the record: a channel whose record is gone has lost its topic before, and must not be saved anew.
        if self.writer.survey.topic.ask(&self.place.0).await?.is_none_or(|topic| topic.id != progress.partition.topic) {
            return Err(Outage::stale("the topic was deleted"));
        }
        if !self.writer.serves(&record) {
            return Err(Outage::stale("the channel has moved to another pool"));
        }
        let channel = self.writer.servable(&record)?;
        Ok((record, channel))
    }

    /// Answers the offset up to which all is journaled.
    async fn store_records(
        &self,
        lane: &Lane,
        progress: &Progress,
        batch: &Batch,
        destination: &Destination<'_>,
        pace: &Pace,
    ) -> Result<i64, Stall> {
        let (partition, settings) = (progress.partition, decode::Rules::of(self.writer.context.settings()));
        let (records, most_bytes) = (batch.records.clone(), 2 * pace.batch_bytes);
        let heavy = records.iter().any(|record| record.samples.is_none()) && batch.bytes > 32 << 10;
        let mut decoded = off_thread(heavy, move || decode::batch(&records, partition, &settings, most_bytes)).await?;
        let (done, rest) = batch.records.split_at(decoded.records);
        if !rest.is_empty() {
            lane.inbox.put_back(rest.to_vec(), batch.since);
        }
        let repeats = claim::repeats(destination, partition, done).await.map_err(|outage| destination.stall(outage))?;
        decoded.pass_over(&repeats);
        destination.apply(decoded, done, pace.batch_samples).await?;
        Ok(rest.first().map_or(batch.end, |record| record.offset))
    }

    fn moved(&mut self, progress: &Progress) {
        self.attempts = Attempts::default();
        self.status.moved(progress, &self.place);
    }
}
