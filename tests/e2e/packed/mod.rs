//! Packed storage. `raw` is the measure of most of it: both must give the same answers.

mod contract;
mod crashes;
mod like_raw;
mod odd_samples;
mod versions;

use bson::Document;

use crate::harness::*;

pub(crate) fn packed_config() -> Value {
    json!({"storage": {"type": "packed"}})
}

fn upkeep_path(bed: &Bed, channel: &str) -> String {
    format!("/tasks/run-task?feed={}&channel={channel}&task=storage_upkeep", bed.feed)
}

/// The ids of a channel's documents that start with `prefix`.
fn ids_with(bed: &Bed, channel: &str, prefix: &str) -> Vec<String> {
    let id = |document: Document| document.get_str("_id").unwrap().to_owned();
    bed.stored(channel).into_iter().map(id).filter(|id| id.starts_with(prefix)).collect()
}

/// Has a writer run the upkeep until nothing is left to pack.
pub(crate) fn pack(writer: &Hvdf, bed: &Bed, channel: &str) {
    eventually("the packer", || {
        writer.admin.post(&upkeep_path(bed, channel), "");
        ["fresh:", "just-deleted:"].iter().all(|prefix| ids_with(bed, channel, prefix).is_empty()).then_some(())
    });
}
