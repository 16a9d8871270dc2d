//! The writer's membership in its pool's consumer group: which partitions are its own, and the commits that lag tools
//! read. The promise rests on neither: two writers may work on one partition at once.

use std::collections::{BTreeSet, HashMap};
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hvdf_common::kafka::{COMMIT_MARKER, QuietContext, TopicPartition, consumer_config, missing_group_acl};
use hvdf_common::{PoolName, TopicName};
use hvdf_runtime::settings::Settings;
use parking_lot::Mutex;
use rdkafka::client::{ClientContext, OAuthToken};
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

pub(crate) enum Rebalance {
    Assigned(Vec<TopicPartition>),
    /// The rebalance goes on once the sender is dropped.
    Revoked(Vec<TopicPartition>, std::sync::mpsc::Sender<()>),
}

pub(crate) struct Group {
    name: String,
    /// The brokers have refused to let it join, and have assigned nothing since.
    is_denied: Arc<AtomicBool>,
    requests: Arc<Mutex<Requests>>,
    /// Closes when the thread has left the group.
    thread: watch::Receiver<()>,
}

/// What the thread is asked to do next.
#[derive(Default)]
struct Requests {
    topics: BTreeSet<String>,
    commits: HashMap<TopicPartition, i64>,
    leave: bool,
}

struct GroupContext {
    is_denied: Arc<AtomicBool>,
    requests: Arc<Mutex<Requests>>,
    rebalances: mpsc::Sender<Rebalance>,
    owned: Mutex<BTreeSet<TopicPartition>>,
}

impl Group {
    pub(crate) fn start(settings: &Settings, pool: &PoolName) -> anyhow::Result<(Self, mpsc::Receiver<Rebalance>)> {
        let mut tuning = vec![("topic.metadata.refresh.interval.ms", "3000")];
        // Under the newer protocol the brokers decide these, and librdkafka refuses them.
        if settings.kafka.properties.get("group.protocol").is_none_or(|protocol| protocol == "classic") {
            tuning.push(("partition.assignment.strategy", "cooperative-sticky"));
            tuning.extend([("heartbeat.interval.ms", "500"), ("session.timeout.ms", "10000")]);
        }
        let name = pool.group(&settings.kafka.topic_prefix);
        let config = consumer_config(settings, &name, &tuning);
        let is_denied = Arc::<AtomicBool>::default();
        let requests = Arc::<Mutex<Requests>>::default();
        let (rebalances, received) = mpsc::channel(16);
        let consumer = config.create_with_context(GroupContext {
            is_denied: is_denied.clone(),
            requests: requests.clone(),
            rebalances,
            owned: Mutex::default(),
        })?;
        let (alive, thread) = watch::channel(());
        std::thread::Builder::new().name("hvdf-group".into()).spawn(move || {
            stay_in_group(consumer, &config);
            drop(alive);
        })?;
        Ok((Self { name, is_denied, requests, thread }, received))
    }

    /// Why the writer cannot join, if an operator must act.
    pub(crate) fn problem(&self) -> Option<String> {
        self.is_denied.load(Ordering::Relaxed).then(|| format!("Kafka: {}", missing_group_acl("Read", &self.name)))
    }

    pub(crate) fn subscribe(&self, topics: BTreeSet<String>) {
        self.requests.lock().topics = topics;
    }

    /// Commits soon, with the marker that tells a writer's commit from an operator's.
    pub(crate) fn commit(&self, topic: &TopicName, number: i32, next: i64) {
        self.requests.lock().commits.insert((topic.clone(), number), next);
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
        let GroupContext { is_denied, requests, rebalances, owned } = &**consumer.context();
        let partitions = owned.lock().iter().cloned().collect();
        consumer.context().give_up(&consumer, partitions);
        std::thread::sleep(Duration::from_secs(1));
        let context = GroupContext {
            is_denied: is_denied.clone(),
            requests: requests.clone(),
            rebalances: rebalances.clone(),
            owned: Mutex::default(),
        };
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
        for ((topic, number), next) in &commits {
            let mut entry = list.add_partition(topic.as_str(), *number);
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

    fn give_up(&self, consumer: &BaseConsumer<Self>, partitions: Vec<TopicPartition>) {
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
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn Error>> {
        QuietContext.generate_oauth_token(config)
    }

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        QuietContext.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        use RDKafkaErrorCode::{AllBrokersDown, BrokerTransportFailure, Resolve, UnknownTopicOrPartition};
        match error.rdkafka_error_code() {
            Some(AllBrokersDown | BrokerTransportFailure | Resolve | UnknownTopicOrPartition) => {
                QuietContext.error(error, reason);
            }
            Some(RDKafkaErrorCode::GroupAuthorizationFailed) => {
                if !self.is_denied.swap(true, Ordering::Relaxed) {
                    tracing::warn!("cannot join the consumer group without the ACL Read on it, and keeps trying");
                }
            }
            _ => tracing::warn!("the consumer group: {error}: {reason}"),
        }
    }
}

impl ConsumerContext for GroupContext {
    fn rebalance(&self, consumer: &BaseConsumer<Self>, event: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let partitions: Vec<_> =
            list.elements().iter().map(|entry| (TopicName::assigned(entry.topic()), entry.partition())).collect();
        let assigned = event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        if assigned {
            self.is_denied.store(false, Ordering::Relaxed);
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
