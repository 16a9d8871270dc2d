//! What the catalog keeps of each topic in a channel's `input.topics`.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::CatalogEntry;
use crate::channel::Start;
use crate::{TopicId, TopicName};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct InputTopic {
    pub name: String,
    pub start: Start,
    /// The id of the topic when it was named. `None` where there was no such topic.
    pub id: Option<String>,
    /// What `start` meant then: the first offset to read of each partition.
    pub offsets: Vec<i64>,
}

impl InputTopic {
    /// `None` where the topic or the partition came after it was named, and so is read from its beginning.
    pub fn first_offset(&self, id: TopicId, partition: i32) -> Option<i64> {
        let offset = self.offsets.get(usize::try_from(partition).ok()?)?;
        (self.id == Some(id.to_string())).then_some(*offset)
    }
}

impl CatalogEntry {
    pub fn input_topic(&self, name: &TopicName) -> Option<&InputTopic> {
        self.input_topics.iter().find(|topic| topic.name == name.as_str())
    }

    /// What stands for an input topic's id in this channel's positions.
    ///
    /// A channel's own topic is deleted with it. An input topic stays, and what a late writer records for a deleted
    /// channel must mean nothing to the next one of that name.
    pub fn id_in_positions(&self, topic: TopicId) -> TopicId {
        let incarnation = self.incarnation.map(|incarnation| incarnation.bytes()).unwrap_or_default();
        TopicId(xxh3_128(&[&topic.0[..], &incarnation].concat()).to_be_bytes())
    }
}

#[cfg(test)]
mod tests {
    use bson::oid::ObjectId;

    use super::*;
    use crate::ChannelKey;

    /// Progress and stored ids depend on it: with another value, an upgrade would store every input topic again.
    #[test]
    fn the_derivation_is_fixed() {
        let mut entry = CatalogEntry::blank(ChannelKey::parse("f/c").unwrap());
        entry.incarnation = Some(ObjectId::from_bytes([1; 12]));
        assert_eq!(entry.id_in_positions(TopicId([7; 16])).to_string(), "edfe58a6696ce220d7838fec1e36f00c");
    }
}
