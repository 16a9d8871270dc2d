//! `max_queued_batches` bounds what a writer fetches ahead of MongoDB. A writer that is stopped stores just what it
//! has fetched, which makes that amount visible.

use bson::doc;

use crate::harness::*;

const BATCH_SAMPLES: u64 = 5;
const BACKLOG: u64 = 12 * BATCH_SAMPLES;

/// `mode` is `alwaysOn` or `off`.
fn hold_inserts(bed: &Bed, mode: &str) {
    let command = doc! {"configureFailPoint": "hangDuringBatchInsert", "mode": mode};
    block_on(bed.mongo().database("admin").run_command(command)).unwrap();
}

#[test]
fn a_writer_fetches_no_more_than_max_queued_batches_and_the_rest_waits_in_kafka() {
    let bed = Bed::on(Services::new().with_mongo(&["--setParameter", "enableTestCommands=1"]));
    let server = bed.server();
    let channels = [("short", 2), ("long", 100)];
    for (channel, max_queued_batches) in channels {
        let batching = json!({"target_batch_size": BATCH_SAMPLES, "max_queued_batches": max_queued_batches});
        let config = json!({"topic": {"partitions": 1}, "interceptors": [{"type": "batching", "config": batching}]});
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
        server.post(&bed.path(&format!("{channel}/data?wait=true")), "{ts: 0}").expect(200);
    }

    hold_inserts(&bed, "alwaysOn");
    let producer = bed.producer();
    for (channel, _) in channels {
        (1..=BACKLOG).for_each(|ts| producer.enqueue(&bed.topic(channel), Record::of(&format!("{{ts: {ts}}}"))));
    }
    producer.flush();
    for (channel, _) in channels {
        eventually("the writer to work on the backlog", || {
            let state = server.get(&bed.path(channel)).json();
            (state["lag"] == BACKLOG && state["lag_age_ms"].as_i64() > Some(1000)).then_some(())
        });
    }
    server.signal(Signal::TERM);
    server.await_log("stopping");
    hold_inserts(&bed, "off");
    assert!(server.wait(DEADLINE).unwrap().success());

    let fetched = |channel| bed.count(channel) - 1;
    assert_eq!(fetched("long"), BACKLOG);
    // Two batches in the queue, and at most one more that was being stored.
    assert!((2 * BATCH_SAMPLES..=3 * BATCH_SAMPLES).contains(&fetched("short")), "{} fetched", fetched("short"));

    let _writer = bed.start("writer", &[]);
    bed.await_count("short", 1 + BACKLOG);
}
