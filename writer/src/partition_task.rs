//! The task of one partition: round after round, in order. After any failure it drops what it holds, waits, and starts
//! again from the recorded progress, so a stalled partition takes no memory and holds up no other.

use std::sync::Arc;
use std::time::Duration;

use hvdf_common::kafka::TopicPartition;
use hvdf_common::{ChannelKey, Outage};
use tokio_util::sync::CancellationToken;

use crate::channel_state::ChannelState;
use crate::consume::Inbox;
use crate::panic::catch_panic_async;
use crate::partition::{Pace, Partition, PartitionState, PartitionStatus, Progress, Schedule};
use crate::stall::{Attempts, Stall};
use crate::writer::Writer;
use crate::{metrics, round};

/// How often a batch that waits for its age looks at memory and at records whose samples nobody has counted.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
const MAX_PARTITIONS_A_ROUND: usize = 16;

pub(crate) struct PartitionTask {
    writer: Arc<Writer>,
    channel: Arc<ChannelState>,
    status: Arc<PartitionStatus>,
    /// Also cancelled when the writer stops.
    revoked: CancellationToken,
}

impl PartitionTask {
    pub(crate) fn new(
        writer: Arc<Writer>,
        key: ChannelKey,
        topic_partition: TopicPartition,
        revoked: CancellationToken,
    ) -> Self {
        let channel = writer.channels.of(&key);
        let is_input = writer.pool.is_input(&topic_partition.0);
        let status = Arc::new(PartitionStatus::new(key, topic_partition.clone(), is_input));
        writer.partitions.lock().insert(topic_partition, status.clone());
        Self { writer, channel, status, revoked }
    }

    /// Returns once the partition is revoked.
    pub(crate) async fn keep_storing(self) {
        let mut attempts = Attempts::default();
        loop {
            // Boxed, so that the many partitions that are waiting out an outage stay small.
            let stall = match catch_panic_async(Box::pin(self.start_from_progress())).await {
                Ok(Ok(())) => break,
                Ok(Err(stall)) => stall,
                Err(panic) => Outage::new(panic).into(),
            };
            if self.status.take_has_moved() {
                attempts = Attempts::default();
            }
            self.status.stalled(&stall.outage);
            metrics::retry(&stall.outage);
            if self.revoked.run_until_cancelled(tokio::time::sleep(attempts.next_delay(&stall))).await.is_none() {
                break;
            }
        }
        // A stopping writer's last report still names its partitions, with their lag.
        let topic_partition = &self.status.topic_partition;
        let mut partitions = self.writer.partitions.lock();
        let is_current = partitions.get(topic_partition).is_some_and(|status| Arc::ptr_eq(status, &self.status));
        if is_current && !self.writer.pool.stopping.is_cancelled() {
            partitions.remove(topic_partition);
        }
    }

    /// Fetches and stores until the partition stalls or is revoked.
    async fn start_from_progress(&self) -> Result<(), Stall> {
        let Writer { pool, consumer, memory, last_loss, .. } = &*self.writer;
        let PartitionStatus { key, topic_partition, .. } = &*self.status;
        let mongo = self.writer.mongo().fenced();
        let progress = Box::pin(Progress::load(pool, consumer, &mongo, key, topic_partition, last_loss)).await?;
        self.status.started(&progress);
        let channel = pool.writable_channel(&pool.cached_entry(key))?;
        let pace = Pace::of(&channel, progress.partition_count, memory);
        let fetch = consumer.fetch_thread.fetch(topic_partition, progress.next(), self.channel.queued_bytes.clone());
        self.status.set_inbox(&fetch.inbox);
        if !progress.is_catching_up() {
            self.status.moved(&progress);
        }

        let partition = Arc::new(Partition::new(fetch.inbox.clone(), self.status.clone(), progress, pace));
        let mut outcome = self.store_when_due(&partition).await;
        if outcome.is_ok() && pool.stopping.is_cancelled() {
            fetch.stop();
            outcome = self.store_the_rest(&partition).await;
        }
        partition.close().await;
        outcome
    }

