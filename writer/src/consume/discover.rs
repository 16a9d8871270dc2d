//! Keeps the group subscribed to exactly the topics of its pool's channels, so that the group balances only those.
//! Of its own topics a channel reads one only, also where one exists under each of its names.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use hvdf_common::kafka::Inspector;
use hvdf_common::{ChannelKey, TopicName};

use super::group::Group;
use crate::pool::Pool;

const INTERVAL: Duration = Duration::from_millis(300);
/// In a cluster with many topics, looking takes at most a twentieth of the time.
const IDLE_FACTOR: u32 = 20;
const LONGEST_INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn keep_subscribed(pool: &Pool, inspector: &Inspector, group: &Group) {
    pool.context.catalog().loaded().await;
    let mut passed_over = HashSet::new();
    let mut failing = false;
    loop {
        let began = Instant::now();
        let found = inspector.topics().await;
        match &found {
            Ok(topics) => subscribe(pool, group, topics.iter().map(|(name, _)| name), &mut passed_over),
            Err(outage) if !failing => tracing::warn!("cannot list the topics, and keeps trying: {outage}"),
            Err(_) => {}
        }
        failing = found.is_err();
        let wait = if failing { INTERVAL } else { (began.elapsed() * IDLE_FACTOR).clamp(INTERVAL, LONGEST_INTERVAL) };
        if !pool.pause(wait).await {
            return;
        }
    }
}

fn subscribe<'a>(
    pool: &Pool,
    group: &Group,
    topics: impl Iterator<Item = &'a String>,
    passed_over: &mut HashSet<String>,
) {
    let mut ours = HashMap::new();
    let mut unusable = HashSet::new();
    let mut outside = HashSet::new();
    for topic in topics {
        match pool.context.key_of_topic(topic) {
            Some(Ok(key)) => {
                let entry = pool.cached_entry(&key);
                // The fallback name has precedence, and either may be listed first.
                let is_stray =
                    ours.contains_key(&key) && pool.context.topic_of(&key).is_ok_and(|usual| usual.as_str() == topic);
                if !entry.deleting && pool.serves(&entry) && !is_stray {
                    ours.insert(key, topic.clone());
                }
            }
            Some(Err(error)) => {
                if !passed_over.contains(topic) {
                    tracing::warn!(topic, "passes over a topic that is no channel's: {error}");
                }
                unusable.insert(topic.clone());
            }
            None => _ = outside.insert(topic.as_str()),
        }
    }
    *passed_over = unusable;
    *pool.channels_with_topic.lock() = ours.keys().cloned().collect();
    let inputs = input_topics(pool, &outside);
    let topics = ours.into_values().chain(inputs.keys().map(TopicName::to_string)).collect();
    pool.input_topics.send_if_modified(|known| {
        let has_changed = *known != inputs;
        *known = inputs;
        has_changed
    });
    group.subscribe(topics);
}

/// Those of the existing topics that a channel of the pool reads.
fn input_topics(pool: &Pool, existing: &HashSet<&str>) -> HashMap<TopicName, ChannelKey> {
    let mut inputs = HashMap::new();
    for entry in pool.context.catalog().all() {
        if !entry.input_topics.is_empty() && !entry.deleting && pool.serves(&entry) {
            let present = entry.input_topics.iter().filter(|topic| existing.contains(topic.name.as_str()));
            inputs.extend(present.map(|topic| (TopicName::assigned(&topic.name), entry.key.clone())));
        }
    }
    inputs
}
