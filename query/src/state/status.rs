//! The short of a channel's state: whether its samples are being stored, how far behind, and what is wrong.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use hvdf_common::mongo::{ChannelReport, WriterReport};
use hvdf_common::{ChannelKey, PoolName};
use serde::Serialize;
use utoipa::ToSchema;

use super::Facts;

/// How a channel is doing. Times are milliseconds since 1970.
#[derive(Serialize, ToSchema)]
#[schema(as = ChannelStatus)]
pub(crate) struct Status {
    name: String,
    pool: String,
    /// How many writers of its pool are alive.
    live_writers: usize,
    /// Records in Kafka that are not stored yet. Null where no writer has reported on the channel.
    lag: Option<i64>,
    /// How long the oldest of them had waited.
    lag_age_ms: Option<i64>,
    /// When the lag was reported: the oldest of the reports that it is added up from.
    reported_at: Option<i64>,
    dead_letters: u64,
    deleting: bool,
    /// What needs an operator. Empty on a healthy channel.
    problems: Vec<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = WriterState)]
pub(super) struct Writer {
    id: String,
    /// Those that it has of the partitions of the channel's own topic.
    partitions: Vec<i32>,
    /// The same for each input topic. Absent where it has none.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    input_partitions: BTreeMap<String, Vec<i32>>,
    lag: i64,
    /// Why they do not move.
    problem: Option<String>,
    reported_at: i64,
}

/// The writers' last reports, newest first.
pub(crate) struct Reports {
    all: Vec<WriterReport>,
    /// The places of each channel's entries: of the writer, and within its report.
    places: HashMap<ChannelKey, Vec<(usize, usize)>>,
}

impl Reports {
    pub(crate) fn new(all: Vec<WriterReport>) -> Self {
        let mut places: HashMap<_, Vec<_>> = HashMap::new();
        for (writer, report) in all.iter().enumerate() {
            for (entry, channel) in report.channels.iter().enumerate() {
                places.entry(channel.channel.clone()).or_default().push((writer, entry));
            }
        }
        Self { all, places }
    }

    fn on(&self, key: &ChannelKey) -> impl Iterator<Item = (&WriterReport, &ChannelReport)> {
        let places = self.places.get(key).into_iter().flatten();
        places.map(|&(writer, entry)| (&self.all[writer], &self.all[writer].channels[entry]))
    }

    /// The last word on each partition. A report that a newer one overlaps is from before a rebalance.
    fn current(&self, key: &ChannelKey, pool: &str) -> Vec<(&WriterReport, &ChannelReport)> {
        let mut covered = HashSet::new();
        let of_pool =
            self.on(key).filter(|(writer, entry)| writer.pool == pool && entry.all_partitions().next().is_some());
        let mut current = Vec::new();
        for (writer, entry) in of_pool {
            if entry.all_partitions().all(|partition| !covered.contains(&partition)) {
                covered.extend(entry.all_partitions());
                current.push((writer, entry));
            }
        }
        current
    }

    /// What the live writers warn of, each warning once.
    pub(super) fn warnings(&self, key: &ChannelKey) -> Vec<String> {
        self.said_by_live_writers(key, |entry| &entry.warnings)
    }

    fn said_by_live_writers(&self, key: &ChannelKey, texts: impl Fn(&ChannelReport) -> &Vec<String>) -> Vec<String> {
        let of_live_writers = self.on(key).filter(|(writer, _)| writer.is_live());
        let distinct: BTreeSet<_> = of_live_writers.flat_map(|(_, entry)| texts(entry)).collect();
        distinct.into_iter().cloned().collect()
    }

    pub(super) fn writers(&self, facts: &Facts) -> Vec<Writer> {
        let pool = pool_of(facts);
        let describe = |writer: &WriterReport| {
            let entry = self.on(&facts.entry().key).find(|(other, _)| other.id == writer.id).map(|(_, entry)| entry);
            let mut input_partitions = BTreeMap::<_, Vec<_>>::new();
            for (topic, number) in entry.iter().flat_map(|entry| &entry.input_partitions) {
                input_partitions.entry(topic.clone()).or_default().push(*number);
            }
            Writer {
                id: writer.id.clone(),
                partitions: entry.map(|entry| entry.partitions.clone()).unwrap_or_default(),
                input_partitions,
                lag: entry.map_or(0, |entry| entry.lag),
                problem: entry.and_then(|entry| entry.problem.clone()).or_else(|| writer.problem.clone()),
                reported_at: writer.at.timestamp_millis(),
            }
        };
        let mut writers: Vec<_> =
            self.all.iter().filter(|writer| writer.pool == pool && writer.is_live()).map(describe).collect();
        writers.sort_by(|one, other| one.id.cmp(&other.id));
        writers
    }
}

