//! Records that are read a second time: after a crash, a reset of the offsets, or a restore of MongoDB.

use std::path::Path;

use crate::harness::*;

pub(crate) fn counting() -> Value {
    let ops = ["count", "total"].map(|op| json!({"type": op, "config": {"data.v": true}}));
    json!({"type": "rollup", "config": {"document_period": {"days": 1}, "rollup_ops": ops}})
}

pub(crate) fn await_read(bed: &Bed, topic: &str) {
    let ends: Vec<_> = bed.end_offsets(topic).into_iter().map(Some).collect();
    eventually_eq("the group's offsets", ends, || bed.group_offsets("default", topic));
}

/// Has a new process read these topics from their start.
pub(crate) fn reset(bed: &Bed, server: &mut Hvdf, topics: &[String]) {
    assert!(server.stop().success());
    topics.iter().for_each(|topic| bed.reset_offsets("default", topic));
    server.restart();
    topics.iter().for_each(|topic| await_read(bed, topic));
    assert!(server.log().contains("obeys a reset to offset 0"));
}

/// The counts and the totals of all of a channel's rollups, added up.
pub(crate) fn sums(reader: &Http, bed: &Bed, channel: &str) -> (i64, i64) {
    let rollups = reader.get(&bed.path(&format!("{channel}/data?limit=10000"))).expect(200).array();
    let sum = |key: &str| rollups.iter().map(|rollup| rollup["data"]["v"][key].as_i64().unwrap()).sum();
    (sum("count"), sum("total"))
}

/// Samples of eight sources, with `ts` and `data.v` from the range.
pub(crate) fn samples(range: std::ops::Range<i64>) -> Value {
    range.map(|n| json!({"ts": n, "source": format!("s{}", n % 8), "data": {"v": n}})).collect()
}

pub(crate) fn await_drained(bed: &Bed, channel: &str) {
    let topic = bed.topic(channel);
    let ends: Vec<_> = bed.end_offsets(&topic).into_iter().map(Some).collect();
    eventually_eq("the group's offsets", ends, || bed.group_offsets("default", &topic));
}

/// Has a new process read the channel from its start.
fn reread(bed: &Bed, server: &mut Hvdf, channel: &str) {
    assert!(server.stop().success());
    bed.reset_offsets("default", &bed.topic(channel));
    server.restart();
    await_drained(bed, channel);
    assert!(server.log().contains("obeys a reset to offset 0"));
}

#[test]
fn a_writer_that_is_killed_in_mid_load_leaves_every_sample_once() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let config =
        json!({"interceptors": [{"type": "batching", "config": {"target_batch_size": 50, "max_batch_age": 5}}]});
    ingest.put(&bed.path("cpu/config"), config).expect(204);
    let producer = bed.producer();
    for round in 0..10 {
        ingest.post(&bed.path("cpu/data"), samples(round * 200..round * 200 + 100)).expect(200);
        producer.send(&bed.topic("cpu"), samples(round * 200 + 100..round * 200 + 200));
    }
    let doomed = bed.command("writer").env("FAILPOINT", "before-progress:5").start();
    assert!(!doomed.wait(DEADLINE).unwrap().success());
    assert!((1..2000).contains(&bed.count("cpu")));

    let _writer = bed.start("writer", &[]);
    await_drained(&bed, "cpu");
    let times: Vec<_> = bed.stored("cpu").iter().map(|sample| sample.get_i64("ts").unwrap()).collect();
    assert_eq!(times, (0..2000).collect::<Vec<_>>());
}

#[test]
fn a_stop_stores_what_waits_for_its_age() {
    let bed = Bed::new();
    let server = bed.server();
    let batching = json!({"type": "batching", "config": {"max_batch_age": {"hours": 1}}});
    server.put(&bed.path("cpu/config"), json!({"interceptors": [batching]})).expect(204);
    server.post(&bed.path("cpu/data"), "[{ts: 1}, {ts: 2}]").expect(200);
    eventually("the writer to hold it", || server.get(&bed.path("cpu")).json()["lag_age_ms"].as_i64());
    assert_eq!(bed.count("cpu"), 0);
    assert!(server.stop().success());
    assert_eq!(bed.count("cpu"), 2);
    await_drained(&bed, "cpu");
}

