//! Keeps the group subscribed to exactly the topics of its pool's channels, so that the group balances only those.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::writer::Writer;

const INTERVAL: Duration = Duration::from_millis(300);
/// In a cluster with many topics, looking takes at most a twentieth of the time.
const IDLE_FACTOR: u32 = 20;
const LONGEST_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) async fn discover(writer: Arc<Writer>) {
    writer.context.catalog().loaded().await;
    let mut passed_over = HashSet::new();
    let mut failing = false;
    loop {
        let began = Instant::now();
        let found = writer.inspector.topics().await;
        match &found {
            Ok(topics) => subscribe(&writer, topics.iter().map(|(name, _)| name), &mut passed_over),
            Err(outage) if !failing => tracing::warn!("cannot list the topics, and keeps trying: {outage}"),
            Err(_) => {}
        }
        failing = found.is_err();
        let wait = if failing { INTERVAL } else { (began.elapsed() * IDLE_FACTOR).clamp(INTERVAL, LONGEST_INTERVAL) };
        if !writer.pause(wait).await {
            return;
        }
    }
}

fn subscribe<'a>(writer: &Writer, topics: impl Iterator<Item = &'a String>, passed_over: &mut HashSet<String>) {
    let (mut ours, mut channels, mut unusable) = (BTreeSet::new(), HashSet::new(), HashSet::new());
    for topic in topics {
        match writer.context.key_of_topic(topic) {
            Some(Ok(key)) => {
                let record = writer.recent_record(&key);
                if !record.deleting && writer.serves(&record) {
                    ours.insert(topic.clone());
                    channels.insert(key);
                }
            }
            Some(Err(error)) => {
                if !passed_over.contains(topic) {
                    tracing::warn!(topic, "passes over a topic that is no channel's: {error}");
                }
                unusable.insert(topic.clone());
            }
            None => {}
        }
    }
    *passed_over = unusable;
    *writer.in_use.lock() = channels;
    writer.group.subscribe(ours);
}
