//! Drops the former slices that a conversion has passed, once the reads that began before have had their time.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use bson::doc;
use hvdf_common::mongo::Conversion;
use hvdf_common::plugin::read::ReadError;
use hvdf_common::{Outage, SliceName, SlicePart, failpoint};

use super::within;
use crate::round::Destination;

/// For counting one slice.
const MAX_TIME: Duration = Duration::from_hours(1);

#[derive(Default)]
pub(super) struct Retirer {
    /// When this writer first saw that each slice was retired. No two clocks are compared.
    retired: HashMap<SliceName, Instant>,
    kept: HashSet<SliceName>,
}

impl Retirer {
    /// Answers whether no slice of the former generation is left to drop, now or later.
    pub(super) async fn drop_due(&mut self, destination: &Destination) -> Result<bool, Outage> {
        let Destination { mongo, channel, entry, .. } = destination;
        let Some(former) = &channel.former else { return Ok(true) };
        let mut is_done = true;
        for id in mongo.slices(former).await? {
            let name = former.slice_name(id);
            if self.kept.contains(&name) {
                continue;
            }
            let is_due = entry.has_retired(former, id)
                && self.retired.entry(name).or_insert_with(Instant::now).elapsed() > Conversion::GRACE;
            if !is_due {
                is_done = false;
            } else if !within(MAX_TIME, was_copied_whole(destination, name)).await? {
                let collection = former.collection(id);
                tracing::warn!(?collection, "keeps a collection with documents that no read of the channel has shown");
                self.kept.insert(name);
            } else if let Some(slice) = destination.existing_slice(name).await? {
                failpoint::crash_at("conversion-before-drop");
                slice.drop().await?;
            }
        }
        Ok(is_done)
    }
}

/// A slice can have documents outside its times, as when the original HVDF's period was changed. Nothing reads or copies
/// them, and so nothing may drop them.
async fn was_copied_whole(destination: &Destination, name: SliceName) -> Result<bool, ReadError> {
    let layout = destination.layout_of(name)?;
    let Some(reader) = hvdf_plugins::reader_of(&*layout.storage).as_stored() else {
        return Ok(layout.span(name.id).is_some());
    };
    let collection = destination.mongo.slice_to_read(layout, name.id);
    let documents = collection.count_documents(doc! {}).max_time(MAX_TIME).await?;
    let mut shown = 0;
    for part in SlicePart::of_slice(layout, reader, name.id) {
        shown += part.reader.count(&part.selection(&destination.mongo, MAX_TIME)).await?;
    }
    Ok(shown >= documents)
}