    async fn store_when_due(&self, partition: &Arc<Partition>) -> Result<(), Stall> {
        let mut is_sharing = false;
        loop {
            let state = partition.state().await?;
            if state.shares_rounds() && !is_sharing {
                self.channel.share_rounds_with(partition);
                is_sharing = true;
            }
            let schedule = state.schedule;
            drop(state);

            match self.revoked.run_until_cancelled(self.await_batch(&partition.inbox, schedule)).await {
                Some(due) => due?,
                None => return Ok(()),
            }
            // A sibling's round may have taken those records meanwhile.
            Box::pin(self.lead_round(partition, |state| state.schedule.is_due(&partition.inbox))).await?;
        }
    }

    async fn store_the_rest(&self, partition: &Partition) -> Result<(), Stall> {
        loop {
            let state = partition.state().await?;
            if partition.inbox.waiting()?.since.is_none() {
                return Ok(());
            }
            drop(state);
            Box::pin(self.lead_round(partition, |_| true)).await?;
        }
    }

    /// Returns when a batch is due. It may be dropped at any await.
    async fn await_batch(&self, inbox: &Inbox, schedule: Schedule) -> Result<(), Outage> {
        inbox.set_limits(schedule.pace.limits);
        loop {
            match schedule.time_to_batch(inbox)? {
                None => inbox.changed().await,
                Some(Duration::ZERO) => return Ok(()),
                Some(left) => {
                    let _ = tokio::time::timeout(left.min(LOOK_INTERVAL), inbox.changed()).await;
                    if schedule.pace.is_configured && left > LOOK_INTERVAL {
                        round::count_samples(&self.writer, &self.channel.key, inbox).await?;
                    }
                }
            }
        }
    }

    /// Runs a round for the partition if its batch is still due, together with the siblings that may share it.
    async fn lead_round(&self, leader: &Partition, is_due: impl FnOnce(&PartitionState) -> bool) -> Result<(), Stall> {
        // Lock order: the channel's shared round, partition states, then the channel's permit.
        let may_share = leader.state().await?.shares_rounds();
        let _shared_round = if may_share { Some(self.channel.shared_round.lock().await) } else { None };
        let Some(state) = leader.lock_if(is_due).await else { return Ok(()) };
        let pace = state.schedule.pace;
        let siblings = if may_share && state.shares_rounds() { self.ready_siblings(leader, &pace) } else { Vec::new() };
        let mut states = vec![state];
        for sibling in &siblings {
            states.extend(sibling.lock_if(PartitionState::shares_rounds).await);
        }
        let _permit = self.channel.round_permit(pace.max_rounds).await;

        let outcome = round::run_round(&self.writer, &self.channel.key, pace, &mut states).await;
        for state in states {
            state.finish(outcome.clone());
        }
        outcome
    }

    /// The topic's other partitions that have records, those with the oldest first.
    fn ready_siblings(&self, leader: &Partition, pace: &Pace) -> Vec<Arc<Partition>> {
        let mut candidates = self.channel.sharing_partitions();
        let (topic, _) = &self.status.topic_partition;
        candidates.retain(|sibling| sibling.status.topic_partition.0 == *topic);
        candidates.retain(|sibling| !std::ptr::eq(&**sibling, leader) && sibling.inbox.oldest_ms().is_some());
        candidates.sort_by_cached_key(|sibling| sibling.inbox.oldest_ms());
        let mut siblings = Vec::new();
        let mut bytes = 0;
        for sibling in candidates.into_iter().take(MAX_PARTITIONS_A_ROUND - 1) {
            // A record is never split, so large ones fill a round sooner.
            bytes += sibling.inbox.first_bytes();
            if bytes > pace.round_bytes() {
                break;
            }
            siblings.push(sibling);
        }
        siblings
    }
}
