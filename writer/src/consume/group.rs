//! The writer's membership in its pool's consumer group: which partitions are its own, and the commits that lag tools
//! read. The promise rests on neither: two writers may work on one partition at once.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::PoolName;
use hvdf_common::kafka::{COMMIT_MARKER, QuietContext, TopicPartition, consumer_config};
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

/// A topic's name and a partition's number, as the group gives them.
type Place = (String, i32);

pub(crate) enum Change {
    Assigned(Vec<Place>),
    /// The rebalance goes on once the sender is dropped.
    Revoked(Vec<Place>, std::sync::mpsc::Sender<()>),
}

pub(crate) struct Group {
    wishes: Arc<Mutex<Wishes>>,
    /// Closes when the thread has left the group.
    member: watch::Receiver<()>,
}

#[derive(Default)]
struct Wishes {
    topics: BTreeSet<String>,
    commits: HashMap<Place, i64>,
    leave: bool,
}

struct Member {
    wishes: Arc<Mutex<Wishes>>,
    changes: mpsc::Sender<Change>,
    owned: Mutex<BTreeSet<Place>>,
}

impl Group {
    pub(crate) fn start(settings: &Settings, pool: &PoolName) -> anyhow::Result<(Self, mpsc::Receiver<Change>)> {
        let mut tuning = vec![("topic.metadata.refresh.interval.ms", "3000")];
        // Under the newer protocol the brokers decide these, and librdkafka refuses them.
        if settings.kafka.properties.get("group.protocol").is_none_or(|protocol| protocol == "classic") {
            tuning.push(("partition.assignment.strategy", "cooperative-sticky"));
            tuning.extend([("heartbeat.interval.ms", "500"), ("session.timeout.ms", "10000")]);
        }
        let config = consumer_config(settings, &pool.group(&settings.kafka.topic_prefix), &tuning);
        let (wishes, (changes, received)) = (Arc::<Mutex<Wishes>>::default(), mpsc::channel(16));
        let consumer =
            config.create_with_context(Member { wishes: wishes.clone(), changes, owned: Mutex::default() })?;
        let (alive, member) = watch::channel(());
        std::thread::Builder::new().name("hvdf-group".into()).spawn(move || {
            stay(consumer, &config);
            drop(alive);
        })?;
        Ok((Self { wishes, member }, received))
    }

    pub(crate) fn subscribe(&self, topics: BTreeSet<String>) {
        self.wishes.lock().topics = topics;
    }

    /// Commits soon, with the marker that tells a writer's commit from an operator's.
    pub(crate) fn commit(&self, (topic, number): &TopicPartition, next: i64) {
        self.wishes.lock().commits.insert((topic.to_string(), *number), next);
    }

    pub(crate) async fn leave(&self) {
        self.wishes.lock().leave = true;
        let _ = self.member.clone().changed().await;
    }
}

/// Stays in the group until asked to leave. A consumer that has failed for good is replaced.
fn stay(mut consumer: BaseConsumer<Member>, config: &ClientConfig) {
    while let Err(error) = take_part(&consumer) {
        tracing::error!("joins the group anew: {error}");
        let Member { wishes, changes, owned } = &**consumer.context();
        let places = owned.lock().iter().cloned().collect();
        consumer.context().give_up(&consumer, places);
        std::thread::sleep(Duration::from_secs(1));
        let member = Member { wishes: wishes.clone(), changes: changes.clone(), owned: Mutex::default() };
        if let Ok(fresh) = config.create_with_context(member) {
            consumer = fresh;
        }
    }
}

fn take_part(consumer: &BaseConsumer<Member>) -> Result<(), KafkaError> {
    let member = consumer.context();
    let (mut subscribed, mut committed_at) = (BTreeSet::new(), Instant::now());
    while !member.wishes.lock().leave {
        if member.wishes.lock().topics != subscribed {
            subscribed = member.wishes.lock().topics.clone();
            match subscribed.iter().map(String::as_str).collect::<Vec<_>>() {
                topics if topics.is_empty() => consumer.unsubscribe(),
                topics => consumer.subscribe(&topics)?,
            }
        }
        if let Some(Err(error @ KafkaError::MessageConsumptionFatal(_))) = consumer.poll(POLL_TIME) {
            return Err(error);
        }
        if committed_at.elapsed() >= COMMIT_INTERVAL {
            member.commit(consumer);
            committed_at = Instant::now();
        }
    }
    member.commit(consumer);
    Ok(())
}

impl Member {
    fn commit(&self, consumer: &BaseConsumer<Self>) {
        let mut commits = std::mem::take(&mut self.wishes.lock().commits);
        commits.retain(|place, _| self.owned.lock().contains(place));
        let mut list = TopicPartitionList::with_capacity(commits.len());
        for ((topic, number), next) in &commits {
            let mut entry = list.add_partition(topic, *number);
            entry.set_metadata(COMMIT_MARKER);
            // Only a negative offset is refused.
            let _ = entry.set_offset(Offset::Offset(*next));
        }
        if !commits.is_empty()
            && let Err(error) = consumer.commit(&list, CommitMode::Sync)
        {
            tracing::debug!("commits again later: {error}");
            let mut wishes = self.wishes.lock();
            commits.extend(wishes.commits.drain());
            wishes.commits = commits;
        }
    }

    fn give_up(&self, consumer: &BaseConsumer<Self>, places: Vec<Place>) {
        let (done, waiting) = std::sync::mpsc::channel();
        if self.changes.blocking_send(Change::Revoked(places.clone(), done)).is_ok() {
            let _ = waiting.recv_timeout(HANDOVER_TIME);
        }
        if !consumer.assignment_lost() {
            self.commit(consumer);
        }
        let mut owned = self.owned.lock();
        places.iter().for_each(|place| _ = owned.remove(place));
    }
}

impl ClientContext for Member {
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

impl ConsumerContext for Member {
    fn rebalance(&self, consumer: &BaseConsumer<Self>, event: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let places: Vec<_> =
            list.elements().iter().map(|entry| (entry.topic().to_owned(), entry.partition())).collect();
        let assigned = event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS;
        if assigned {
            self.owned.lock().extend(places.iter().cloned());
            let _ = self.changes.blocking_send(Change::Assigned(places));
        } else {
            self.give_up(consumer, places);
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
