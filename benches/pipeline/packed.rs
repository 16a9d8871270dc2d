//! A packed channel's load, and the space that a channel takes.

use bson::{Bson, Document, doc};

use crate::Bench;
use crate::harness::{block_on, eventually};
use crate::meter::Run;
use crate::rig::{self, CHANNEL, Rig, await_samples};
use crate::workload::BATCH_SAMPLES;

/// Bytes a sample in MongoDB, with the indexes.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub(crate) in_use: f64,
    /// With what MongoDB has freed in its files, and will use again.
    pub(crate) on_disk: f64,
}

/// The packer runs beside the load, so its CPU time is in the writer's. The channel is given back fully packed.
pub(crate) fn http(bench: &Bench, batches: usize) -> (Rig<'_>, Run) {
    let (rig, all) = (Rig::packed(bench), (batches + 1) * BATCH_SAMPLES);
    let meter = rig.meter();
    rig.post(batches);
    await_samples(all, || rig.writer.metric("hvdf_writer_samples_stored_total", &[]) as usize);
    let run = meter.stop(batches * BATCH_SAMPLES);

    let fresh = doc! {"_id": {"$gt": "fresh:", "$lt": "fresh;"}};
    let is_packed =
        |slice: &mongodb::Collection<Document>| block_on(slice.count_documents(fresh.clone())).unwrap() == 0;
    eventually("the packer", || rig.slices().iter().all(is_packed).then_some(()));
    let state = rig::start(bench, &rig.bed, "query").get(&rig.bed.path(CHANNEL)).expect(200).json();
    assert_eq!(state["count"], all, "the stored samples");
    (rig, run)
}

pub(crate) fn space(rig: &Rig, samples: usize) -> Space {
    // The first checkpoint writes the pages, and the second frees those that it has replaced.
    for _ in 0..2 {
        block_on(rig.bed.mongo().database("admin").run_command(doc! {"fsync": 1})).unwrap();
    }
    let stats = block_on(rig.bed.feed_db().run_command(doc! {"dbStats": 1, "freeStorage": 1})).unwrap();
    let bytes_a_sample = |key: &str| {
        let bytes = stats.get(key).map(Bson::to_string).and_then(|number| number.parse::<f64>().ok());
        bytes.unwrap_or_else(|| panic!("dbStats has no {key}: {stats}")) / samples as f64
    };
    let on_disk = bytes_a_sample("totalSize");
    Space { in_use: on_disk - bytes_a_sample("totalFreeStorageSize"), on_disk }
}
