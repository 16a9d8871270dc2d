//! Finds the records that repeat another: a keyed request that was sent again, or a dead letter that was replayed
//! twice. The first copy's claim is journaled before its data.

use std::collections::HashSet;

use hvdf_common::{Outage, PartitionId, Position};

use crate::consume::Record;
use crate::store::Destination;

/// The offsets to pass over.
pub(crate) async fn repeats(
    to: &Destination<'_>,
    partition: PartitionId,
    records: &[Record],
) -> Result<HashSet<i64>, Outage> {
    let (mongo, key) = (to.mongo, &to.channel.key);
    let keep = to.channel.retention(to.writer.context.settings());
    let with_headers = || records.iter().filter_map(|record| Some((record.headers.as_deref()?, record.offset)));
    let mut repeats = HashSet::new();

    let parts: Vec<_> =
        with_headers().filter_map(|(headers, offset)| Some((headers.part.as_deref()?, offset))).collect();
    if !parts.is_empty() {
        let first = mongo.claim_parts(key, partition, &parts, keep).await?;
        repeats.extend(parts.iter().zip(first).filter(|((_, offset), first)| offset != first).map(|((_, at), _)| *at));
    }

    let replays: Vec<_> = with_headers()
        .filter_map(|(headers, offset)| Some((headers.replays?, Position { partition, offset, index: 0 })))
        .collect();
    if !replays.is_empty() {
        let won = mongo.claim_replays(key, &replays, keep).await?;
        repeats.extend(replays.iter().zip(won).filter(|(_, won)| !won).map(|((_, by), _)| by.offset));
    }
    Ok(repeats)
}
