//! Puts a write's samples and deletes in the order in which storage gets them. Each partition's keep their own order.

use std::borrow::Cow;

use hvdf_common::record::Delete;
use hvdf_common::{Position, Sample};
use itertools::Itertools;

use super::decode::DecodedBatch;
use crate::metrics;

pub(super) enum Operation<'a> {
    Store(Cow<'a, [Sample]>),
    Delete(Position, &'a Delete),
}

/// There are several batches only where the storage mixes partitions.
pub(super) fn in_order(batches: &[DecodedBatch], max_samples: usize) -> Vec<Operation<'_>> {
    if batches.len() > 1 && batches.iter().all(|batch| batch.deletes.is_empty()) {
        batches.iter().for_each(|batch| metrics::batch(batch.samples.len()));
        let merged = merge_by_id(batches.iter().map(|batch| &batch.samples[..]).collect());
        return vec![Operation::Store(merged.into())];
    }
    let mut operations = Vec::new();
    for batch in batches {
        let mut rest = &batch.samples[..];
        for (position, delete) in &batch.deletes {
            let (before, after) = rest.split_at(rest.partition_point(|sample| sample.position() < *position));
            push_samples(&mut operations, before, max_samples);
            operations.push(Operation::Delete(*position, delete));
            rest = after;
        }
        push_samples(&mut operations, rest, max_samples);
    }
    operations
}

fn push_samples<'a>(operations: &mut Vec<Operation<'a>>, samples: &'a [Sample], max_samples: usize) {
    for chunk in samples.chunks(max_samples) {
        metrics::batch(chunk.len());
        operations.push(Operation::Store(chunk.into()));
    }
}

/// Lists that rise by id give one that does, so that MongoDB mostly appends. Any list keeps its own order.
fn merge_by_id(lists: Vec<&[Sample]>) -> Vec<Sample> {
    let mut merged = Vec::with_capacity(lists.iter().map(|list| list.len()).sum());
    let is_before = |a: &&Sample, b: &&Sample| (a.ts(), a.generated_id()) < (b.ts(), b.generated_id());
    merged.extend(lists.into_iter().kmerge_by(is_before).cloned());
    merged
}

#[cfg(test)]
mod tests {
    use bson::doc;
    use bson::oid::ObjectId;

    use super::*;

    #[test]
    fn lists_are_merged_by_time_and_keep_their_own_order() {
        let sample = |ts: &i64| {
            let bytes = doc! {"_id": ObjectId::new(), "ts": ts}.to_vec().unwrap();
            Sample::new(bytes.into(), Position::default()).unwrap()
        };
        let lists = [&[1, 4, 9, 2][..], &[], &[3, 5, 10]].map(|times| times.iter().map(sample).collect::<Vec<_>>());
        let merged: Vec<_> =
            merge_by_id(lists.iter().map(Vec::as_slice).collect()).iter().map(|sample| sample.ts().millis()).collect();
        assert_eq!(merged, [1, 3, 4, 5, 9, 2, 10]);
    }
}
