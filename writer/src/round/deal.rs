//! Deals a round's batches into writes, each a task of its own.

use std::collections::HashMap;

use futures_util::future::join_all;
use hvdf_common::{Outage, PartitionId};

use super::batch::Batch;
use crate::stall::Stall;

/// A write of less than this is not worth running beside another.
const WRITE_BYTES: usize = 1 << 20;

/// How many of each batch's records are journaled: all, unless they decoded to more than fits in memory.
pub(super) type RecordsDone = HashMap<PartitionId, usize>;

/// `write` stores its batches, and answers how far it got.
pub(super) async fn write_in_parallel<Write>(
    batches: &[Batch],
    cores: usize,
    write: impl Fn(Vec<Batch>) -> Write,
) -> Result<RecordsDone, Stall>
where
    Write: Future<Output = Result<RecordsDone, Stall>> + Send + 'static,
{
    let with_records = batches.iter().filter(|batch| batch.bytes > 0).map(|batch| (batch.bytes, batch.clone()));
    let tasks = deal(with_records.collect(), cores).into_iter().map(|batches| tokio::spawn(write(batches)));
    let mut done = RecordsDone::new();
    // Each runs to its end, so that none is still writing when its partition starts again.
    for outcome in join_all(tasks).await {
        done.extend(outcome.map_err(Outage::from)??);
    }
    Ok(done)
}

/// Deals batches, given with their bytes, into writes of about one size. A batch is never split, which keeps its order.
///
/// Writes that run side by side meet in MongoDB's last page, so fewer and larger ones cost it less. A writer with few
/// cores pairs them up.
fn deal<T>(mut batches: Vec<(usize, T)>, cores: usize) -> Vec<Vec<T>> {
    let worthwhile = batches.iter().map(|(bytes, _)| bytes).sum::<usize>().div_ceil(WRITE_BYTES);
    let count = worthwhile.min(cores.max(batches.len().div_ceil(2))).min(batches.len());
    let mut writes: Vec<_> = (0..count).map(|_| (0, Vec::new())).collect();
    batches.sort_by_key(|(bytes, _)| std::cmp::Reverse(*bytes));
    for (bytes, batch) in batches {
        let (sum, write) = writes.iter_mut().min_by_key(|(sum, _)| *sum).expect("a batch has bytes, and so a write");
        *sum += bytes;
        write.push(batch);
    }
    writes.into_iter().map(|(_, write)| write).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_are_dealt_evenly_into_as_many_writes_as_pay() {
        let dealt = |unit: usize, cores| deal([2, 3, 4, 1].map(|size| (size * unit, size)).into(), cores);
        assert_eq!(dealt(100, 8), [[4, 3, 2, 1]]);
        assert_eq!(dealt(WRITE_BYTES, 2), [[4, 1], [3, 2]]);
        assert_eq!(dealt(WRITE_BYTES, 1), [[4, 1], [3, 2]]);
        assert_eq!(dealt(WRITE_BYTES, 8), [[4], [3], [2], [1]]);
    }
}
