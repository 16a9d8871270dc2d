//! Step 2: reads what decides a round, after its records were fetched. So the configuration is no older than the one
//! that their producer saw, and they are of the topic whose id their positions will name.

use std::sync::Arc;

use hvdf_common::{ChannelKey, Outage};

use super::destination::Destination;
use crate::partition::{Progress, StateGuard};
use crate::writer::Writer;

pub(super) async fn check(
    writer: &Arc<Writer>,
    key: &ChannelKey,
    partitions: &[StateGuard<'_>],
) -> Result<Destination, Outage> {
    let mongo = writer.mongo().fenced();
    let progress: Vec<&Progress> = partitions.iter().map(|state| &state.progress).collect();
    let (entry, confirmed) = tokio::join!(mongo.catalog_entry(key), Progress::confirm(&mongo, key, &progress));
    let entry = entry?;
    confirmed?;

    // After the entry: a channel whose entry is gone has lost its topic before, and must not be saved anew.
    let topic = writer.consumer.lookups.topic.ask(&progress[0].topic).await?;
    if topic.is_none_or(|topic| progress.iter().any(|progress| progress.topic_id != topic.id)) {
        return Err(Outage::stale("the topic was deleted"));
    }
    let input_topic = progress[0].is_input.then(|| progress[0].topic.clone());
    if let Some(name) = &input_topic
        && (entry.input_topic(name).is_none()
            || progress.iter().any(|progress| progress.partition.topic != entry.id_in_positions(progress.topic_id)))
    {
        return Err(Outage::stale("the channel no longer reads the topic"));
    }
    if !writer.pool.serves(&entry) {
        return Err(Outage::stale("the channel has moved to another pool"));
    }
    let is_catching_up = progress.iter().any(|progress| progress.is_catching_up());
    Destination::new(writer.clone(), mongo, entry, is_catching_up, input_topic)
}
