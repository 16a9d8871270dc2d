//! How rollups are read. A rollup reads as a sample whose `ts` is the start of its period, and an aggregate combines
//! the results that the rollups hold.

mod ids;
mod results;

use std::sync::Arc;

use hvdf_common::plugin::read::StorageReader;
use hvdf_common::plugin::{IdShape, RollupShape};

use crate::storage::documents::DocumentReader;
use crate::storage::raw;

/// `rollup` itself always has `{source, ts}` ids. A plugin that keeps rollups under others has `ts` and `source` at the
/// root of its documents, as raw samples do.
pub(in crate::storage) fn reader(rollups: &RollupShape, ids: IdShape) -> Arc<dyn StorageReader> {
    let ids = if ids == IdShape::SourceTime { Arc::new(ids::RollupIds) } else { raw::read::id_layout(ids) };
    Arc::new(DocumentReader::new(ids, Arc::new(results::RollupResults(rollups.clone()))))
}
