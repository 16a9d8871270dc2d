//! Looks at the topics of the writer's channels every few seconds. It reports what in their settings or the ACLs puts
//! samples at risk, and trims those that keep their records until they are stored.

mod checks;
mod inputs;
mod trim;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{Descriptions, KafkaFailure, TopicConfig, missing_topic_acl};
use hvdf_common::{ChannelKey, TopicName, TopicNames};

use self::inputs::InputWatch;
use self::trim::Trimmer;
use crate::findings::{Findings, TopicFindings};
use crate::writer::Writer;

const SHORTEST_INTERVAL: Duration = Duration::from_secs(2);
/// With many topics, watching takes at most a twentieth of the time.
const IDLE_FACTOR: u32 = 20;
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);
const TOPICS_A_REQUEST: usize = 200;
/// How long the warning about old records stays after the last of them.
const OLD_RECORDS_SHOWN: Duration = Duration::from_secs(3600);

/// A channel's own topic, of which the writer has a partition.
struct AssignedTopic {
    key: ChannelKey,
    name: TopicName,
    names: TopicNames,
    /// The writer that has partition 0 trims the whole topic.
    has_first_partition: bool,
    /// The lowest timestamp of the records that were fetched since the last look.
    oldest_fetched_ms: Option<i64>,
}

/// What is remembered of a topic from one look to the next.
#[derive(Default)]
struct History {
    /// The latest warning about old records, and when they were seen.
    old_records: Option<(Instant, String)>,
    trimmer: Trimmer,
}

struct TopicWatch {
    writer: Arc<Writer>,
    histories: HashMap<TopicName, History>,
    inputs: InputWatch,
}

pub(crate) async fn keep_watching_topics(writer: Arc<Writer>) {
    let mut watch = TopicWatch { writer: writer.clone(), histories: HashMap::new(), inputs: InputWatch::default() };
    writer.pool.context.catalog().loaded().await;
    let mut wait = SHORTEST_INTERVAL;
    while writer.pool.pause(wait).await {
        let began = Instant::now();
        match watch.look().await {
            Ok(findings) => *writer.findings.lock() = findings,
            Err(refusal @ KafkaFailure::Refused(_)) => writer.findings.lock().problem = Some(refusal.to_string()),
            // The partitions report an outage themselves, and the last findings stand.
            Err(KafkaFailure::Outage(outage)) => tracing::debug!("cannot check the topics: {outage}"),
        }
        wait = (began.elapsed() * IDLE_FACTOR).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
    }
}

impl TopicWatch {
    async fn look(&mut self) -> Result<Findings, KafkaFailure> {
        let inspector = self.writer.consumer.inspector.clone();
        let brokers = inspector.check_brokers().await?;
        let mut findings = self.find_hidden_topics().await?;
        let assigned = self.assigned_topics();
        self.histories.retain(|name, _| assigned.contains_key(name));
        let assigned: Vec<_> = assigned.into_values().collect();
        for topics in assigned.chunks(TOPICS_A_REQUEST) {
            let all_names = topics.iter().flat_map(|topic| topic.names.by_precedence()).cloned().collect();
            let descriptions = inspector.descriptions(all_names).await?;
            let mut configs = inspector.configs(topics.iter().map(|topic| topic.name.clone()).collect()).await?;
            for topic in topics {
                let Some(config) = configs.remove(&topic.name) else { continue };
                let found = self.look_at(topic, &descriptions, config, brokers).await;
                if !found.is_empty() {
                    findings.channels.insert(topic.key.clone(), found);
                }
            }
        }
        self.inputs.look(&self.writer, &mut findings).await?;
        Ok(findings)
    }

    async fn look_at(
        &mut self,
        topic: &AssignedTopic,
        descriptions: &Descriptions,
        config: Result<TopicConfig, KafkaFailure>,
        brokers: usize,
    ) -> TopicFindings {
        let writer = &*self.writer;
        let mut found = TopicFindings::default();
        let Some(description) = descriptions.found.get(&topic.name) else { return found };
        let Ok(channel) = writer.pool.context.channel(&writer.pool.cached_entry(&topic.key)) else { return found };
        let history = self.histories.entry(topic.name.clone()).or_default();

        if let Err(refusal @ KafkaFailure::Refused(_)) = &config {
            found.warnings.push(format!("the topic's settings are not checked: {refusal}"));
        }
        let config = config.ok();
        if let Some(config) = &config {
            found.problems.extend(config.compaction_problem(&topic.name));
            if channel.topic.keep_until_stored {
                found.problems.extend(checks::limited_retention(&topic.name, config));
            }
        }
        let replicas = checks::Replicas {
            present: description.replicas,
            min_in_sync: config.as_ref().and_then(|config| config.number(TopicConfig::MIN_IN_SYNC)),
            configured: writer.settings().kafka.replication.map(usize::from),
            brokers,
        };
        found.warnings.extend(replicas.warning(&topic.name));

        let retention = retention_in_kafka(writer, &channel, config.as_ref());
        let old_records = topic.oldest_fetched_ms.zip(retention).and_then(|(oldest_ms, retention)| {
            checks::old_records(oldest_ms, bson::DateTime::now().timestamp_millis(), retention)
        });
        if let Some(warning) = old_records {
            history.old_records = Some((Instant::now(), warning));
        }
        history.old_records.take_if(|(seen, _)| retention.is_none() || seen.elapsed() > OLD_RECORDS_SHOWN);
        found.warnings.extend(history.old_records.iter().map(|(_, warning)| warning.clone()));

        if topic.has_first_partition {
            writer.pool.context.note_topic_in_use(&topic.key, &topic.name).await;
            found.problems.extend(stray_topic_problem(writer, topic, descriptions).await);
            if channel.topic.keep_until_stored {
                found
                    .problems
                    .extend(history.trimmer.trim_if_due(writer, &channel, &topic.name, description.info).await);
            }
        }
        found
    }

