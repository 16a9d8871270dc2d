//! Where a sample came from in Kafka. A position is the same on every replay, which is what lets storage tell a replay
//! from a new sample.

use std::fmt;
use std::str::FromStr;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The id that Kafka gave a topic. A topic that is made again under the same name has another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TopicId(pub [u8; 16]);

impl fmt::Display for TopicId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// One partition of one topic: a sequence in which offsets only rise.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PartitionId {
    pub topic: TopicId,
    pub number: i32,
}

impl PartitionId {
    /// A text that sorts after those of all its positions, and before those of any other partition's.
    #[doc(hidden)]
    pub fn end_of_positions(self) -> String {
        format!("{self}.")
    }
}

impl fmt::Display for PartitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.topic, self.number)
    }
}

/// A sample's partition, its record's offset, and its index in the record before any interceptor. Within a partition,
/// positions and their text forms sort in order of arrival.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Position {
    pub partition: PartitionId,
    pub offset: i64,
    pub index: u32,
}

impl Position {
    /// The greatest index. No sample has it.
    #[doc(hidden)]
    pub const MAX_INDEX: u32 = 9_999_999;

    /// The position that follows all of the record before this one, if there is any.
    pub(crate) fn end_of_record_before(self) -> Option<Self> {
        (self.offset > 0).then_some(Self { offset: self.offset - 1, index: Self::MAX_INDEX, ..self })
    }

    /// The unique part of the id of a sample that came without one.
    ///
    /// It rises with the position, so samples of one millisecond read back in the order they were sent. The step is
    /// odd and above any index, so that the values of a partition do not fall into a short cycle in 48 bits.
    pub fn unique(self) -> u64 {
        const STEP: u64 = (1 << 20) + 1;
        let start = xxh3_64_with_seed(&self.partition.topic.0, self.partition.number as u64) >> 17;
        start.wrapping_add((self.offset as u64).wrapping_mul(STEP)).wrapping_add(self.index.into())
    }

    /// The unique part to try for the `attempt`th time, after a sample's id clashed with another sample's.
    pub fn unique_after_clash(self, attempt: u32) -> u64 {
        xxh3_64_with_seed(self.to_string().as_bytes(), attempt.into())
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:019}-{:07}", self.partition, self.offset, self.index)
    }
}

impl FromStr for Position {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let mut parts = text.splitn(4, '-');
            let topic = TopicId(u128::from_str_radix(parts.next()?, 16).ok()?.to_be_bytes());
            let partition = PartitionId { topic, number: parts.next()?.parse().ok()? };
            Some(Self { partition, offset: parts.next()?.parse().ok()?, index: parts.next()?.parse().ok()? })
        };
        read().ok_or_else(|| format!("{text:?} is not a position (TOPIC_ID-PARTITION-OFFSET-INDEX)"))
    }
}

impl serde::Serialize for Position {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Position {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(offset: i64, index: u32) -> Position {
        Position { partition: PartitionId { topic: TopicId([7; 16]), number: 2 }, offset, index }
    }

    #[test]
    fn text_and_unique_parts_keep_the_order() {
        for pair in [at(0, 0), at(0, 999_999), at(1, 0), at(9, 1), at(10, 0)].windows(2) {
            assert!(pair[0].to_string() < pair[1].to_string());
            assert!(pair[0].unique() < pair[1].unique());
            assert_eq!(pair[1].to_string().parse(), Ok(pair[1]));
        }
    }

    /// Stored ids depend on it: with another value, a replay after an upgrade would store samples twice.
    #[test]
    fn the_derivation_is_fixed() {
        assert_eq!(
            (at(5, 3).unique(), at(5, 3).unique_after_clash(1)),
            (41_280_034_870_327, 16_782_795_443_890_947_711)
        );
    }
}
