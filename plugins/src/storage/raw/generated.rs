//! Samples under generated ids. They keep no position, so that their bytes go to MongoDB untouched.

use bson::{RawBson, RawBsonRef, RawDocument};
use hvdf_common::{Sample, equality_key, time_id};

use super::DuplicateOutcome;

/// The id to try after this many clashes. It depends on the position alone, so a replay walks the same ids.
pub(super) fn id_after(sample: &Sample, clashes: u32) -> RawBson {
    time_id(sample.ts(), sample.position().unique_after_clash(clashes)).into()
}

/// Only the source is compared: the interceptors may have changed since the first time.
pub(super) fn compare_with_stored(sample: &Sample, stored: &RawDocument) -> DuplicateOutcome {
    let key = |source: Option<RawBsonRef<'_>>| equality_key(source.unwrap_or(RawBsonRef::Null));
    if key(sample.source()) == key(stored.get("source").ok().flatten()) {
        DuplicateOutcome::Stored
    } else {
        DuplicateOutcome::TryNextId
    }
}