    fn assigned_topics(&self) -> BTreeMap<TopicName, AssignedTopic> {
        let statuses: Vec<_> = self.writer.partitions.lock().values().cloned().collect();
        let mut topics = BTreeMap::new();
        for status in statuses.iter().filter(|status| !status.is_input) {
            let (name, number) = &status.topic_partition;
            let Ok(names) = self.writer.pool.context.topic_names(&status.key) else { continue };
            let topic = topics.entry(name.clone()).or_insert_with(|| AssignedTopic {
                key: status.key.clone(),
                name: name.clone(),
                names,
                has_first_partition: false,
                oldest_fetched_ms: None,
            });
            topic.has_first_partition |= *number == 0;
            topic.oldest_fetched_ms = topic.oldest_fetched_ms.into_iter().chain(status.take_oldest_fetched_ms()).min();
        }
        topics
    }

    /// Kafka leaves a topic out of its list, without an error, for a client that may not read it. Only asking for the
    /// topic by name shows that.
    async fn find_hidden_topics(&self) -> Result<Findings, KafkaFailure> {
        let pool = &self.writer.pool;
        let inspector = &self.writer.consumer.inspector;
        let with_topic = pool.channels_with_topic.lock().clone();
        let mut findings = Findings::default();
        let mut expected = HashMap::new();
        for entry in pool.context.catalog().all() {
            let should_have_topic = entry.revision.is_some() && !entry.deleting;
            if should_have_topic && !with_topic.contains(&entry.key) && pool.serves(&entry) {
                expected.extend(pool.context.topic_in_catalog(&entry).map(|name| (name, entry.key.clone())));
            }
        }
        // Channels that nobody has configured are in no catalog. A made-up name stands for them all.
        let prefix = &self.writer.settings().kafka.topic_prefix;
        let any_topic = with_topic.is_empty().then(|| TopicName::assigned(&format!("{prefix}.feed.channel")));
        let asked = expected.keys().cloned().chain(any_topic.clone()).collect();
        let denied = inspector.descriptions(asked).await?.denied;
        if any_topic.is_some_and(|name| denied.contains(&name)) {
            findings.problem = Some(format!("Kafka: {}", missing_topic_acl("Read", format_args!("{prefix}.*"))));
        }
        for (name, key) in expected.into_iter().filter(|(name, _)| denied.contains(name)) {
            let problems = vec![format!("Kafka: for the writers, {}", missing_topic_acl("Read", name))];
            findings.channels.insert(key, TopicFindings { problems, warnings: Vec::new() });
        }
        Ok(findings)
    }
}

/// After how long Kafka removes a record by itself, if ever. Where the topic's settings are unknown, the channel's
/// configuration is the best guess.
fn retention_in_kafka(writer: &Writer, channel: &Channel, config: Option<&TopicConfig>) -> Option<Duration> {
    match config {
        Some(config) => config.limit(TopicConfig::RETENTION_MS).map(|ms| Duration::from_millis(ms as u64)),
        None if channel.topic.keep_until_stored => None,
        None => Some(channel.retention(writer.settings())),
    }
}

/// A channel that uses its fallback name reads no topic of its usual name, which a direct producer may have made.
async fn stray_topic_problem(writer: &Writer, topic: &AssignedTopic, descriptions: &Descriptions) -> Option<String> {
    let usual = &topic.names.usual;
    let stray = descriptions.found.get(usual).filter(|_| *usual != topic.name)?;
    let ends = writer.consumer.inspector.ends(stray.info.partitions_of(usual)).await.ok()?;
    ends.iter().any(|end| *end > 0).then(|| {
        format!(
            "the topic {usual} has records that no writer reads, since the channel's topic is {}; send them there, and \
             delete {usual}",
            topic.name
        )
    })
}
