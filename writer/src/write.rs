//! Takes a round's batches into storage. They are dealt into writes, each a task that decodes, claims and stores.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{Outage, PartitionId};

use crate::batch::{Batch, Pace};
use crate::stall::Stall;
use crate::store::{Destination, Part, off_thread};
use crate::writer::Writer;
use crate::{claim, decode};

/// A write of less than this is not worth running beside another.
const WRITE_BYTES: usize = 1 << 20;

/// What a round has found out about where its batches go.
pub(crate) struct Writes {
    pub(crate) writer: Arc<Writer>,
    /// Fenced for the round.
    pub(crate) mongo: MongoDb,
    pub(crate) record: CatalogEntry,
    pub(crate) channel: Arc<Channel>,
    pub(crate) pace: Pace,
    pub(crate) catching_up: bool,
}

/// How many of each batch's records are journaled: all, unless they became more than fits in memory.
pub(crate) type Done = HashMap<PartitionId, usize>;

impl Writes {
    pub(crate) async fn run(self, batches: Vec<(PartitionId, Batch)>) -> Result<Done, Stall> {
        let sizes = batches.into_iter().map(|(partition, batch)| (batch.bytes, (partition, batch)));
        let (dealt, writes) = (deal(sizes.collect(), self.writer.cores), Arc::new(self));
        let tasks = dealt.into_iter().map(|batches| tokio::spawn(writes.clone().write(batches)));
        let mut done = Done::new();
        // Each runs to its end, since the driver's futures must not be dropped midway.
        for outcome in join_all(tasks).await {
            done.extend(outcome.map_err(Outage::from)??);
        }
        Ok(done)
    }

    async fn write(self: Arc<Self>, batches: Vec<(PartitionId, Batch)>) -> Result<Done, Stall> {
        let (record, channel) = (self.record.clone(), self.channel.clone());
        let to = Destination::open(&self.writer, &self.mongo, record, channel, self.catching_up).await;
        let to = to.map_err(|outage| Stall { outage, retry: self.pace.retry })?;
        let (mut parts, mut done) = (Vec::new(), Done::new());
        for (partition, batch) in batches {
            let part = read(&to, partition, batch).await?;
            done.insert(partition, part.decoded.records);
            parts.push(part);
        }
        to.apply(parts, self.pace.batch_samples).await?;
        Ok(done)
    }
}

/// Decodes a batch, less its repeats.
async fn read(to: &Destination<'_>, partition: PartitionId, batch: Batch) -> Result<Part, Stall> {
    let rules = decode::Rules::of(to.writer.context.settings());
    let (records, most_bytes) = (batch.records.clone(), 2 * batch.most_bytes);
    let heavy = records.iter().any(|record| record.samples.is_none()) && batch.bytes > 32 << 10;
    let mut decoded = off_thread(heavy, move || decode::batch(&records, partition, &rules, most_bytes)).await?;
    let repeats = claim::repeats(to, partition, &batch.records[..decoded.records]).await;
    decoded.pass_over(&repeats.map_err(|outage| to.stall(outage))?);
    Ok(Part { decoded, records: batch.records })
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
