//! The rules by which each offset of a partition is read.
//!
//! A direct record's samples, their times and their indexes follow from how it is read, and ids and positions follow from
//! those. So the rules for an offset are journaled before anything of its record is stored, and never change after that.

use std::collections::BTreeMap;

use bson::{RawDocumentBuf, doc};
use hvdf_formats::{Fault, ReadOptions, ReadVersion};
use serde::{Deserialize, Serialize};

use super::client::MongoDb;
use super::errors::write_errors;
use super::time_limit::in_time;
use crate::channel::Channel;
use crate::{ChannelKey, Outage, PartitionId};

pub(super) const COLLECTION: &str = "read_rules";

/// All that decides how a direct record is read, beside its own bytes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadRules {
    version: Version,
    finds_time: bool,
    /// Those of the channel's `input`.
    options: BTreeMap<String, String>,
}

/// A release that reads any record differently adds a version, and keeps the earlier ones working.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Version {
    V1,
    V2,
}

impl ReadRules {
    /// Those of the writers that journaled no rules.
    pub const FIRST_RELEASE: Self = Self { version: Version::V1, finds_time: false, options: BTreeMap::new() };

    /// Those for the records that nobody has read yet.
    pub fn of(channel: &Channel) -> Self {
        Self { version: Version::V2, finds_time: channel.finds_time, options: channel.input.options.clone() }
    }

    /// The defaults under a record's own options. They may hold some that its format does not take.
    pub fn defaults(&self, key: &ChannelKey) -> Result<ReadOptions, Fault> {
        let mut options = ReadOptions::default();
        options.finds_time = self.finds_time;
        match self.version {
            Version::V1 => options.version = ReadVersion::V1,
            Version::V2 => {
                options.version = ReadVersion::V2;
                options.channel = Some(key.channel.to_string());
            }
        }
        self.options.iter().try_for_each(|(name, value)| options.set(name, value))?;
        Ok(options)
    }
}

/// The rules of one partition's offsets.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
pub struct RuleHistory {
    /// The offsets before this one have their rules. It only rises. `None` until the history is saved.
    until: Option<i64>,
    /// By offset. Each ends where the next begins.
    spans: Vec<Span>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Span {
    from: i64,
    rules: ReadRules,
}

impl RuleHistory {
    pub fn is_saved(&self) -> bool {
        self.until.is_some()
    }

    /// The history in which the offsets before `until` that have no rules yet get these.
    #[must_use]
    pub fn extended(&self, rules: ReadRules, until: i64) -> Self {
        let mut extended = Self { until: self.until.max(Some(until)), spans: self.spans.clone() };
        let from = self.until.unwrap_or(0);
        if until > from && self.spans.last().is_none_or(|last| last.rules != rules) {
            extended.spans.push(Span { from, rules });
        }
        extended
    }

    /// Drops the rules that only offsets before `start` have, since Kafka has removed their records.
    pub fn forget_before(&mut self, start: i64) {
        let begun = self.spans.partition_point(|span| span.from <= start);
        self.spans.drain(..begun.saturating_sub(1));
    }

    /// An offset's rules, and the offset at which they end. `None` where it has none yet.
    pub fn rules_at(&self, offset: i64) -> Option<(&ReadRules, i64)> {
        let until = self.until.filter(|until| offset < *until)?;
        let index = self.spans.partition_point(|span| span.from <= offset).saturating_sub(1);
        Some((&self.spans.get(index)?.rules, self.spans.get(index + 1).map_or(until, |next| next.from)))
    }
}

fn id(key: &ChannelKey, partition: PartitionId) -> String {
    format!("{}{partition}", key.id_prefix())
}

impl MongoDb {
    pub async fn rule_history(&self, key: &ChannelKey, partition: PartitionId) -> Result<RuleHistory, Outage> {
        Ok(in_time(self.metadata(COLLECTION).find_one(doc! { "_id": id(key, partition) })).await?.unwrap_or_default())
    }

    /// Journals `new` in place of `old`. The outage is stale where MongoDB has another history than `old`.
    pub async fn save_rule_history(
        &self,
        key: &ChannelKey,
        partition: PartitionId,
        old: &RuleHistory,
        new: &RuleHistory,
    ) -> Result<(), Outage> {
        let id = id(key, partition);
        let mut fields = doc! { "until": new.until };
        if !old.is_saved() || old.spans != new.spans {
            fields.insert("spans", bson::serialize_to_bson(&new.spans)?);
        }
        let command = if old.is_saved() {
            doc! { "update": COLLECTION, "updates": [{ "q": { "_id": id, "until": old.until }, "u": { "$set": fields } }] }
        } else {
            fields.insert("_id", id);
            doc! { "insert": COLLECTION, "documents": [fields] }
        };
        let reply = self.write(self.metadata_database(), RawDocumentBuf::try_from(&command)?).await?;
        match write_errors(&reply)?.first() {
            Some(error) if !error.is_duplicate_key() => {
                Err(Outage::new(format!("cannot record how records are read: {error}")))
            }
            None if reply.get_i32("n")? == 1 => Ok(()),
            _ => Err(Outage::stale("somebody else has decided how these records are read")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(ts_field: &str) -> ReadRules {
        ReadRules { version: Version::V2, finds_time: true, options: [("ts_field".into(), ts_field.into())].into() }
    }

    fn fields_at<const N: usize>(history: &RuleHistory, offsets: [i64; N]) -> [&str; N] {
        offsets.map(|offset| history.rules_at(offset).unwrap().0.options["ts_field"].as_str())
    }

    #[test]
    fn an_offset_keeps_its_first_rules() {
        let history = RuleHistory::default().extended(rules("a"), 5).extended(rules("a"), 10);
        assert_eq!(history.extended(rules("b"), 7), history);
        let history = history.extended(rules("b"), 12).extended(rules("a"), 20);
        assert_eq!(fields_at(&history, [0, 9, 10, 11, 12, 19]), ["a", "a", "b", "b", "a", "a"]);
        assert_eq!(
            [3, 11, 19, 20].map(|offset| history.rules_at(offset).map(|(_, end)| end)),
            [Some(10), Some(12), Some(20), None]
        );
    }

    #[test]
    fn only_the_rules_of_removed_records_are_forgotten() {
        let mut history =
            RuleHistory::default().extended(rules("a"), 5).extended(rules("b"), 10).extended(rules("c"), 15);
        history.forget_before(9);
        assert_eq!((history.spans.len(), fields_at(&history, [9, 10])), (2, ["b", "c"]));
        history.forget_before(99);
        assert_eq!((history.spans.len(), fields_at(&history, [14])), (1, ["c"]));
    }
}
