//! Waits until writers have stored published records. One poller reads the progress for all who wait, and rests while
//! nobody does.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use hvdf_common::mongo::MongoDb;
use hvdf_common::{ChannelKey, PartitionId};
use tokio::sync::{mpsc, oneshot};

use crate::Ingest;
use crate::publish::Placed;
use crate::topics::FRESH_AGE;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(2);
/// For records that a writer may gather with others, which takes far longer than that.
const GATHERED_INTERVAL: Duration = Duration::from_millis(12);
const LONGEST_INTERVAL: Duration = Duration::from_millis(200);
const TOPIC_CHECK_TIMEOUT: Duration = Duration::from_secs(1);
const QUEUE_LENGTH: usize = 4096;
const PARTITIONS_A_READ: usize = 5000;
const CHECKS_AT_ONCE: usize = 16;

type Partition = (ChannelKey, PartitionId);

pub(crate) struct Poller(mpsc::Sender<Waiter>);

/// When a writer is likely to store the records that are waited for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Writing {
    AtOnce,
    /// With others, at the pace of a busy partition.
    Gathered,
}

/// What is known of records that progress has passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stored {
    /// Their channels have no dead letter at all.
    NoDeadLetters,
    MaybeDeadLetters,
}

struct Waiter {
    channels: BTreeSet<ChannelKey>,
    /// The last offset that is not stored yet, of each partition that has one.
    pending: BTreeMap<Partition, i64>,
    since: Instant,
    shortest_interval: Duration,
    stored: oneshot::Sender<Stored>,
}

impl Ingest {
    /// `None` unless the records were stored within `ingest.wait_timeout`. Corrects each record's topic where it was made
    /// again.
    pub(crate) async fn await_stored(&self, placed: &mut [Placed], writing: Writing) -> Option<Stored> {
        let shortest_interval = match writing {
            Writing::AtOnce => SHORTEST_INTERVAL,
            Writing::Gathered => GATHERED_INTERVAL,
        };
        let wait = async {
            // Progress is kept under the topic's id, which Kafka's acknowledgement does not name.
            tokio::time::timeout(TOPIC_CHECK_TIMEOUT, self.confirm_topics(placed)).await.ok();
            let mut pending = BTreeMap::new();
            for Placed { topic, partition, offset } in placed.iter() {
                let last = pending.entry((topic.channel.key.clone(), topic.partition_id(*partition))).or_insert(0);
                *last = *offset.max(last);
            }
            let (stored, outcome) = oneshot::channel();
            let channels = pending.keys().map(|(key, _)| key.clone()).collect();
            self.poller
                .0
                .send(Waiter { channels, pending, since: Instant::now(), shortest_interval, stored })
                .await
                .ok();
            outcome.await.ok()
        };
        tokio::time::timeout(self.context.settings().ingest.wait_timeout, wait).await.ok()?
    }

    async fn confirm_topics(&self, placed: &mut [Placed]) {
        for record in placed {
            if let Ok(topic) = self.topics.open(&record.topic.channel, FRESH_AGE).await {
                record.topic = topic;
            }
        }
    }
}

impl Poller {
    /// The task ends when the poller is dropped.
    pub(crate) fn start(mongo: MongoDb) -> Self {
        let (sender, arrivals) = mpsc::channel(QUEUE_LENGTH);
        tokio::spawn(poll(mongo, arrivals));
        Self(sender)
    }
}

impl Waiter {
    /// The longer it has waited, the less a few milliseconds matter.
    fn next_poll(&self) -> Instant {
        Instant::now() + (self.since.elapsed() / 8).clamp(self.shortest_interval, LONGEST_INTERVAL)
    }
}

async fn poll(mongo: MongoDb, mut arrivals: mpsc::Receiver<Waiter>) {
    let mut waiters: Vec<Waiter> = Vec::new();
    loop {
        let mut due = waiters.iter().map(Waiter::next_poll).min();
        while due.is_none_or(|due| due > Instant::now()) {
            let rest = due.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            let Ok(arrived) = tokio::time::timeout(rest, arrivals.recv()).await else { break };
            let Some(waiter) = arrived else { return };
            due = due.into_iter().chain([waiter.next_poll()]).min();
            waiters.push(waiter);
        }
        waiters.retain(|waiter| !waiter.stored.is_closed());
        let progress = read_progress(&mongo, &waiters).await;
        for waiter in &mut waiters {
            waiter.pending.retain(|partition, last| progress.get(partition).is_none_or(|next| next <= last));
        }
        let done: Vec<_> = waiters.extract_if(.., |waiter| waiter.pending.is_empty()).collect();
        if !done.is_empty() {
            tokio::spawn(answer(mongo.clone(), done));
        }
    }
}

/// One look at each channel's dead letters mostly spares each waiter a search for its own.
async fn answer(mongo: MongoDb, waiters: Vec<Waiter>) {
    let channels: BTreeSet<_> = waiters.iter().flat_map(|waiter| &waiter.channels).cloned().collect();
    let mongo = &mongo;
    let if_clean = |key| async move { matches!(mongo.has_dead_letters(&key).await, Ok(false)).then_some(key) };
    let clean: Vec<_> = stream::iter(channels).map(if_clean).buffer_unordered(CHECKS_AT_ONCE).collect().await;
    let clean: BTreeSet<_> = clean.into_iter().flatten().collect();
    for Waiter { channels, stored, .. } in waiters {
        stored.send(if channels.is_subset(&clean) { Stored::NoDeadLetters } else { Stored::MaybeDeadLetters }).ok();
    }
}

/// What cannot be read now is left out, and read again at the next poll.
async fn read_progress(mongo: &MongoDb, waiters: &[Waiter]) -> HashMap<Partition, i64> {
    let mut partitions: Vec<_> = waiters.iter().flat_map(|waiter| waiter.pending.keys()).cloned().collect();
    partitions.sort_unstable();
    partitions.dedup();
    let mut progress = HashMap::new();
    for chunk in partitions.chunks(PARTITIONS_A_READ) {
        let found = mongo.progress_of(chunk).await.unwrap_or_default();
        progress.extend(chunk.iter().zip(found).filter_map(|(partition, next)| Some((partition.clone(), next?))));
    }
    progress
}
