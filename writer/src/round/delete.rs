//! Step 6 for the delete of one sample. A plugin's panic costs only that delete.

use hvdf_common::mongo::{DeadLetter, Home};
use hvdf_common::record::{DELETE_FORMAT, Delete, Encoding};
use hvdf_common::{Outage, Position, SliceName, Timestamp, catch_panic};

use super::dead_letters;
use super::decode::{DecodedBatch, record_at};
use super::destination::Destination;
use crate::panic::catch_panic_async;
use crate::stall::Stall;

/// A delete that storage refuses becomes a dead letter. After an outage it is tried again with its round.
pub(super) async fn delete(
    destination: &Destination,
    position: Position,
    delete: &Delete,
    batches: &[DecodedBatch],
) -> Result<(), Stall> {
    let stall = |outage| destination.stall(outage);
    let time_and_slice = || {
        let ts = destination.channel.storage.id_factory().time_of(&delete.id)?;
        Some((ts, destination.slice_with(ts)))
    };
    let outcome = match catch_panic(time_and_slice) {
        Ok(Some((ts, _))) => delete_at(destination.clone(), ts, position, delete).await,
        _ => delete_everywhere(destination.clone(), position, delete).await,
    };
    let refusal = match outcome {
        Err(refusal) if refusal.is_refusal() => refusal,
        outcome => return outcome.map_err(stall),
    };
    let record = record_at(batches, position).expect("a delete is decoded from a record of its batch");
    let encoding = Encoding::own(DELETE_FORMAT);
    let letter = DeadLetter::new(position, &refusal.to_string(), &record.value, encoding, record.arrival_ms());
    dead_letters::add(destination, vec![letter]).await.map_err(stall)
}

async fn delete_at(mut place: Destination, ts: Timestamp, position: Position, delete: &Delete) -> Result<(), Outage> {
    loop {
        if let Some(name) = place.slice_of(ts) {
            delete_from(&place, name, position, delete).await?;
        }
        let after = place.read_again().await?;
        if place.was_at_home(ts, &after) {
            return Ok(());
        }
        place = if after.home_of(ts) == Home::Closed { after.after_closed_window().await? } else { after };
    }
}

/// During a conversion it is applied twice: the second time for a copy that was on its way during the first.
async fn delete_everywhere(mut place: Destination, position: Position, delete: &Delete) -> Result<(), Outage> {
    let mut is_second_time = false;
    loop {
        for name in place.mongo.slice_names(&place.channel.key).await? {
            if place.layout_of(name).is_ok() {
                delete_from(&place, name, position, delete).await?;
            }
        }
        let after = place.read_again().await?;
        let is_same_generation = after.entry.generation == place.entry.generation;
        if is_same_generation && (is_second_time || place.entry.conversion.is_none()) {
            return Ok(());
        }
        is_second_time = is_same_generation;
        place = after.after_closed_window().await?;
    }
}

async fn delete_from(place: &Destination, name: SliceName, position: Position, delete: &Delete) -> Result<(), Outage> {
    let Some(slice) = place.existing_slice(name).await? else { return Ok(()) };
    catch_panic_async(place.layout_of(name)?.storage.delete(&slice, delete, position)).await.map_err(Outage::refusal)?
}
