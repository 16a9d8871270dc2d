//! How raw samples are read. Each document is one sample, and the kind of id decides how to find it.

mod custom_ids;
mod source_time_ids;
mod time_ids;

use std::sync::Arc;

use bson::{Bson, Document};
use hvdf_common::plugin::IdShape;
use hvdf_common::plugin::read::{AggregateRequest, Field, Measure, ReadError, StorageReader};

use crate::storage::documents::{Content, DocumentReader, IdLayout, accumulator, value_of};

pub(in crate::storage) fn reader(shape: IdShape) -> Arc<dyn StorageReader> {
    Arc::new(DocumentReader::new(id_layout(shape), Arc::new(SampleValues)))
}

/// The layout of documents that have `ts` and `source` at their root.
pub(in crate::storage) fn id_layout(shape: IdShape) -> Arc<dyn IdLayout> {
    match shape {
        IdShape::TimeOnly => Arc::new(time_ids::TimeIds),
        IdShape::SourceTime => Arc::new(source_time_ids::SourceTimeIds),
        _ => Arc::new(custom_ids::CustomIds),
    }
}

struct SampleValues;

impl Content for SampleValues {
    fn accumulator(
        &self,
        _request: &AggregateRequest,
        field: &Field,
        measure: Measure,
        ts: &Bson,
    ) -> Result<Document, ReadError> {
        accumulator(measure, value_of(field), ts)
    }
}
