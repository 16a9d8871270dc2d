//! A batch's samples as columns, for the topics that carry them so.

use hvdf_columns::record::MIN_BLOCK_SAMPLES;
use hvdf_columns::{Row, Table};

use super::batch::Batch;

#[derive(Default)]
pub(super) struct BatchColumns {
    pub(super) table: Table,
    /// For each of the batch's entries, its row in the table. Empty where none has one.
    rows: Vec<Option<u32>>,
}

impl BatchColumns {
    /// Splits the samples of the channels that are `wanted`, unless they are too few for a block.
    pub(super) fn of(batch: &Batch, wanted: impl Fn(u32) -> bool) -> Self {
        if batch.entries.len() < MIN_BLOCK_SAMPLES {
            return Self::default();
        }
        let mut entries: Vec<usize> = (0..batch.entries.len()).collect();
        let is_wanted: Vec<bool> = (0..batch.channels.len() as u32).map(wanted).collect();
        entries.retain(|entry| is_wanted[batch.entries[*entry].channel as usize]);
        if entries.is_empty() {
            return Self::default();
        }
        // A sample is split fastest after one of its shape, and line protocol mixes its measurements.
        entries.sort_by_key(|entry| batch.entries[*entry].channel);
        let mut table = Table::with_capacity(entries.len(), batch.bytes.len() / 2);
        let mut rows = vec![None; batch.entries.len()];
        for entry in entries {
            let added = table.add_sample(&batch.bytes[batch.entries[entry].range.clone()]);
            rows[entry] = added.ok().map(|()| table.rows.len() as u32 - 1);
        }
        Self { table, rows }
    }

    /// The rows of some entries, if each has one.
    pub(super) fn rows_of(&self, entries: impl ExactSizeIterator<Item = usize>) -> Option<Vec<Row>> {
        let mut rows = Vec::with_capacity(entries.len());
        for entry in entries {
            rows.push(self.table.rows[(*self.rows.get(entry)?)? as usize]);
        }
        Some(rows)
    }
}
