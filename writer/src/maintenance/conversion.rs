//! The steps of a conversion. Each closes the newest window that is left in the former generation, copies it, and moves
//! the boundary past it. Going from new to old, it meets live samples in its first step only, and never chases them.

use std::time::{Duration, Instant};

use hvdf_common::mongo::{CatalogEntry, CopyProgress};
use hvdf_common::plugin::read::{Order, Window};
use hvdf_common::{Outage, SliceName, failpoint};
use tokio::sync::Mutex;

use super::copy::{Copier, WRITES_AT_ONCE};
use super::retire::Retirer;
use super::{Step, slice_map, within};
use crate::round::Destination;

/// About how long a window is closed.
const STEP_TIME: Duration = Duration::from_millis(250);
const MIN_STEP_SAMPLES: u64 = 1000;
const MAX_STEP_SAMPLES: u64 = 500_000;
/// A writer that has stored samples within this time gives a conversion only half of its time.
const BUSY_TIME: Duration = Duration::from_secs(2);
/// The conversions of one process take turns, also in resting.
static TURN: Mutex<()> = Mutex::const_new(());

#[derive(Default)]
pub(super) struct Converter {
    /// How many samples should take [`STEP_TIME`], going by the last step.
    step_samples: u64,
    /// The former slice that is known to have its index by time.
    indexed: Option<SliceName>,
    copier: Copier,
    retirer: Retirer,
}

impl Converter {
    pub(super) async fn step(&mut self, destination: &Destination, progress: CopyProgress) -> Result<Step, Outage> {
        let is_copied = progress.left().is_empty();
        if progress.closed_from.is_none() && self.retirer.drop_due(destination).await? && is_copied {
            destination.mongo.end_conversion(&destination.entry).await?;
            tracing::info!(channel = ?destination.channel.key.to_string(), samples = progress.copied, "converted the channel");
            *self = Self::default();
            return Ok(Step::Worked);
        }
        if is_copied {
            return Ok(Step::Waits);
        }
        self.copy_next_window(destination, progress).await.map(|()| Step::Worked)
    }

    async fn copy_next_window(&mut self, destination: &Destination, mut progress: CopyProgress) -> Result<(), Outage> {
        let Destination { writer, mongo, .. } = destination;
        if progress.total.is_none() {
            progress.total = Some(estimate_total(destination).await?);
        }
        self.index_next_slice(destination, progress).await?;
        let _turn = TURN.lock().await;
        // Before the window closes, since the rounds that wait for it keep their memory.
        let memory = writer.memory.reserve_to_store(WRITES_AT_ONCE * writer.memory.batch_bytes).await;
        let began = Instant::now();

        let mut entry = CatalogEntry::clone(&destination.entry);
        if progress.closed_from.is_none() {
            progress.closed_from = Some(self.start_of_window(destination, progress.left()).await?);
            mongo.save_copy_progress(&mut entry, progress).await?;
        }
        let window = progress.closed().expect("it has just been closed");
        failpoint::crash_at("conversion-before-copy");
        let copied = self.copier.copy(destination, window).await?;
        failpoint::crash_at("conversion-after-copy");
        progress =
            CopyProgress { boundary: window.first, closed_from: None, copied: progress.copied + copied, ..progress };
        mongo.save_copy_progress(&mut entry, progress).await?;
        drop(memory);

        let took = began.elapsed();
        let fitting = (copied as f64 * STEP_TIME.div_duration_f64(took)) as u64;
        if fitting > self.step_samples || took > STEP_TIME {
            self.step_samples = fitting.min(4 * self.step_samples.max(MIN_STEP_SAMPLES)).min(MAX_STEP_SAMPLES);
        }
        // Other writers' samples go to the same MongoDB, so even an idle one rests a little.
        let is_busy = writer.last_round.lock().is_some_and(|last| last.elapsed() < BUSY_TIME);
        writer.pool.pause(if is_busy { took.min(4 * STEP_TIME) } else { took.min(4 * STEP_TIME) / 16 }).await;
        Ok(())
    }

    /// The first time of a window that ends with `left`, lies within one slice, and has about a step's samples.
    async fn start_of_window(&self, destination: &Destination, left: Window) -> Result<i64, Outage> {
        let Some(part) = slice_map(destination).await?.parts_in(left).next_back() else { return Ok(left.first) };
        let max_time = destination.writer.settings().query.timeout;
        let selection = part.selection(&destination.mongo, max_time);
        let reader = part.reader.as_stored().unwrap_or(part.reader);
        let skip = self.step_samples.max(MIN_STEP_SAMPLES);
        let key = within(max_time, reader.key_after_skipping(&selection, Order::NewestFirst, skip)).await?;
        Ok(key.map_or(part.window.first, |key| key.ts))
    }

    /// The original HVDF's slices can lack the index by time, without which each step would scan one whole.
    async fn index_next_slice(&mut self, destination: &Destination, progress: CopyProgress) -> Result<(), Outage> {
        let Some(part) = slice_map(destination).await?.parts_in(progress.left()).next_back() else { return Ok(()) };
        if self.indexed != Some(part.name())
            && let Some(slice) = destination.existing_slice(part.name()).await?
        {
            slice.build_indexes(part.layout.storage.initial_indexes()).await?;
            self.indexed = Some(part.name());
        }
        Ok(())
    }
}

async fn estimate_total(destination: &Destination) -> Result<i64, Outage> {
    let max_time = destination.writer.settings().query.timeout;
    let mut total = 0;
    for slice in slice_map(destination).await?.slices() {
        total += within(max_time, slice.estimate_count(&destination.mongo, max_time)).await?;
    }
    Ok(total as i64)
}
