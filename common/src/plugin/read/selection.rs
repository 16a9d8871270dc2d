//! Which samples of a slice a read is about, and in which order it wants them.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bson::{Bson, Document, RawDocumentBuf};
use hvdf_formats::Timestamp;
use mongodb::Collection;

use super::Projection;

/// The milliseconds from `first` to `last`, both included. It is empty where `last` is the earlier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub first: i64,
    pub last: i64,
}

impl Window {
    /// Every time that a sample can have.
    pub const ALL: Self = Self { first: Timestamp::MIN.millis(), last: Timestamp::MAX.millis() };

    pub const EMPTY: Self = Self { first: 0, last: -1 };

    pub fn is_empty(self) -> bool {
        self.last < self.first
    }

    #[inline]
    pub fn contains(self, ts: i64) -> bool {
        (self.first..=self.last).contains(&ts)
    }

    /// What this window shares with the one from `first` to `last`.
    pub fn within(self, first: i64, last: i64) -> Self {
        Self { first: self.first.max(first), last: self.last.min(last) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    OldestFirst,
    NewestFirst,
}

impl Order {
    /// The direction in a MongoDB sort.
    pub fn sign(self) -> i32 {
        if self == Self::OldestFirst { 1 } else { -1 }
    }

    pub fn reversed(self) -> Self {
        if self == Self::OldestFirst { Self::NewestFirst } else { Self::OldestFirst }
    }
}

/// A sample's place in the order of samples: by `ts`, and then by `id`.
///
/// A key travels to the client inside a page's cursor, so one that comes back may have been changed.
#[derive(Debug, Clone, PartialEq)]
pub struct SortKey {
    pub ts: i64,
    /// Tells the samples of one millisecond apart. Usually it is the `_id`. Only the storage compares it.
    pub id: Bson,
}

/// The samples of one slice that meet all of these conditions.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SliceSelection {
    /// The slice. It may have been dropped since it was listed, and then has no samples.
    pub collection: Collection<RawDocumentBuf>,
    pub window: Window,
    /// `None` means all. Sources are equal as they are in MongoDB, and null stands for samples without one.
    pub sources: Option<Arc<[Bson]>>,
    /// The user's MongoDB filter, on samples as they are read. It runs no code.
    pub filter: Option<Arc<Document>>,
    /// Where the selection starts within the first millisecond of the window.
    pub lower: Bound<SortKey>,
    /// Where it ends within the last.
    pub upper: Bound<SortKey>,
    /// What is left of the request's time limit.
    pub max_time: Duration,
    /// Whether the reader may keep what it fetches, for later reads.
    pub may_cache: bool,
}

impl SliceSelection {
    /// Every sample of a window.
    pub fn new(collection: Collection<RawDocumentBuf>, window: Window, max_time: Duration) -> Self {
        let (lower, upper) = (Bound::Unbounded, Bound::Unbounded);
        Self { collection, window, sources: None, filter: None, lower, upper, max_time, may_cache: true }
    }
}

/// How [`StorageReader::samples`](super::StorageReader::samples) is to give the selected samples.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SampleRequest {
    pub order: Order,
    pub projection: Projection,
    /// The most samples to give. Giving fewer says that there are no more.
    pub limit: Option<u64>,
    /// About how many samples a batch should have. It keeps the reader's memory bounded.
    pub batch_samples: u64,
}

impl SampleRequest {
    /// All of the samples, whole.
    pub fn new(order: Order) -> Self {
        Self { order, projection: Projection::default(), limit: None, batch_samples: 1000 }
    }
}
