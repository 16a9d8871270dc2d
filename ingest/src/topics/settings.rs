//! Which settings a channel's topic should have. Somebody else's topic is only ever made safer: no limit is lowered,
//! and no retention is shortened unless a PUT says so.

use std::collections::BTreeMap;

use hvdf_common::channel::{Channel, TopicOptions};
use hvdf_common::kafka::{TopicConfig, max_record_bytes};
use hvdf_runtime::Settings;

/// The settings that are set on a topic itself, by name.
pub(super) type OwnSettings = BTreeMap<String, String>;

/// What becomes of the retention that a topic has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Retention {
    /// An operator may have chosen it, and a shorter one could drop records.
    Keep,
    /// A PUT has set the channel's retention, or taken it back.
    Replace,
}

/// What a channel and the `kafka` settings ask of a topic.
pub(super) struct Wanted {
    options: TopicOptions,
    retention_ms: i64,
    record_bytes: i64,
}

impl Wanted {
    pub(super) fn new(channel: &Channel, settings: &Settings) -> Self {
        Self {
            options: channel.topic,
            retention_ms: i64::try_from(channel.retention(settings).as_millis()).unwrap_or(i64::MAX),
            record_bytes: max_record_bytes(settings) as i64,
        }
    }

    /// For a topic that we make. One that replaces another, to change its partitions, keeps that one's settings.
    pub(super) fn for_new_topic(&self, replicas: usize, replaces: Option<&TopicConfig>) -> OwnSettings {
        let mut own = match replaces {
            Some(old) => self.for_existing_topic(old, replicas, Retention::Keep),
            None => self.for_existing_topic(&TopicConfig::default(), replicas, Retention::Replace),
        };
        own.insert(TopicConfig::CLEANUP_POLICY.into(), "delete".into());
        if own.get(TopicConfig::MIN_IN_SYNC).and_then(|count| count.parse().ok()) > Some(replicas) {
            set(&mut own, TopicConfig::MIN_IN_SYNC, min_in_sync(replicas));
        }
        own
    }

    pub(super) fn for_existing_topic(
        &self,
        config: &TopicConfig,
        replicas: usize,
        retention: Retention,
    ) -> OwnSettings {
        let mut own = config.own.clone();
        if config.number(TopicConfig::MAX_RECORD_BYTES) < Some(self.record_bytes) {
            set(&mut own, TopicConfig::MAX_RECORD_BYTES, self.record_bytes);
        }
        if !own.contains_key(TopicConfig::MIN_IN_SYNC) {
            // An inherited number above the replicas would refuse every write.
            let inherited = config.number(TopicConfig::MIN_IN_SYNC).unwrap_or(1).min(replicas as i64);
            set(&mut own, TopicConfig::MIN_IN_SYNC, inherited.max(min_in_sync(replicas)));
        }
        self.set_retention(&mut own, config, retention);
        own
    }

    fn set_retention(&self, own: &mut OwnSettings, config: &TopicConfig, retention: Retention) {
        let limits = [TopicConfig::RETENTION_MS, TopicConfig::RETENTION_BYTES];
        if self.options.keep_until_stored {
            limits.iter().for_each(|limit| set(own, limit, TopicConfig::UNLIMITED));
            return;
        }
        if retention == Retention::Replace {
            let was_kept_until_stored =
                limits.iter().all(|limit| own.contains_key(*limit) && config.limit(limit).is_none());
            if was_kept_until_stored {
                own.remove(TopicConfig::RETENTION_BYTES);
            }
            return set(own, TopicConfig::RETENTION_MS, self.retention_ms);
        }
        let is_inherited = !own.contains_key(TopicConfig::RETENTION_MS);
        let is_no_longer = config.limit(TopicConfig::RETENTION_MS).is_some_and(|ms| ms <= self.retention_ms);
        if is_inherited && (is_no_longer || self.options.retention.is_some()) {
            set(own, TopicConfig::RETENTION_MS, self.retention_ms);
        }
    }
}

/// A majority, except that two replicas go on with one.
fn min_in_sync(replicas: usize) -> i64 {
    if replicas < 3 { 1 } else { replicas as i64 / 2 + 1 }
}

fn set(own: &mut OwnSettings, name: &str, value: i64) {
    own.insert(name.to_owned(), value.to_string());
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The value that an adopted topic with three replicas gets as its own, where it inherits `inherited`.
    fn adopted(name: &str, inherited: i64) -> Option<i64> {
        let wanted = Wanted { options: TopicOptions::default(), retention_ms: 7, record_bytes: 5 };
        let config = TopicConfig { inherited: [(name.into(), inherited.to_string())].into(), ..TopicConfig::default() };
        wanted.for_existing_topic(&config, 3, Retention::Keep).get(name).map(|value| value.parse().unwrap())
    }

    #[test]
    fn an_inherited_setting_is_only_made_safer() {
        assert_eq!([1, 30, -1].map(|ms| adopted(TopicConfig::RETENTION_MS, ms)), [Some(7), None, None]);
        assert_eq!([1, 9].map(|bytes| adopted(TopicConfig::MAX_RECORD_BYTES, bytes)), [Some(5), None]);
        assert_eq!([1, 3, 4].map(|count| adopted(TopicConfig::MIN_IN_SYNC, count)), [Some(2), Some(3), Some(3)]);
    }
}