#[test]
fn a_deleted_sample_stays_deleted_through_a_replay() {
    let bed = Bed::new();
    let mut server = bed.server();
    let keyed = json!({"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}});
    for (channel, storage) in [("plain", json!({"type": "raw"})), ("keyed", keyed), ("rollup", counting())] {
        let data = bed.path(&format!("{channel}/data"));
        server.put(&bed.path(&format!("{channel}/config")), json!({"storage": storage})).expect(204);
        let post = |v: i64, source: &str| {
            let sample = json!({"ts": 0, "source": source, "data": {"v": v}});
            server.post(&format!("{data}?wait=false"), sample).expect(200).json()[0].clone()
        };
        for id in [post(1, "gone"), post(2, "again")] {
            server.delete(&format!("{data}/{}?wait=false", encode(id))).expect(204);
        }
        post(3, "again");
        await_drained(&bed, channel);
        let before = server.get(&data).array();
        assert_eq!(before.len(), 1, "{channel}: {before:?}");
        assert!(before[0]["data"]["v"] == 3 || before[0]["data"]["v"]["total"] == 3, "{before:?}");

        reread(&bed, &mut server, channel);
        assert_eq!(server.get(&data).array(), before, "{channel}");
        assert_eq!(server.get(&bed.path(&format!("{channel}/dead-letters"))).json(), json!([]), "{channel}");
    }
}

#[test]
fn a_reset_under_other_interceptors_stores_nothing_twice_and_refuses_nothing_stored() {
    let bed = Bed::new();
    let mut server = bed.server();
    let keyed = json!({"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}});
    for (channel, storage) in [("plain", json!({"type": "raw"})), ("keyed", keyed), ("rollup", counting())] {
        let configure = |server: &Hvdf, value: &str, rule: &str| {
            let validate = json!({"type": "validate", "config": {"rules": [{"expr": rule, "message": "no"}]}});
            let transform = json!({"type": "transform", "config": {"set": {"data.v": value}}});
            let config = json!({"storage": storage, "interceptors": [validate, transform]});
            server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
        };
        let read = |server: &Hvdf, what: &str| server.get(&bed.path(&format!("{channel}/{what}"))).expect(200).array();
        configure(&server, "data.v + 1", "data.v != 3");
        bed.producer().send(&bed.topic(channel), samples(0..20));
        server.post(&bed.path(&format!("{channel}/data")), samples(20..40)).expect(200);
        await_drained(&bed, channel);
        let before = (read(&server, "data"), read(&server, "dead-letters"));
        assert_eq!(before.1.len(), 1);

        configure(&server, "data.v + 1000", "data.v < 30");
        reread(&bed, &mut server, channel);
        assert_eq!((read(&server, "data"), read(&server, "dead-letters")), before, "{channel}");
    }
}

#[test]
fn dead_letters_that_are_replayed_twice_across_a_crash_are_counted_once() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    let validate = json!({"type": "validate", "config": {"rules": [{"expr": "data.v < 6", "message": "too high"}]}});
    let config = json!({"storage": counting(), "topic": {"partitions": 1}});
    let mut strict = config.clone();
    strict["interceptors"] = json!([validate]);
    ingest.put(&bed.path("cpu/config"), strict).expect(204);
    bed.producer().send(&bed.topic("cpu"), samples(0..10));
    let writer = bed.start("writer", &[]);
    await_drained(&bed, "cpu");
    assert_eq!(sums(&query, &bed, "cpu"), (6, 15));
    assert!(writer.stop().success());

    ingest.put(&bed.path("cpu/config"), config).expect(204);
    for _ in 0..2 {
        ingest.post(&bed.path("cpu/dead-letters/replay"), "").expect(200);
    }
    let doomed = bed.command("writer").env("FAILPOINT", "before-progress:1").start();
    assert!(!doomed.wait(DEADLINE).unwrap().success());
    let mut writer = bed.start("writer", &[]);
    await_drained(&bed, "cpu");
    assert_eq!((bed.end_offsets(&bed.topic("cpu")), sums(&query, &bed, "cpu")), (vec![9], (10, 45)));

    // With the rollups gone, only the letters' stubs keep the originals from being counted beside their replays.
    block_on(bed.feed_db().drop()).unwrap();
    reread(&bed, &mut writer, "cpu");
    assert_eq!(sums(&query, &bed, "cpu"), (10, 45));
    assert_eq!(query.get(&bed.path("cpu/dead-letters")).json(), json!([]));
}

fn copy_dir(from: &Path, to: &Path) {
    assert!(std::process::Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

#[test]
fn running_writers_refill_a_restored_database_exactly() {
    let bed = Bed::on(Services::new().with_mongo(&[]));
    let (server, mongo, data) = (bed.server(), bed.services.mongo(), bed.services.mongo_data_dir());
    let snapshot = data.with_file_name("snapshot");
    server.put(&bed.path("sums/config"), json!({"storage": counting()})).expect(204);
    server.put(&bed.path("busy/config"), json!({"storage": counting()})).expect(204);
    let post = |channel: &str, range| server.post(&bed.path(&format!("{channel}/data?wait=false")), samples(range));
    let post_to_all = |range: std::ops::Range<i64>| {
        for channel in ["raw", "sums", "busy"] {
            post(channel, range.clone()).expect(200);
            await_drained(&bed, channel);
        }
    };
    post_to_all(0..100);
    mongo.stop();
    copy_dir(&data, &snapshot);
    mongo.start().unwrap();
    post_to_all(100..200);

    mongo.kill();
    post("busy", 200..300).expect(200);
    std::fs::remove_dir_all(&data).unwrap();
    copy_dir(&snapshot, &data);
    mongo.start().unwrap();
    server.await_ready();

    // Two of the channels get no new record that would make their writer look.
    bed.await_count("raw", 200);
    eventually_eq("the idle rollups", (200, (0..200).sum()), || sums(&server, &bed, "sums"));
    eventually_eq("the busy rollups", (300, (0..300).sum()), || sums(&server, &bed, "busy"));
}
