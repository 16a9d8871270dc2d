//! Partitions of a raw channel that are stored together. Each stores its first batch alone, and then joins the others.

use bson::{Document, doc};
use futures_util::TryStreamExt;

use crate::harness::*;
use crate::replays::await_drained;

const PARTITIONS: i32 = 4;

/// Sends a sample a partition, at the time 0, and waits until each partition has recorded that.
fn join_partitions(bed: &Bed) {
    (0..PARTITIONS).for_each(|partition| send(bed, partition, json!({"ts": 0, "data": {"serial": -1 - partition}})));
    await_drained(bed, "c");
}

fn send(bed: &Bed, partition: i32, value: impl ToString) {
    let value = value.to_string();
    bed.producer().send_record(&bed.topic("c"), Record { partition: Some(partition), ..Record::of(&value) });
}

fn while_frozen(writer: &Hvdf, publish: impl FnOnce()) {
    writer.signal(Signal::STOP);
    publish();
    writer.signal(Signal::CONT);
}

fn ingest_with(bed: &Bed, config: Value) -> Hvdf {
    let ingest = bed.start("ingest", &[]);
    ingest.put(&bed.path("c/config"), config).expect(204);
    ingest
}

/// Sends 15 MB, several times what a small writer takes in a round. The partitions get 1, 2, 3 and 4 samples in 10, and
/// one has timestamps that are an hour ahead. Within a partition, `ts` goes up and down while `data.n` counts on.
fn send_uneven_backlog(bed: &Bed) -> i32 {
    const SAMPLES: i32 = 15_000;
    let (producer, topic, padding) = (bed.producer(), bed.topic("c"), "x".repeat(1000));
    // Kafka refuses a timestamp that lies over an hour in the future.
    let start_ms = bson::DateTime::now().timestamp_millis() - 3_600_000;
    for n in 0..SAMPLES {
        let partition = [0, 1, 1, 2, 2, 2, 3, 3, 3, 3][n as usize % 10];
        let value = json!({"ts": 1 + (n ^ 0x55), "source": partition, "data": {"n": n, "x": padding}}).to_string();
        let timestamp_ms = Some(start_ms + i64::from(n) + if partition == 1 { 3_600_000 } else { 0 });
        producer.enqueue(&topic, Record { partition: Some(partition), timestamp_ms, ..Record::of(&value) });
    }
    producer.flush();
    SAMPLES
}

/// Checks that each `data.n` is stored once, and that each source's were inserted in their order.
fn check_backlog(bed: &Bed, samples: i32) {
    let slice = bed.feed_db().collection::<Document>("c_raw_");
    let find = slice.find(doc! {"ts": {"$gt": 0}}).hint(mongodb::options::Hint::Keys(doc! {"$natural": 1}));
    let inserted: Vec<Document> = block_on(async { find.await?.try_collect().await }).unwrap();
    let number = |sample: &Document| sample.get_document("data").unwrap().get_i32("n").unwrap();
    for source in 0..PARTITIONS {
        let own = inserted.iter().filter(|sample| sample.get_i32("source").unwrap() == source);
        assert!(own.map(number).is_sorted(), "source {source}");
    }
    let mut numbers: Vec<_> = inserted.iter().map(number).collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..samples));
}

const IN_ORDER_OF_INSERTION: &str = r#"{"storage": {"type": "raw", "config": {"clustered": false}}}"#;

#[test]
fn an_uneven_backlog_is_stored_once_and_in_each_partitions_order() {
    let bed = Bed::new();
    let _ingest = ingest_with(&bed, IN_ORDER_OF_INSERTION.parse().unwrap());
    let samples = send_uneven_backlog(&bed);
    let writer = bed.start("writer", &["writer.memory_budget_mib=64"]);
    await_drained(&bed, "c");
    check_backlog(&bed, samples);
    assert_eq!(writer.metric("hvdf_writer_retries_total", &["outage"]), 0.0);
}

