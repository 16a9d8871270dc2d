//! The `time_slicing` slot: which collection holds which times.

use std::ops::RangeInclusive;

use hvdf_formats::Timestamp;

use crate::SliceId;

pub trait Slicing: Send + Sync {
    /// The slice that holds a time. A later time never has an earlier slice.
    fn slice_of(&self, ts: Timestamp) -> SliceId;

    /// The first and last millisecond that a slice holds; `None` for a slice that this slicing never makes.
    fn span_ms(&self, slice: SliceId) -> Option<RangeInclusive<i64>>;

    /// Text that differs whenever the slices would. A channel that has data changes it only by a conversion.
    fn layout(&self) -> String;
}
