//! Turns the rows that a read has picked from many blocks into samples.

use bson::RawDocumentBuf;
use hvdf_columns::{Row, Table};
use hvdf_common::plugin::read::{Documents, ReadError, SampleBatch};

use super::request::Request;
use super::view::View;
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::{BLOCKS_A_FETCH, StoredBlock};
use crate::storage::packed::key::SampleKey;

/// The size of the samples that one step of a read decodes, as BSON. As rows they mostly take half of that.
const STEP_BYTES: usize = 8 << 20;

/// A row that a read wants.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pick {
    pub(super) key: SampleKey,
    /// An index into the [`PickedBlocks`].
    pub(super) block: u32,
    pub(super) row: u32,
}

/// The blocks that picks name. Only their ids are held, since a read may touch any number.
#[derive(Default)]
pub(super) struct PickedBlocks(Vec<PickedBlock>);

struct PickedBlock {
    id: String,
    mean_sample_bytes: usize,
}

impl PickedBlocks {
    /// Answers the block's index.
    pub(super) fn add(&mut self, block: &StoredBlock) -> u32 {
        self.0.push(PickedBlock { id: block.id.clone(), mean_sample_bytes: block.bytes / block.count });
        self.0.len() as u32 - 1
    }

    /// How many of the first picks make one step: at least one, if there is any.
    pub(super) fn step_length(&self, picks: &[Pick]) -> usize {
        let mut bytes = 0;
        for (index, pick) in picks.iter().enumerate() {
            if bytes >= STEP_BYTES {
                return index;
            }
            bytes += self.0[pick.block as usize].mean_sample_bytes;
        }
        picks.len()
    }

    /// A table whose rows are the samples of these picks, in their order.
    pub(super) async fn table(&self, request: &Request, view: &View, picks: &[Pick]) -> Result<Table, Error> {
        // For each block, its picked rows, each with its place among the picks.
        let mut by_block: Vec<(&String, Vec<(u32, u32)>)> =
            self.0.iter().map(|block| (&block.id, Vec::new())).collect();
        for (pick, place) in picks.iter().zip(0..) {
            by_block[pick.block as usize].1.push((pick.row, place));
        }
        by_block.retain(|(_, rows)| !rows.is_empty());

        let bytes: usize = picks.iter().map(|pick| self.0[pick.block as usize].mean_sample_bytes).sum();
        let mut table = Table::with_capacity(picks.len(), bytes / 2);
        let mut table_rows = vec![0; picks.len()];
        for chunk in by_block.chunks_mut(BLOCKS_A_FETCH) {
            let in_runs = chunk.iter().map(|(id, _)| (*id).clone()).filter(|id| view.fresh_block(id).is_none());
            let mut fetched = request.fetcher.blocks(&in_runs.collect::<Vec<_>>()).await?.into_iter();
            for (id, rows) in chunk {
                let block = view.fresh_block(id).or_else(|| fetched.next()).expect("each block is fresh or fetched");
                rows.sort_unstable();
                for (index, (_, place)) in rows.iter().enumerate() {
                    table_rows[*place as usize] = table.rows.len() + index;
                }
                let wanted: Vec<u32> = rows.iter().map(|(row, _)| *row).collect();
                block.decode(|block| table.add_rows(block, &wanted))?;
            }
        }
        table.rows = table_rows.into_iter().map(|index| table.rows[index]).collect();
        Ok(table)
    }
}

pub(super) fn to_samples(table: &Table, rows: &[Row]) -> Result<Vec<RawDocumentBuf>, ReadError> {
    let mut samples = Vec::with_capacity(rows.len());
    for row in rows {
        let mut bytes = Vec::with_capacity(row.bytes as usize);
        table.write_sample(row, &mut bytes);
        samples.push(RawDocumentBuf::from_bytes(bytes)?);
    }
    Ok(samples)
}

/// The same in one buffer.
pub(super) fn to_documents(table: &Table, rows: &[Row]) -> Result<Documents, ReadError> {
    let mut bytes = Vec::with_capacity(rows.iter().map(|row| row.bytes as usize).sum());
    rows.iter().for_each(|row| table.write_sample(row, &mut bytes));
    Documents::from_concatenated(bytes)
}

/// `keys` has one for each sample.
pub(super) fn to_batch(samples: Documents, keys: Vec<SampleKey>) -> SampleBatch {
    SampleBatch::new(samples, move |index| Ok(keys[index].to_sort_key()))
}
