//! What in a topic's settings and records puts samples at risk. Each check answers the text for the channel's state.

use std::time::Duration;

use hvdf_common::TopicName;
use hvdf_common::kafka::{DEFAULT_REPLICAS, TopicConfig};

pub(super) struct Replicas {
    /// Of the topic's partition that has the fewest.
    pub(super) present: usize,
    pub(super) min_in_sync: Option<i64>,
    /// `kafka.replication`.
    pub(super) configured: Option<usize>,
    /// Those that are up.
    pub(super) brokers: usize,
}

impl Replicas {
    pub(super) fn warning(&self, topic: &TopicName) -> Option<String> {
        let present = self.present;
        let expected = match self.configured {
            Some(configured) => configured,
            // Two replicas are the sign of a topic that was made while one of three brokers was down, as it may still
            // be.
            None if present == 2 => DEFAULT_REPLICAS,
            None => self.brokers.min(DEFAULT_REPLICAS),
        };
        if present < expected {
            return Some(format!(
                "the topic {topic} has a replication factor of {present}, not {expected}, so a broker's crash can lose \
                 acknowledged samples; reassign its partitions, raise its min.insync.replicas, and set \
                 kafka.replication"
            ));
        }
        (present >= DEFAULT_REPLICAS && self.min_in_sync == Some(1)).then(|| {
            format!(
                "the topic {topic} has min.insync.replicas=1, so a broker's crash can lose acknowledged samples; \
                 set it to 2 or more"
            )
        })
    }
}

/// For a channel with `keep_until_stored`, whose topic must have no retention of Kafka's.
pub(super) fn limited_retention(topic: &TopicName, config: &TopicConfig) -> Option<String> {
    let names = [TopicConfig::RETENTION_MS, TopicConfig::RETENTION_BYTES];
    let (name, limit) = names.into_iter().find_map(|name| Some((name, config.limit(name)?)))?;
    Some(format!(
        "the topic {topic} has {name}={limit}, so records can expire unread in spite of topic.keep_until_stored; PUT \
         the configuration again"
    ))
}

/// Warns of a record that had used up half of its retention when it was fetched.
pub(super) fn old_records(timestamp_ms: i64, now_ms: i64, retention: Duration) -> Option<String> {
    let age = Duration::from_millis(u64::try_from(now_ms.saturating_sub(timestamp_ms)).ok()?);
    (age > retention / 2).then(|| {
        format!(
            "records were read whose timestamps are {} old. Kafka counts the retention of {} from a record's \
             timestamp, so it can remove such records before they are stored; stamp them with the time of sending, or \
             set topic.keep_until_stored",
            roughly(age),
            roughly(retention)
        )
    })
}

/// In the largest unit of which there are at least two.
fn roughly(time: Duration) -> String {
    let units = [(86_400, "days"), (3600, "hours"), (60, "minutes")];
    let (unit_seconds, unit) =
        units.into_iter().find(|(seconds, _)| time.as_secs() >= 2 * seconds).unwrap_or((1, "seconds"));
    format!("{} {unit}", time.as_secs() / unit_seconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_are_measured_against_the_setting_or_else_the_cluster() {
        let warns = |present, min_in_sync, configured, brokers| {
            let replicas = Replicas { present, min_in_sync: Some(min_in_sync), configured, brokers };
            replicas.warning(&TopicName::assigned("t")).is_some()
        };
        assert!(!warns(1, 1, None, 1) && !warns(3, 2, None, 5) && !warns(1, 1, Some(1), 3) && !warns(2, 1, Some(2), 2));
        assert!(warns(1, 1, None, 3) && warns(2, 1, None, 2) && warns(3, 2, Some(5), 5) && warns(3, 1, None, 3));
    }

    #[test]
    fn a_record_is_old_from_half_the_retention() {
        let warning = |age_days: i64| old_records(0, age_days * 86_400_000, Duration::from_secs(7 * 86_400));
        assert_eq!([warning(-1), warning(3)], [None, None]);
        assert!(warning(4).unwrap().contains("4 days old. Kafka counts the retention of 7 days"));
    }
}
