//! The end of a channel's packing, and the space that a channel takes.

use std::time::Duration;

use bson::{Bson, Document, doc};
use mongodb::Collection;

use crate::Bench;
use crate::cases::{MANY_CLIENTS, single_bodies};
use crate::harness::{DEADLINE, Hvdf, Services, block_on, poll_for};
use crate::load::Load;
use crate::meter::{Meter, Run, await_rest};
use crate::rig::{Rig, Storage};
use crate::workload::BATCH_SAMPLES;

const PACKING_DEADLINE: Duration = DEADLINE.saturating_mul(3);

/// Bytes a sample, with the indexes and the fixed size of a collection or table, and without any log or journal.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    pub(crate) in_use: f64,
    /// With what MongoDB has freed in its files, and will use again.
    pub(crate) on_disk: f64,
}

/// Sends each sample in a request of its own, and gives the space that they take once they are packed.
pub(crate) fn single(bench: &Bench, samples: usize) -> (Run, Space) {
    let rig = Rig::new(bench, Storage::Packed);
    let bodies = single_bodies(bench, samples);
    let meter = rig.meter();
    Load::post(&rig.ingest, &rig.data_path(), &bodies, MANY_CLIENTS).run();
    (finish(&rig, meter, samples), space(&rig, BATCH_SAMPLES + samples))
}

/// As [`Rig::finish`], but it waits for the packer before it checks, and counts the CPU time that this takes.
pub(crate) fn finish(rig: &Rig, meter: Meter, samples: usize) -> Run {
    let all = rig.workload.samples(1) + samples;
    rig.await_stored(all);
    let mut run = meter.stop(samples);
    await_packer(&rig.bed.services, &rig.writer, &rig.slices(), &mut run, samples);
    Run { query_peak_mib: rig.check(all), ..run }
}

/// Waits until the slices have no fresh block and the packer rests, and adds what that costs to a run of `samples`.
pub(crate) fn await_packer(
    services: &Services,
    writer: &Hvdf,
    slices: &[Collection<Document>],
    run: &mut Run,
    samples: usize,
) {
    assert!(!slices.is_empty(), "there is no slice");
    let meter = Meter::start_at_once(services, &[("writer", writer.pid())]);
    let fresh = doc! {"_id": {"$gt": "fresh:", "$lt": "fresh;"}};
    for slice in slices {
        let is_packed = || block_on(slice.find_one(fresh.clone()).projection(doc! {"_id": 1})).unwrap().is_none();
        let packed = poll_for(PACKING_DEADLINE, || is_packed().then_some(()));
        assert!(packed.is_some(), "{} still has fresh blocks", slice.name());
    }
    await_rest(&[writer.pid(), services.mongo().pid().unwrap()]);
    run.add_finishing(&meter.stop(samples), &["writer", "mongod"]);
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
