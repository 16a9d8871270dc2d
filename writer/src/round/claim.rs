//! Step 4: drops the records that repeat another: a keyed request that was sent again, or a dead letter that was
//! replayed twice. The first copy's claim is journaled before its data.

use std::collections::HashSet;

use hvdf_common::mongo::Expiry;
use hvdf_common::{Outage, PartitionId, Position};

use super::decode::DecodedBatch;
use super::destination::Destination;
use crate::consume::Record;
use crate::stall::Stall;

pub(super) async fn drop_repeats(destination: &Destination, batches: &mut [DecodedBatch]) -> Result<(), Stall> {
    for batch in batches {
        let repeats = repeated_offsets(destination, batch.partition, &batch.records[..batch.records_read]).await;
        batch.drop_records(&repeats.map_err(|outage| destination.stall(outage))?);
    }
    Ok(())
}

/// Asking again gives the same answer.
pub(super) async fn repeated_offsets(
    destination: &Destination,
    partition: PartitionId,
    records: &[Record],
) -> Result<HashSet<i64>, Outage> {
    let Destination { mongo, channel, writer, .. } = destination;
    let mut parts = Vec::new();
    let mut replays = Vec::new();
    for record in records {
        let Some(headers) = record.headers.as_deref() else { continue };
        if let Some(part) = &headers.part {
            parts.push((part.as_str(), record.offset));
        }
        if let Some(letter) = headers.replays {
            replays.push((letter, Position { partition, offset: record.offset, index: 0 }));
        }
    }

    let expiry = Expiry::of(channel, writer.settings());
    let mut repeats = HashSet::new();
    if !parts.is_empty() {
        let first_offsets = mongo.claim_parts(&channel.key, partition, &parts, expiry).await?;
        for ((_, offset), first_offset) in parts.into_iter().zip(first_offsets) {
            if offset != first_offset {
                repeats.insert(offset);
            }
        }
    }
    if !replays.is_empty() {
        let claimed = mongo.claim_replays(&channel.key, &replays, expiry).await?;
        for ((_, replay), is_claimed) in replays.into_iter().zip(claimed) {
            if !is_claimed {
                repeats.insert(replay.offset);
            }
        }
    }
    Ok(repeats)
}
