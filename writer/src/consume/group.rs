//! The writer's membership in its pool's consumer group: which partitions are its own, and the commits that lag tools
//! read. The promise rests on neither: two writers may work on one partition at once.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::kafka::{COMMIT_MARKER, QuietContext, consumer_config};
use hvdf_common::{PoolName, TopicName};
use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use rdkafka::client::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext, RebalanceProtocol};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};
use tokio::sync::{mpsc, watch};

const POLL_TIME: Duration = Duration::from_millis(50);
const COMMIT_INTERVAL: Duration = Duration::from_millis(500);
/// How long a rebalance waits for batches in flight. Past it they only overlap with the next owner's.
const HANDOVER_TIME: Duration = Duration::from_secs(3);

/// A partition as the group names it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct GroupPartition {
    pub(crate) topic: String,
    pub(crate) number: i32,
}

pub(crate) enum Rebalance {
    Assigned(Vec<GroupPartition>),
    /// The rebalance goes on once the sender is dropped.
    Revoked(Vec<GroupPartition>, std::sync::mpsc::Sender<()>),
}

pub(crate) struct Group {
    requests: Arc<Mutex<Requests>>,
    /// Closes when the thread has left the group.
    thread: watch::Receiver<()>,
}

/// What the thread is asked to do next.
#[derive(Default)]
struct Requests {
    topics: BTreeSet<String>,
    commits: HashMap<GroupPartition, i64>,
    leave: bool,
}

struct GroupContext {
    requests: Arc<Mutex<Requests>>,
    rebalances: mpsc::Sender<Rebalance>,
    owned: Mutex<BTreeSet<GroupPartition>>,
}

impl Group {
    pub(crate) fn start(settings: &Settings, pool: &PoolName) -> anyhow::Result<(Self, mpsc::Receiver<Rebalance>)> {
        let mut tuning = vec![("topic.metadata.refresh.interval.ms", "3000")];
        // Under the newer protocol the brokers decide these, and librdkafka refuses them.
        if settings.kafka.properties.get("group.protocol").is_none_or(|protocol| protocol == "classic") {
            tuning.push(("partition.assignment.strategy", "cooperative-sticky"));
            tuning.extend([("heartbeat.interval.ms", "500"), ("session.timeout.ms", "10000")]);
        }
        let config = consumer_config(settings, &pool.group(&settings.kafka.topic_prefix), &tuning);
        let requests = Arc::<Mutex<Requests>>::default();
        let (rebalances, received) = mpsc::channel(16);
        let consumer = config.create_with_context(GroupContext {
            requests: requests.clone(),
            rebalances,
            owned: Mutex::default(),
        })?;
        let (alive, thread) = watch::channel(());
        std::thread::Builder::new().name("hvdf-group".into()).spawn(move || {
            stay_in_group(consumer, &config);
            drop(alive);
        })?;
        Ok((Self { requests, thread }, received))
    }

    pub(crate) fn subscribe(&self, topics: BTreeSet<String>) {
        self.requests.lock().topics = topics;
    }

    /// Commits soon, with the marker that tells a writer's commit from an operator's.
    pub(crate) fn commit(&self, topic: &TopicName, number: i32, next: i64) {
        self.requests.lock().commits.insert(GroupPartition { topic: topic.to_string(), number }, next);
    }

    pub(crate) async fn leave(&self) {
        self.requests.lock().leave = true;
        let _ = self.thread.clone().changed().await;
    }
}

/// Stays in the group until asked to leave. A consumer that has failed for good is replaced.
fn stay_in_group(mut consumer: BaseConsumer<GroupContext>, config: &ClientConfig) {
    while let Err(error) = poll_group(&consumer) {
        tracing::error!("joins the group anew: {error}");
        let GroupContext { requests, rebalances, owned } = &**consumer.context();
        let partitions = owned.lock().iter().cloned().collect();
        consumer.context().give_up(&consumer, partitions);
        std::thread::sleep(Duration::from_secs(1));
        let context =
            GroupContext { requests: requests.clone(), rebalances: rebalances.clone(), owned: Mutex::default() };
        if let Ok(fresh) = config.create_with_context(context) {
            consumer = fresh;
        }
    }
}