impl Status {
    pub(crate) fn new(facts: &Facts, reports: &Reports) -> Self {
        let (pool, writers) = (pool_of(facts), reports.writers(facts));
        let mut current = reports.current(&facts.entry().key, &pool);
        // The last report of a writer that is gone stays for a day, also once the channel has given up its topic.
        let is_read = |topic: &str| facts.entry().input_topics.iter().any(|input| input.name == topic);
        current.retain(|(_, entry)| entry.all_partitions().any(|(topic, _)| topic.is_none_or(is_read)));
        let lag = current.iter().map(|(_, entry)| entry.lag).reduce(i64::saturating_add);
        let waited_ms = |(writer, entry): &(&WriterReport, &ChannelReport)| {
            Some(writer.at.timestamp_millis().saturating_sub(entry.oldest?.timestamp_millis()).max(0))
        };
        let mut problems = problems(facts, &pool, &writers);
        problems.extend(reports.said_by_live_writers(&facts.entry().key, |entry| &entry.topic_problems));
        Self {
            name: facts.entry().key.channel.to_string(),
            live_writers: writers.len(),
            lag,
            lag_age_ms: if lag == Some(0) { Some(0) } else { current.iter().filter_map(waited_ms).max() },
            reported_at: current.iter().map(|(writer, _)| writer.at.timestamp_millis()).min(),
            dead_letters: facts.dead_letters,
            deleting: facts.entry().deleting,
            problems,
            pool,
        }
    }
}

fn pool_of(facts: &Facts) -> String {
    let named = || {
        let config: serde_json::Value = serde_json::from_str(facts.entry().config.as_deref()?).ok()?;
        PoolName::new(config.get("pool")?.as_str()?).ok()
    };
    facts.channel.as_ref().ok().map(|channel| channel.pool.clone()).or_else(named).unwrap_or_default().to_string()
}

fn problems(facts: &Facts, pool: &str, writers: &[Writer]) -> Vec<String> {
    let mut problems = Vec::new();
    if facts.entry().deleting {
        problems.push("the channel is being deleted".to_owned());
    }
    if writers.is_empty() {
        problems.push(format!("no live writer in pool {pool}: samples wait in Kafka"));
    }
    for writer in writers {
        problems.extend(writer.problem.iter().map(|problem| format!("writer {}: {problem}", writer.id)));
    }
    let unbuilt = facts.channel.as_ref().map_or_else(|faults| faults, |channel| &channel.unbuilt);
    problems.extend(unbuilt.iter().map(|fault| format!("this process cannot build the configuration: {fault}")));
    for task in &facts.tasks {
        let failure = task.last.iter().filter(|last| !last.ok);
        problems.extend(failure.map(|last| format!("task {} failed: {}", task.name, last.message)));
    }
    problems.extend_from_slice(&facts.maintenance_problems);
    if facts.listener_calls.failed > 0 {
        problems.push(format!("listener calls that have failed too often: {}", facts.listener_calls.failed));
    }
    let lost: i64 = facts.entry().losses.iter().map(|loss| loss.to - loss.from).sum();
    if lost > 0 {
        problems.push(format!("records lost, because Kafka's retention removed them before they were stored: {lost}"));
    }
    problems
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_is_counted_once_and_only_in_its_pool() {
        let key = ChannelKey::new("f", "c").unwrap();
        let report = |pool: &str, partitions: &[i32], lag: i64| WriterReport {
            id: lag.to_string(),
            pool: pool.into(),
            at: bson::DateTime::now(),
            stopped: false,
            problem: None,
            channels: vec![ChannelReport { partitions: partitions.into(), lag, ..ChannelReport::new(key.clone()) }],
        };
        let newest_first = [("b", &[0][..], 1_i64), ("a", &[0], 2), ("a", &[0, 1], 4), ("a", &[1], 8)];
        let reports = Reports::new(newest_first.map(|(pool, partitions, lag)| report(pool, partitions, lag)).into());
        assert_eq!(reports.current(&key, "a").iter().map(|(_, entry)| entry.lag).sum::<i64>(), 10);
    }
}
