//! What Kafka says of topics that are asked for by name.

use std::collections::{HashMap, HashSet};

use super::{KafkaFailure, missing_topic_acl};
use crate::{TopicId, TopicName, TopicNames};

/// A partition by its topic's name.
pub type TopicPartition = (TopicName, i32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TopicInfo {
    pub id: TopicId,
    pub partitions: i32,
}

impl TopicInfo {
    /// Each partition of the topic of this name.
    pub fn partitions_of(self, name: &TopicName) -> Vec<TopicPartition> {
        (0..self.partitions).map(|number| (name.clone(), number)).collect()
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Description {
    pub info: TopicInfo,
    /// Of the partition that has the fewest.
    pub replicas: usize,
}

/// A topic that is in neither field does not exist.
#[derive(Debug, Default)]
pub struct Descriptions {
    pub found: HashMap<TopicName, Description>,
    /// Those that the ACLs hide, whether they exist or not.
    pub denied: HashSet<TopicName>,
}

impl Descriptions {
    /// The topics that a channel has, the one in use first. A hidden fallback name counts as absent, since ACLs may
    /// list each topic by its usual name.
    pub fn of_channel(&self, names: &TopicNames) -> Result<Vec<(TopicName, TopicInfo)>, KafkaFailure> {
        let existing = |name: &TopicName| Some((name.clone(), self.found.get(name)?.info));
        let topics: Vec<_> = names.by_precedence().filter_map(existing).collect();
        if topics.is_empty() && self.denied.contains(&names.usual) {
            return Err(KafkaFailure::Refused(missing_topic_acl("Describe", &names.usual)));
        }
        Ok(topics)
    }
}
