//! The `id_factory` slot: the `_id` that a sample is stored under.

use bson::{Bson, RawBson};
use hvdf_formats::Timestamp;

use crate::Sample;

/// What readers may assume of a factory's ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IdShape {
    /// The sample's generated id, which starts with its time.
    TimeOnly,
    /// The document `{source, ts}`.
    SourceTime,
    /// Anything else. Reads go by the root field `ts`, and two samples with one id are a clash.
    Custom,
}

pub trait IdFactory: Send + Sync {
    /// The id. Ingest and the writer both ask, and so does every replay: it must depend on the sample's `ts`, `source`
    /// and generated id alone.
    fn id(&self, sample: &Sample) -> RawBson;

    /// Text that differs whenever the ids would. A channel that has data cannot change it.
    fn layout(&self) -> String;

    /// The time in an id. Without it, a delete looks in every slice.
    fn time_of(&self, _id: &Bson) -> Option<Timestamp> {
        None
    }

    fn shape(&self) -> IdShape {
        IdShape::Custom
    }
}
