//! The steps of counters, which need each source's samples in the order of time.
//!
//! Runs may overlap in time, but each is sorted by source and time. So their blocks are merged in that order, many rows
//! at a time, and about one block of each run is in memory.

use std::collections::BTreeMap;

use hvdf_columns::{FieldValues, Slot};
use hvdf_common::Number;
use hvdf_common::plugin::read::{Counter, ReadError};

use super::groups::Groups;
use super::numbers::{NumberColumn, double_at, mixed_numbers};
use super::rows::BlockRows;
use crate::storage::packed::fetch::StoredBlock;
use crate::storage::packed::key::SourceHash;

const MAX_OPEN_BYTES: usize = 256 << 20;
/// A row's time, id, source, group and place in the selection.
const ROW_BYTES: usize = 2 * size_of::<i64>() + 3 * size_of::<u32>();

/// A sample's source and time. Ids decide among samples of one place, and are decoded only where blocks share one.
type Place = (SourceHash, i64);

const END: Place = (SourceHash::MAX, i64::MAX);

pub(super) struct Counters {
    /// By the place of each one's next row, and then in the order in which they were opened.
    open: BTreeMap<(Place, usize), Box<OpenBlock>>,
    opened: usize,
    open_bytes: usize,
    /// The source that is being followed, and its counter for each field.
    source: SourceHash,
    counters: Vec<Counter>,
    finished: usize,
}

struct OpenBlock {
    /// The selected rows are in the order of their places.
    rows: BlockRows,
    /// How many of them have been taken.
    taken: usize,
    fields: Vec<FieldValues>,
    /// The index of each row's group.
    groups: Vec<u32>,
}

impl Counters {
    pub(super) fn new(fields: usize) -> Self {
        let counters = vec![Counter::default(); fields];
        Self { open: BTreeMap::new(), opened: 0, open_bytes: 0, source: 0, counters, finished: 0 }
    }

    /// Takes a block that has selected rows. They are in the order of their places and ids, as in a run.
    pub(super) fn open(
        &mut self,
        rows: BlockRows,
        fields: Vec<FieldValues>,
        groups: Vec<u32>,
    ) -> Result<(), ReadError> {
        let block = Box::new(OpenBlock { rows, taken: 0, fields, groups });
        self.open_bytes += block.memory_bytes();
        if self.open_bytes > MAX_OPEN_BYTES {
            let cause = "too many of this channel's blocks overlap in time for increase and rate";
            let advice = "choose some sources with source, or ask for a shorter window or fewer fields";
            return Err(ReadError::TooLarge(format!("ops: {cause}: {advice}")));
        }
        self.opened += 1;
        self.put_back(self.opened, block);
        Ok(())
    }

    fn put_back(&mut self, serial: usize, block: Box<OpenBlock>) {
        match block.rest().first() {
            Some(next) => _ = self.open.insert((block.place(*next), serial), block),
            None => self.open_bytes -= block.memory_bytes(),
        }
    }

    /// Takes the rows that come before all of a block's. No block that is opened later may start before this one.
    pub(super) fn advance_to(&mut self, block: &StoredBlock, groups: &mut Groups) -> Result<(), ReadError> {
        let first_source = block.source_hashes.iter().copied().min().unwrap_or(0);
        self.advance((first_source, block.first), groups)
    }

    pub(super) fn finish(mut self, groups: &mut Groups) -> Result<(), ReadError> {
        self.advance(END, groups)?;
        self.finish_source(groups)
    }

    fn advance(&mut self, limit: Place, groups: &mut Groups) -> Result<(), ReadError> {
        while let Some(entry) = self.open.first_entry().filter(|entry| entry.key().0 < limit) {
            let ((place, serial), mut block) = entry.remove_entry();
            let (source, _) = place;
            if source != self.source {
                self.finish_source(groups)?;
                self.source = source;
            }
            let next_place = self.open.first_key_value().map_or(END, |((place, _), _)| *place);
            if next_place == place {
                self.put_back(serial, block);
                self.add_shared_place(place, groups)?;
                continue;
            }
            let until = limit.min(next_place).min((source, i64::MAX));
            // With many sources they are few, and a binary search would miss the cache at each step.
            let count = block.rest().iter().take_while(|row| block.place(**row) < until).count().max(1);
            self.add_rows(&block, &block.rest()[..count], groups);
            block.taken += count;
            self.put_back(serial, block);
        }
        Ok(())
    }

