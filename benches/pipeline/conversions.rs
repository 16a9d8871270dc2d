//! Conversions between raw and packed storage, what one costs live writes, and range deletes.

use std::time::{Duration, Instant};

use bson::{Document, doc};

use crate::harness::{Call, DEADLINE, block_on, encode, json, poll_for};
use crate::meter::{Latency, Run};
use crate::report::{Figure, Report};
use crate::rig::{Rig, Storage};
use crate::workload::{BATCH_SAMPLES, CHANNEL, ROLLED_UP};
use crate::{Bench, cases};

const LONG_DEADLINE: Duration = DEADLINE.saturating_mul(10);
/// Live writes are one batch at a time, with this pause after each.
const LIVE_PAUSE: Duration = Duration::from_millis(40);
const LIVE_ALONE_TIME: Duration = Duration::from_secs(10);

pub(crate) fn measure(bench: &Bench, batches: usize, report: &mut Report) {
    let (mut rig, _) = cases::http(bench, Storage::Raw, batches);
    let samples = rig.workload.samples(batches + 1);
    for (figure, storage) in [(Figure::ConversionToPacked, Storage::Packed), (Figure::ConversionToRaw, Storage::Raw)] {
        let meter = rig.meter();
        convert(&mut rig, storage);
        poll_for(LONG_DEADLINE, || is_copied(&rig).then_some(())).expect("the copy did not end");
        report.add(figure, meter.stop(samples));
        await_end(&rig);
        rig.check(samples);
    }

    let (meter, began) = (rig.meter(), Instant::now());
    let times = write_live(&rig, || began.elapsed() > LIVE_ALONE_TIME);
    let run = meter.stop(times.len() * BATCH_SAMPLES);
    report.add(Figure::LiveWrites, Run { latency: Some(Latency::of(times)), ..run });
    let meter = rig.meter();
    convert(&mut rig, Storage::Packed);
    let times = write_live(&rig, || is_copied(&rig));
    report.add(Figure::ConversionBesideLiveWrites, Run { latency: Some(Latency::of(times)), ..meter.stop(samples) });
    await_end(&rig);

    report.add(Figure::PackedRangeDelete, delete_by_value(&rig, samples));
    drop(rig);
    report.add(Figure::RawRangeDelete, delete_by_value(&cases::http(bench, Storage::Raw, batches).0, samples));
}

/// Into daily slices.
fn convert(rig: &mut Rig, storage: Storage) {
    let mut config = storage.config(&rig.bench.options);
    config["collection_period"] = json!({"days": 1});
    rig.ingest.put(&rig.bed.path(&format!("{CHANNEL}/config?convert=true")), config).expect(204);
    rig.storage = storage;
}

fn catalog_has(rig: &Rig, filter: Document) -> bool {
    block_on(rig.bed.metadata_db().collection::<Document>("channels").find_one(filter)).unwrap().is_some()
}

fn is_copied(rig: &Rig) -> bool {
    catalog_has(rig, doc! {"copy_progress.boundary": {"$lt": 0}})
}

fn await_end(rig: &Rig) {
    let has_ended = || catalog_has(rig, doc! {"conversion": null, "range_deletes": []});
    poll_for(LONG_DEADLINE, || has_ended().then_some(())).expect("the writer did not end its work");
}

/// Posts samples of the present, and answers how long each request took until they could be read.
fn write_live(rig: &Rig, is_over: impl Fn() -> bool) -> Vec<Duration> {
    let batch: Vec<_> = (0..BATCH_SAMPLES).map(|n| json!({"source": n % 100, "data": {"live": n}})).collect();
    let (path, body) = (format!("{}?wait=true", rig.data_path()), json!(batch).to_string());
    let mut times = Vec::new();
    while times.is_empty() || !is_over() {
        let began = Instant::now();
        rig.ingest.request("POST", &path).body(body.clone()).call().expect(200);
        times.push(began.elapsed());
        std::thread::sleep(LIVE_PAUSE);
    }
    times
}

/// Deletes about half of the samples, all through the channel. The rate is of the deleted ones.
fn delete_by_value(rig: &Rig, samples: usize) -> Run {
    let query = encode(json!({format!("data.{ROLLED_UP}"): {"$gt": 50}}));
    let delete = |parameter: &str| {
        let answer = rig.ingest.delete(&format!("{}?from=0&to=now&query={query}&{parameter}", rig.data_path()));
        answer.expect(200).json()["deleted"].as_u64().unwrap() as usize
    };
    let meter = rig.meter();
    let deleted = delete("wait=false");
    await_end(rig);
    let run = meter.stop(deleted);
    assert_eq!(deleted, (0..samples).filter(|n| rig.workload.value(*n) > 50).count(), "the deleted samples");
    assert_eq!(delete("dry_run=true"), 0, "the samples that are left of them");
    run
}
