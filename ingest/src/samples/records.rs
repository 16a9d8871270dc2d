//! Cuts a batch into records. The cuts depend on the samples and the number of partitions alone, so that every copy of
//! a keyed request has the same parts, in either format.

use std::sync::Arc;

use bytes::Bytes;
use hvdf_columns::record::BlockMaker;
use hvdf_common::channel::TopicFormat;
use hvdf_common::record::{COLUMNS_FORMAT, Encoding, Headers, SAMPLES_FORMAT};

use super::batch::{Batch, Entry};
use crate::producer::{Content, Kind, RECORD_BYTES};
use crate::publish::{Outgoing, Placed};
use crate::topics::Topic;
use crate::wait::Writing;

/// A waiting request with fewer samples is stored at once. Larger ones are worth gathering into one write.
const AWAITED_SAMPLES: usize = 100;

/// A request that Kafka has acknowledged.
pub(super) struct Published {
    pub(super) placed: Vec<Placed>,
    /// What each record holds, where the request waits.
    pub(super) contents: Vec<Contents>,
}

/// What it takes to trace a dead letter back to the request.
pub(super) struct Contents {
    pub(super) part: Option<String>,
    /// Each sample's index in the request.
    pub(super) samples: Vec<u32>,
}

/// A sample's channel and partition, and its index in [`Batch::entries`].
type Route = ((u32, u32), u32);

/// How a waiting request of this many samples is stored.
pub(super) fn writing(samples: usize) -> Writing {
    if samples < AWAITED_SAMPLES { Writing::AtOnce } else { Writing::Gathered }
}

/// The records, and their contents where the request waits. `topics` are those of the batch's channels.
pub(super) fn outgoing(batch: &Batch, topics: &[Arc<Topic>], waits: bool) -> (Vec<Outgoing>, Vec<Contents>) {
    let routes = routes(&batch.entries, |channel| topics[channel as usize].info.partitions as u32);
    let (mut records, mut contents) = (Vec::<Outgoing>::new(), Vec::new());
    let is_awaited = waits && writing(batch.entries.len()) == Writing::AtOnce;
    let mut blocks = BlockMaker::default();
    for of_partition in routes.chunk_by(|a, b| a.0 == b.0) {
        let (channel, partition) = of_partition[0].0;
        let topic = &topics[channel as usize];
        for (number, run) in runs(of_partition, &batch.entries).enumerate() {
            let entries = || run.iter().map(|(_, entry)| *entry as usize);
            let (value, format, shared) = if topic.channel.topic_format() == TopicFormat::Columns {
                let block = blocks.block_of(entries().map(|entry| &batch.bytes[batch.entries[entry].range.clone()]));
                let sample_bytes = entries().map(|entry| batch.entries[entry].range.len()).sum();
                (block.map_or_else(|| value(batch, run), Bytes::from), COLUMNS_FORMAT, Kind::Columns { sample_bytes })
            } else {
                (value(batch, run), SAMPLES_FORMAT, Kind::Samples)
            };
            let part = batch.identity.digest.map(|digest| format!("{digest:032x}-{partition}-{number}"));
            // A dead letter is traced back, a copy is told, and a backlog is counted by records that are a request's own.
            let kind = if waits || part.is_some() || topic.channel.max_backlog.is_some() {
                let mut headers = Headers::new(Encoding::own(format));
                (headers.part, headers.awaited) = (part.clone(), is_awaited);
                Kind::Record(headers.to_kafka())
            } else {
                shared
            };
            let content = Content { value, kind };
            if number == 0 || !records.last_mut().is_some_and(|last| last.content.append_columns(&content)) {
                records.push(Outgoing { topic: topic.clone(), partition: partition as i32, content });
            }
            if waits {
                contents.push(Contents { part, samples: entries().map(|entry| batch.entries[entry].index).collect() });
            }
        }
    }
    (records, contents)
}

/// Sorted by partition, and within one in the order of the request.
fn routes(entries: &[Entry], partitions_of: impl Fn(u32) -> u32) -> Vec<Route> {
    let route =
        |(entry, index): (&Entry, u32)| ((entry.channel, entry.source_hash % partitions_of(entry.channel)), index);
    let mut routes: Vec<Route> = entries.iter().zip(0..).map(route).collect();
    routes.sort_by_key(|((channel, partition), _)| u64::from(*channel) << 32 | u64::from(*partition));
    routes
}

/// Splits one partition's samples into those of each record.
fn runs<'a>(mut of_partition: &'a [Route], entries: &[Entry]) -> impl Iterator<Item = &'a [Route]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = of_partition.iter().take_while(|(_, index)| {
            bytes += entries[*index as usize].range.len();
            bytes <= RECORD_BYTES
        });
        of_partition.split_off(..fitting.count().max(1))
    })
}

fn value(batch: &Batch, run: &[Route]) -> Bytes {
    let ranges = || run.iter().map(|(_, index)| batch.entries[*index as usize].range.clone());
    let length = ranges().map(|range| range.len()).sum();
    match (ranges().next(), ranges().next_back()) {
        (Some(first), Some(last)) if last.end - first.start == length => batch.bytes.slice(first.start..last.end),
        _ => {
            let mut value = Vec::with_capacity(length);
            ranges().for_each(|range| value.extend_from_slice(&batch.bytes[range]));
            value.into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(samples: &[(u32, usize)]) -> Vec<Vec<u32>> {
        let entry = |(source_hash, bytes): &(u32, usize)| Entry {
            range: 0..*bytes,
            index: 0,
            channel: 0,
            source_hash: *source_hash,
            ts: hvdf_common::Timestamp::MIN,
        };
        let entries: Vec<_> = samples.iter().map(entry).collect();
        let routes = routes(&entries, |_| 2);
        let runs = routes.chunk_by(|a, b| a.0 == b.0).flat_map(|of_partition| runs(of_partition, &entries));
        runs.map(|run| run.iter().map(|(_, index)| *index).collect()).collect()
    }

    #[test]
    fn each_partition_keeps_the_order_of_the_request() {
        assert_eq!(cut(&[(1, 9), (2, 9), (3, 9), (4, 9), (1, 9)]), [vec![1, 3], vec![0, 2, 4]]);
    }

    #[test]
    fn a_full_record_ends_and_a_large_sample_goes_alone() {
        let sizes = [RECORD_BYTES - 9, 9, 9, RECORD_BYTES + 1, 9].map(|bytes| (0, bytes));
        assert_eq!(cut(&sizes), [vec![0, 1], vec![2], vec![3], vec![4]]);
    }
}
