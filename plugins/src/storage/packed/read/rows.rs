//! The rows of one block that a read selects.

use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::sync::Arc;

use bson::RawDocumentBuf;
use hvdf_common::plugin::read::ReadError;

use super::materialize::to_samples;
use super::request::Request;
use crate::storage::packed::block::{Block, Table};
use crate::storage::packed::fetch::StoredBlock;
use crate::storage::packed::key::{SampleId, SampleKey, SourceHash};

pub(super) struct BlockRows {
    pub(super) block: Arc<StoredBlock>,
    /// In rising order.
    pub(super) selected: Vec<u32>,
    /// The columns could not apply the filter, so MongoDB has yet to.
    pub(super) is_undecided: bool,
    /// These three have an item for every row of the block. Few reads need the uniques, which are empty until then.
    pub(super) times: Vec<i64>,
    pub(super) source_indexes: Vec<u32>,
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
        let times = block.decode(Block::times)?;
        let source_indexes = block.decode(Block::source_indexes)?;
        let mut selected = among.map_or_else(|| (0..block.count as u32).collect(), <[u32]>::to_vec);
        let is_selected_source = request.selected_sources(&block);
        let window = request.window;
        if is_selected_source.contains(&false) || !window.contains(block.first) || !window.contains(block.last) {
            selected.retain(|row| {
                window.contains(times[*row as usize]) && is_selected_source[source_indexes[*row as usize] as usize]
            });
        }
        let mut rows = Self { block, selected, is_undecided: false, times, source_indexes, uniques: Vec::new() };
        rows.apply_bounds_and_deletes(request, deleted)?;
        rows.apply_filter(request)?;
        Ok(rows)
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
        let Some(filter) = request.filter.as_ref().filter(|_| !self.selected.is_empty()) else { return Ok(()) };
        let matches = match &filter.condition {
            Some(condition) => self.block.decode(|block| condition.evaluate(block))?,
            None => None,
        };
        match matches {
            Some(matches) => self.selected.retain(|row| matches[*row as usize]),
            None => self.is_undecided = true,
        }
        Ok(())
    }

    /// Has MongoDB apply the filter, where the columns could not.
    pub(super) async fn decide(&mut self, request: &Request) -> Result<(), ReadError> {
        if let Some(filter) = request.filter.as_ref().filter(|_| self.is_undecided) {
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

    /// The key of each selected row.
    pub(super) fn keys(&mut self) -> Result<Vec<SampleKey>, ReadError> {
        self.load_ids()?;
        Ok(self.selected.iter().map(|row| SampleKey { id: self.id(*row), source: self.source(*row) }).collect())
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
