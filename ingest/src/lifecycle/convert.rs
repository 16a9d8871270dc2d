//! Begins a conversion, which writers then carry out.

use std::sync::Arc;
use std::time::Instant;

use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, Conversion};
use hvdf_common::plugin::read::{Order, ReadError, Window};
use hvdf_common::{SliceMap, SlicePart, Timestamp};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::Ingest;

/// Each slice costs MongoDB open files. A period that gives more is most likely in the wrong unit.
const MAX_SLICES: usize = 5000;

impl Ingest {
    /// A channel that no writer has used and that has no data needs none. A writer that begins now makes the save fail.
    pub(super) async fn begin_conversion(
        &self,
        entry: &mut CatalogEntry,
        old: &Arc<Channel>,
        new: &Channel,
    ) -> Result<(), ApiError> {
        if !entry.pinned && self.occupancy(&new.key).await?.is_none() {
            return Ok(());
        }
        if old.slicing.layout() != new.slicing.layout() && !self.has_few_slices(entry, old, new).await? {
            let message = format!(
                "time_slicing: with {}, the samples of {} would fill more than {MAX_SLICES} collections; choose a longer period",
                new.slicing.layout(),
                new.key
            );
            return Err(ApiError::new(ErrorKind::Conflict, message));
        }
        entry.generation += 1;
        entry.conversion = Some(Conversion::new(old, new));
        Ok(())
    }

    /// Seeks from one new slice to the next that would have samples, until the rest of the time cannot hold too many.
    async fn has_few_slices(&self, entry: &CatalogEntry, old: &Arc<Channel>, new: &Channel) -> Result<bool, ReadError> {
        let names = self.context.mongo().slice_names(&old.key).await?;
        let map = SliceMap::new(old, entry, &names, hvdf_plugins::reader_of);
        let until = Instant::now() + self.context.settings().query.timeout;
        let first_time = async |window, order| {
            let mut parts: Vec<SlicePart> = map.parts_in(window).collect();
            if order == Order::NewestFirst {
                parts.reverse();
            }
            for part in parts {
                let max_time = until.checked_duration_since(Instant::now()).ok_or(ReadError::TimeLimit)?;
                let selection = part.selection(self.context.mongo(), max_time);
                if let Some(key) = part.reader.key_after_skipping(&selection, order, 0).await? {
                    return Ok(Some(Timestamp::new(key.ts)?));
                }
            }
            Ok::<_, ReadError>(None)
        };
        let Some(newest) = first_time(Window::ALL, Order::NewestFirst).await? else { return Ok(true) };
        let mut left = Window::ALL.within(i64::MIN, newest.millis());
        for slices_left in (0..MAX_SLICES).rev() {
            let Some(oldest) = first_time(left, Order::OldestFirst).await? else { return Ok(true) };
            let Some(span) = new.span(new.slicing.slice_of(oldest)) else { return Ok(true) };
            // Slice 0 also holds a period before 1970.
            let period_ms = span.last + 1 - if span.contains(0) { 0 } else { span.first };
            if (left.last - span.last) / period_ms < slices_left as i64 {
                return Ok(true);
            }
            left.first = span.last + 1;
        }
        Ok(false)
    }
}

/// Why the samples of `old` cannot be converted for `new`, if so.
pub(super) fn conversion_obstacle(old: &Channel, new: &Channel) -> Option<&'static str> {
    let (from, to) = (&old.storage, &new.storage);
    if from.keeps_plain_samples() && to.keeps_plain_samples() {
        None
    } else if from.layout() == to.layout() {
        let is_copyable = hvdf_plugins::reader_of(&**from).as_stored().is_some();
        (!is_copyable).then_some("a conversion cannot divide this storage's documents by time")
    } else if to.summarizes() && !from.summarizes() {
        Some("samples cannot be converted into rollups, which a `channel` listener makes beside them")
    } else if from.summarizes() {
        Some("rollups cannot be converted into other documents, since their samples are not kept")
    } else {
        Some(
            "a conversion keeps each sample's id, so it changes the storage only between raw with time_only ids and packed",
        )
    }
}

pub(super) fn refuse_second_conversion(entry: &CatalogEntry, layout_changes: &[String]) -> Result<(), ApiError> {
    if entry.conversion.is_none() || layout_changes.is_empty() {
        return Ok(());
    }
    let explain =
        |change| format!("{change} while {} is being converted; its state shows when that has ended", entry.key);
    Err(ApiError::many(ErrorKind::Conflict, layout_changes.iter().map(explain).collect()))
}
