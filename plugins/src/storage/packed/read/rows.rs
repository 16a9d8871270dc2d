//! The rows of one block that a read selects.

use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::sync::Arc;

use bson::RawDocumentBuf;
use hvdf_columns::{Block, FieldValues, Slot, Table, Values};
use hvdf_common::plugin::read::{Field, ReadError};

use super::materialize::to_samples;
use super::request::Request;
use crate::storage::packed::fetch::StoredBlock;
use crate::storage::packed::key::{SampleId, SampleKey, SourceHash};

pub(super) struct BlockRows {
    pub(super) block: Arc<StoredBlock>,
    /// In rising order.
    pub(super) selected: Vec<u32>,
    /// The columns could not apply the filter, so MongoDB has yet to.
    pub(super) is_undecided: bool,
    /// These two have an item for every row of the block, unless none is selected or the read only counts.
    pub(super) times: Vec<i64>,
    pub(super) source_indexes: Vec<u32>,
    /// The same, but few reads need them, so they are empty until then.
    uniques: Vec<i64>,
}

impl BlockRows {
    /// Selects `among` some rows, or among all.
    pub(super) fn select(
        block: Arc<StoredBlock>,
        among: Option<&[u32]>,
        request: &Request,
        deleted: &BTreeSet<SampleId>,
    ) -> Result<Self, ReadError> {
        let selected = among.map_or_else(|| (0..block.count as u32).collect(), <[u32]>::to_vec);
        let (times, source_indexes, uniques) = Default::default();
        let mut rows = Self { block, selected, is_undecided: false, times, source_indexes, uniques };
        rows.apply_filter(request)?;
        let is_counted = request.only_counts && deleted.is_empty() && request.takes_all_matches_of(rows.block.window());
        if !rows.selected.is_empty() && !is_counted {
            rows.apply_window_and_sources(request)?;
            rows.apply_bounds_and_deletes(request, deleted)?;
        }
        Ok(rows)
    }

    fn apply_window_and_sources(&mut self, request: &Request) -> Result<(), ReadError> {
        let Self { block, selected, times, source_indexes, .. } = self;
        *times = block.decode(Block::times)?;
        *source_indexes = block.decode(Block::source_indexes)?;
        let window = request.window;
        if !window.contains(block.first) || !window.contains(block.last) {
            keep_rows(selected, |row| window.contains(times[row]));
        }
        let is_selected_source = request.selected_sources(block);
        if is_selected_source.contains(&false) {
            keep_rows(selected, |row| is_selected_source[source_indexes[row] as usize]);
        }
        Ok(())
    }

    fn apply_bounds_and_deletes(&mut self, request: &Request, deleted: &BTreeSet<SampleId>) -> Result<(), ReadError> {
        let first_deleted = deleted.range(SampleId { ts: self.block.first, unique: 0 }..).next();
        if request.has_bound_in(self.block.window()) || first_deleted.is_some_and(|id| id.ts <= self.block.last) {
            let keys = self.keys()?;
            let is_kept = |key: &SampleKey| (request.lower, request.upper).contains(key) && !deleted.contains(&key.id);
            self.keep(keys.iter().map(is_kept));
        }
        Ok(())
    }

    fn apply_filter(&mut self, request: &Request) -> Result<(), ReadError> {
        let Some(filter) = &request.filter else { return Ok(()) };
        let matches = match &filter.condition {
            Some(condition) => self.block.decode(|block| condition.evaluate(block))?,
            None => None,
        };
        match matches {
            Some(matches) => keep_rows(&mut self.selected, |row| matches[row]),
            None => self.is_undecided = true,
        }
        Ok(())
    }

    /// Has MongoDB apply the filter, where the columns could not.
    pub(super) async fn decide(&mut self, request: &Request) -> Result<(), ReadError> {
        if let Some(filter) = request.filter.as_ref().filter(|_| self.is_undecided && !self.selected.is_empty()) {
            let matches = filter.server.matches(&self.samples()?, &filter.document).await?;
            self.keep(matches.into_iter());
            self.is_undecided = false;
        }
        Ok(())
    }

    /// `verdicts` has one for each selected row.
    fn keep(&mut self, verdicts: impl Iterator<Item = bool>) {
        self.selected =
            self.selected.iter().zip(verdicts).filter(|(_, is_kept)| *is_kept).map(|(row, _)| *row).collect();
    }

    /// The selected samples, whole.
    pub(super) fn samples(&self) -> Result<Vec<RawDocumentBuf>, ReadError> {
        let mut table = Table::default();
        self.block.decode(|block| table.add_rows(block, &self.selected))?;
        to_samples(&table, &table.rows)
    }

    /// A field's values, from its columns where they can tell, and else from the selected samples. Those are built once,
    /// and kept in `samples` for the next field.
    pub(super) fn field_values(
        &self,
        field: &Field,
        samples: &mut Vec<RawDocumentBuf>,
    ) -> Result<FieldValues, ReadError> {
        if let Some(values) = self.block.decode(|block| block.field(&field.keys))? {
            return Ok(values);
        }
        if samples.is_empty() {
            *samples = self.samples()?;
        }
        let mut slots = vec![Slot::Missing; self.block.count];
        let mut values = Values::default();
        for (row, sample) in self.selected.iter().zip(samples) {
            if let Some(value) = field.value_in(sample) {
                slots[*row as usize] = Slot::Listed(values.push(value.as_raw_bson_ref()));
            }
        }
        Ok(FieldValues::Mixed { slots, values })
    }

    /// The key of each selected row.
    pub(super) fn keys(&self) -> Result<Vec<SampleKey>, ReadError> {
        if self.selected.is_empty() {
            return Ok(Vec::new());
        }
        let uniques = self.block.decode(|block| block.uniques_at(&self.selected))?;
        let key = |(row, unique): (&u32, i64)| SampleKey {
            id: SampleId { ts: self.times[*row as usize], unique },
            source: self.source(*row),
        };
        Ok(self.selected.iter().zip(uniques).map(key).collect())
    }

    /// Keeps the rows that have the newest time of their source.
    pub(super) fn keep_newest(&mut self) {
        let Self { selected, times, source_indexes, .. } = self;
        let mut newest = vec![i64::MIN; self.block.sources.len()];
        for row in selected.iter().map(|row| *row as usize) {
            let known = &mut newest[source_indexes[row] as usize];
            if *known < times[row] {
                *known = times[row];
            }
        }
        keep_rows(selected, |row| times[row] == newest[source_indexes[row] as usize]);
    }

    /// To be called before [`id`](Self::id).
    pub(super) fn load_ids(&mut self) -> Result<(), ReadError> {
        if self.uniques.is_empty() && !self.selected.is_empty() {
            self.uniques = self.block.decode(Block::uniques)?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn id(&self, row: u32) -> SampleId {
        SampleId { ts: self.times[row as usize], unique: self.uniques[row as usize] }
    }

    #[inline]
    pub(super) fn source(&self, row: u32) -> SourceHash {
        self.block.source_hashes[self.source_indexes[row as usize] as usize]
    }
}

/// As `retain`, without a branch that could be mispredicted.
#[inline]
fn keep_rows(rows: &mut Vec<u32>, is_kept: impl Fn(usize) -> bool) {
    let mut kept = 0;
    for index in 0..rows.len() {
        let row = rows[index];
        rows[kept] = row;
        kept += usize::from(is_kept(row as usize));
    }
    rows.truncate(kept);
}