fn poll_group(consumer: &BaseConsumer<GroupContext>) -> Result<(), KafkaError> {
    let context = consumer.context();
    let mut subscribed = BTreeSet::new();
    let mut committed_at = Instant::now();
    while !context.requests.lock().leave {
        if context.requests.lock().topics != subscribed {
            subscribed = context.requests.lock().topics.clone();
            match subscribed.iter().map(String::as_str).collect::<Vec<_>>() {
                topics if topics.is_empty() => consumer.unsubscribe(),
                topics => consumer.subscribe(&topics)?,
            }
        }
        if let Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) = consumer.poll(POLL_TIME) {
            return Err(error);
        }
        if committed_at.elapsed() >= COMMIT_INTERVAL {
            context.commit(consumer);
            committed_at = Instant::now();
        }
    }
    context.commit(consumer);
    Ok(())
}

impl GroupContext {
    fn commit(&self, consumer: &BaseConsumer<Self>) {
        let mut commits = std::mem::take(&mut self.requests.lock().commits);
        commits.retain(|partition, _| self.owned.lock().contains(partition));
        let mut list = TopicPartitionList::with_capacity(commits.len());
        for (GroupPartition { topic, number }, next) in &commits {
            let mut entry = list.add_partition(topic, *number);
            entry.set_metadata(COMMIT_MARKER);
            // Only a negative offset is refused.
            let _ = entry.set_offset(Offset::Offset(*next));
        }
        if !commits.is_empty()
            && let Err(error) = consumer.commit(&list, CommitMode::Sync)
        {
            tracing::debug!("commits again later: {error}");
            let mut requests = self.requests.lock();
            commits.extend(requests.commits.drain());
            requests.commits = commits;
        }
    }

    fn give_up(&self, consumer: &BaseConsumer<Self>, partitions: Vec<GroupPartition>) {
        let (done, waiting) = std::sync::mpsc::channel();
        if self.rebalances.blocking_send(Rebalance::Revoked(partitions.clone(), done)).is_ok() {
            let _ = waiting.recv_timeout(HANDOVER_TIME);
        }
        if !consumer.assignment_lost() {
            self.commit(consumer);
        }
        let mut owned = self.owned.lock();
        partitions.iter().for_each(|partition| _ = owned.remove(partition));
    }
}

impl ClientContext for GroupContext {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        use RDKafkaErrorCode::{AllBrokersDown, BrokerTransportFailure, Resolve, UnknownTopicOrPartition};
        match error.rdkafka_error_code() {
            Some(AllBrokersDown | BrokerTransportFailure | Resolve | UnknownTopicOrPartition) => {
                QuietContext.error(error, reason);
            }
            _ => tracing::warn!("the consumer group: {error}: {reason}"),
        }
    }
}

impl ConsumerContext for GroupContext {
    fn rebalance(&self, consumer: &BaseConsumer<Self>, event: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let partitions: Vec<_> = list
            .elements()
            .iter()
            .map(|entry| GroupPartition { topic: entry.topic().to_owned(), number: entry.partition() })
            .collect();
        let assigned = event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        if assigned {
            self.owned.lock().extend(partitions.iter().cloned());
            let _ = self.rebalances.blocking_send(Rebalance::Assigned(partitions));
        } else {
            self.give_up(consumer, partitions);
        }
        // librdkafka tracks the group's assignment apart from what is fetched, and only waits for an answer.
        let nothing = TopicPartitionList::new();
        let answered = match consumer.rebalance_protocol() {
            RebalanceProtocol::Cooperative if assigned => consumer.incremental_assign(&nothing),
            RebalanceProtocol::Cooperative => consumer.incremental_unassign(&nothing),
            _ if assigned => consumer.assign(&nothing),
            _ => consumer.unassign(),
        };
        if let Err(error) = answered {
            tracing::warn!("cannot answer a rebalance: {error}");
        }
    }
}