#[test]
fn a_kill_between_a_shared_write_and_its_progress_repeats_nothing() {
    let bed = Bed::new();
    let _ingest = ingest_with(&bed, IN_ORDER_OF_INSERTION.parse().unwrap());
    let samples = send_uneven_backlog(&bed);
    let doomed = bed.command("writer").set("writer.memory_budget_mib=64").env("FAILPOINT", "before-progress:7").spawn();
    assert!(!doomed.wait(DEADLINE).unwrap().success());
    assert!((1..samples as u64).contains(&bed.count("c")));
    let _writer = bed.start("writer", &[]);
    await_drained(&bed, "c");
    check_backlog(&bed, samples);
}

#[test]
fn dead_letters_of_a_shared_write_name_their_own_places() {
    let bed = Bed::new();
    let index = json!({"keys": {"data.serial": 1}, "options": {"unique": true}});
    let task = json!({"type": "ensure_indexes", "period": {"hours": 1}, "config": {"indexes": [index]}});
    let (_ingest, writer) = (ingest_with(&bed, json!({"tasks": [task]})), bed.start("writer", &[]));
    join_partitions(&bed);
    while_frozen(&writer, || {
        for partition in 0..PARTITIONS {
            let sample = |ts: i32, serial: i32| json!({"ts": ts, "source": partition, "data": {"serial": serial}});
            send(&bed, partition, json!([sample(20 - partition, partition), sample(10 - partition, partition)]));
        }
        send(&bed, 2, "no JSON");
    });
    await_drained(&bed, "c");
    assert_eq!(bed.count("c"), 8);
    let letters = bed.start("query", &[]).get(&bed.path("c/dead-letters")).expect(200).array();
    let places: Vec<_> = letters.iter().map(|it| json!([it["partition"], it["offset"], it["payload"]["ts"]])).collect();
    assert_eq!(json!(places), json!([[0, 1, 10], [1, 1, 9], [2, 1, 8], [2, 2, null], [3, 1, 7]]));
}

#[test]
fn a_delete_keeps_its_place_among_the_samples_of_a_round() {
    let bed = Bed::new();
    let (ingest, writer) = (ingest_with(&bed, json!({})), bed.start("writer", &[]));
    join_partitions(&bed);
    while_frozen(&writer, || {
        let samples: Value = (1..=16).map(|ts| json!({"ts": ts, "source": ts})).collect();
        for id in ingest.post(&bed.path("c/data"), samples).expect(200).array().iter().step_by(2) {
            ingest.delete(&bed.path(&format!("c/data/{}", encode(id)))).expect(204);
        }
    });
    await_drained(&bed, "c");
    let times: Vec<_> = bed.stored("c").iter().map(|sample| sample.get_i64("ts").unwrap()).collect();
    assert_eq!(times, [0, 0, 0, 0, 2, 4, 6, 8, 10, 12, 14, 16]);
}

#[test]
fn a_partition_that_cannot_store_holds_up_none_of_its_siblings() {
    let bed = Bed::new();
    let (_ingest, writer) = (ingest_with(&bed, json!({"collection_period": 100})), bed.start("writer", &[]));
    join_partitions(&bed);
    block_on(bed.feed_db().run_command(doc! {"create": "c_raw_9", "viewOn": "nothing", "pipeline": []})).unwrap();
    let stored = || block_on(bed.feed_db().collection::<Document>("c_raw_0").count_documents(doc! {})).unwrap();
    let send_to_the_others = |ts: i64| (1..PARTITIONS).for_each(|partition| send(&bed, partition, json!({"ts": ts})));
    while_frozen(&writer, || {
        send(&bed, 0, "{ts: 900}");
        send_to_the_others(1);
    });
    writer.await_log("is not an ordinary collection");
    (2..5).for_each(send_to_the_others);
    eventually_eq("the other partitions' samples", 16, stored);

    block_on(bed.feed_db().collection::<Document>("c_raw_9").drop()).unwrap();
    await_drained(&bed, "c");
    assert_eq!(bed.count("c"), 17);
}
