//! Looks at the input topics of the pool's channels. It only reads what Kafka says of them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hvdf_common::kafka::{KafkaFailure, TopicInfo, missing_topic_acl};
use hvdf_common::mongo::{CatalogEntry, Expiry};
use hvdf_common::{Outage, PartitionId, TopicName};

use super::TOPICS_A_REQUEST;
use crate::findings::Findings;
use crate::writer::Writer;

const STUB_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct InputWatch {
    /// For each topic of which this writer has partition 0: when it last let the stubs of removed records expire.
    stubs_expired: HashMap<TopicName, Instant>,
}

impl InputWatch {
    pub(super) async fn look(&mut self, writer: &Writer, findings: &mut Findings) -> Result<(), KafkaFailure> {
        let inspector = &writer.consumer.inspector;
        let mut entries = writer.pool.context.catalog().all();
        entries.retain(|entry| !entry.input_topics.is_empty() && !entry.deleting && writer.pool.serves(entry));
        let mut topics = Vec::new();
        for entry in &entries {
            topics.extend(entry.input_topics.iter().map(|topic| (TopicName::assigned(&topic.name), entry)));
        }
        self.stubs_expired.retain(|_, at| at.elapsed() < STUB_INTERVAL);
        for topics in topics.chunks(TOPICS_A_REQUEST) {
            let descriptions = inspector.descriptions(topics.iter().map(|(name, _)| name.clone()).collect()).await?;
            let existing: Vec<_> = descriptions.found.keys().cloned().collect();
            let mut configs = if existing.is_empty() { HashMap::new() } else { inspector.configs(existing).await? };
            for (name, entry) in topics {
                let found = findings.channels.entry(entry.key.clone()).or_default();
                let Some(description) = descriptions.found.get(name) else {
                    found.problems.push(if descriptions.denied.contains(name) {
                        format!("Kafka: for the writers, {}", missing_topic_acl("Read", name))
                    } else {
                        format!(
                            "the input topic {name} is missing: it does not exist in Kafka, and is read once it does"
                        )
                    });
                    continue;
                };
                match configs.remove(name) {
                    Some(Ok(config)) => found.problems.extend(config.compaction_problem(name)),
                    Some(Err(refusal @ KafkaFailure::Refused(_))) => {
                        found
                            .warnings
                            .push(format!("the settings of the input topic {name} are not checked: {refusal}"));
                    }
                    _ => {}
                }
                if let Err(outage) = self.expire_stubs_if_due(writer, entry, name, description.info).await {
                    tracing::debug!(topic = %name, "cannot let the stubs of removed records expire: {outage}");
                }
            }
        }
        findings.channels.retain(|_, found| !found.is_empty());
        Ok(())
    }

    async fn expire_stubs_if_due(
        &mut self,
        writer: &Writer,
        entry: &CatalogEntry,
        name: &TopicName,
        info: TopicInfo,
    ) -> Result<(), Outage> {
        if self.stubs_expired.contains_key(name) || !writer.partitions.lock().contains_key(&(name.clone(), 0)) {
            return Ok(());
        }
        self.stubs_expired.insert(name.clone(), Instant::now());
        let expiry = Expiry::of(&*writer.pool.writable_channel(entry)?, writer.settings());
        let starts = writer.consumer.inspector.starts(info.partitions_of(name)).await?;
        for (start, number) in starts.into_iter().zip(0..).filter(|(start, _)| *start > 0) {
            let partition = PartitionId { topic: entry.id_in_positions(info.id), number };
            writer.mongo().expire_stubs_before(&entry.key, partition, start, expiry).await?;
        }
        Ok(())
    }
}