    /// Takes the rows of the first place, which several blocks have, in the order of their ids.
    #[cold]
    fn add_shared_place(&mut self, place: Place, groups: &mut Groups) -> Result<(), ReadError> {
        let mut blocks = Vec::new();
        let mut rows = Vec::new();
        while let Some(entry) = self.open.first_entry().filter(|entry| entry.key().0 == place) {
            let ((_, serial), mut block) = entry.remove_entry();
            block.rows.load_ids()?;
            let count = block.rest().partition_point(|row| block.place(*row) == place).max(1);
            rows.extend(block.rest()[..count].iter().map(|row| (block.rows.id(*row), blocks.len(), *row)));
            block.taken += count;
            blocks.push((serial, block));
        }
        rows.sort_unstable();
        for (_, index, row) in rows {
            self.add_rows(&blocks[index].1, &[row], groups);
        }
        blocks.into_iter().for_each(|(serial, block)| self.put_back(serial, block));
        Ok(())
    }

    /// The rows are the source's next ones.
    fn add_rows(&mut self, block: &OpenBlock, rows: &[u32], groups: &mut Groups) {
        for (field, (counter, values)) in self.counters.iter_mut().zip(&block.fields).enumerate() {
            let column = NumberColumn::of(values);
            for same in rows.chunk_by(|one, next| block.groups[*one as usize] == block.groups[*next as usize]) {
                let index = block.groups[same[0] as usize] as usize;
                let summary = groups.totals(index, field);
                match column {
                    NumberColumn::Integers(cells) => {
                        counter.add(same.iter().map(|row| Number::Integer(cells[*row as usize])), index, summary);
                    }
                    NumberColumn::Doubles(cells) => {
                        let numbers = same.iter().map(|row| double_at(cells, *row)).filter(|number| !number.is_nan());
                        counter.add(numbers.map(Number::Double), index, summary);
                    }
                    NumberColumn::Mixed(values) => counter.add(mixed_numbers(values, same), index, summary),
                }
            }
        }
    }

    fn finish_source(&mut self, groups: &mut Groups) -> Result<(), ReadError> {
        for (field, counter) in self.counters.iter_mut().map(std::mem::take).enumerate() {
            if let Some(index) = counter.first_index() {
                counter.finish(self.source, groups.totals(index, field));
                self.finished += 1;
            }
        }
        Counter::check_count(self.finished)
    }
}

impl OpenBlock {
    /// The rows that have not been taken.
    fn rest(&self) -> &[u32] {
        &self.rows.selected[self.taken..]
    }

    #[inline]
    fn place(&self, row: u32) -> Place {
        (self.rows.source(row), self.rows.times[row as usize])
    }

    fn memory_bytes(&self) -> usize {
        let field_bytes = |field: &FieldValues| match field {
            FieldValues::Numbers { cells, .. } => size_of_val(&cells[..]),
            FieldValues::Mixed { slots, values } => slots.len() * size_of::<Slot>() + values.memory_bytes(),
        };
        let block = &self.rows.block;
        block.memory_bytes() + block.count * ROW_BYTES + self.fields.iter().map(field_bytes).sum::<usize>()
    }
}

/// Puts the selected rows of a fresh block into the order that those of a run have.
pub(super) fn sort_as_run(rows: &mut BlockRows) -> Result<(), ReadError> {
    rows.load_ids()?;
    let mut selected = std::mem::take(&mut rows.selected);
    selected.sort_unstable_by_key(|row| (rows.source(*row), rows.id(*row)));
    rows.selected = selected;
    Ok(())
}
