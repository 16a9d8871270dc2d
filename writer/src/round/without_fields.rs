//! Counts, for the channel's state, the samples that had none of its rollup's fields.

use hvdf_common::{Outage, Position};
use parking_lot::Mutex;

use super::destination::Destination;

#[derive(Default)]
pub(super) struct WithoutFields(Mutex<Vec<Position>>);

impl WithoutFields {
    pub(super) fn add(&self, positions: &[Position]) {
        self.0.lock().extend_from_slice(positions);
    }

    /// To be called once the storage has had all samples up to some position, since only later ones count after this.
    pub(super) async fn count(&self, destination: &Destination) -> Result<(), Outage> {
        let mut positions = std::mem::take(&mut *self.0.lock());
        if positions.is_empty() {
            return Ok(());
        }
        positions.sort_unstable();
        positions.dedup();
        destination.mongo.count_without_fields(&destination.channel.key, &positions).await
    }
}
