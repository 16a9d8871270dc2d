//! No change of how records are read stores one twice.

use bson::{Document, doc};

use super::*;
use crate::replays::counting;

const DAY_MS: i64 = 86_400_000;
const STORAGES: [&str; 3] = ["raw", "packed", "rollup"];

fn storage(name: &str) -> Value {
    if name == "rollup" { counting() } else { json!({"type": name}) }
}

/// Under `ts_field=a` it is of the day `n`, and under `ts_field=b` of 100 days later and of another source.
fn record(n: i64) -> Value {
    json!({"a": n * DAY_MS, "b": (100 + n) * DAY_MS, "by_a": "a", "by_b": "b", "v": 1})
}

fn input(field: &str, topics: &[String]) -> Value {
    json!({"topics": topics, "ts_field": field, "precision": "ms", "source_field": format!("by_{field}")})
}

/// The day of each sample, or of each rollup as often as it has counted.
fn days(server: &Http, bed: &Bed, channel: &str) -> Vec<i64> {
    let days =
        |it: &Value| vec![it["ts"].as_i64().unwrap() / DAY_MS; it["data"]["v"]["count"].as_u64().unwrap_or(1) as usize];
    read(server, bed, channel).iter().flat_map(days).collect()
}

#[test]
fn a_reset_reads_each_record_as_it_was_read_first() {
    let bed = Bed::new();
    let mut server = bed.server();
    let producer = bed.producer();
    let topics_of = |channel: &str| [foreign(&bed, channel), bed.topic(channel)];
    let configure = |server: &Hvdf, field: &str| {
        for channel in STORAGES {
            let config = json!({"storage": storage(channel), "input": input(field, &[foreign(&bed, channel)])});
            server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
        }
    };
    let send = |values: [Value; 2]| {
        for (topic, value) in STORAGES.iter().flat_map(|channel| topics_of(channel).into_iter().zip(&values)) {
            producer.send_record(&topic, Record { partition: Some(0), ..Record::of(&value.to_string()) });
        }
    };
    let await_days = |server: &Hvdf, expected: &[i64]| {
        STORAGES.iter().for_each(|channel| eventually_eq(channel, expected, || days(server, &bed, channel)));
    };
    let topics: Vec<_> = STORAGES.into_iter().flat_map(topics_of).collect();

    configure(&server, "a");
    send([record(1), json!([record(2), {"b": 105 * DAY_MS, "by_a": "a", "by_b": "b", "v": 1}])]);
    await_days(&server, &[1, 2]);
    configure(&server, "b");
    send([record(3), record(4)]);
    STORAGES.iter().for_each(|channel| replay(&server, &bed, channel));
    let expected = [1, 2, 103, 104, 105];
    await_days(&server, &expected);

    configure(&server, "a");
    reset(&bed, &mut server, &topics);
    for channel in STORAGES {
        assert_eq!(days(&server, &bed, channel), expected, "{channel}");
        await_letters(&server, &bed, channel, 0);
    }
    // The records are read again and not passed over, so a reset still refills what is gone.
    assert!(server.stop().success());
    block_on(bed.feed_db().drop()).unwrap();
    reset(&bed, &mut server, &topics);
    await_days(&server, &expected);
}

/// A writer stops at `failpoint` in its round with the record 1. Then `input` changes, and another writer takes over.
fn days_after(failpoint: &str) -> [Vec<i64>; 3] {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    // Through listeners, so that the one round stores in each storage.
    let listeners = ["packed", "rollup"].map(|channel| {
        ingest.put(&bed.path(&format!("{channel}/config")), json!({"storage": storage(channel)})).expect(204);
        json!({"type": "channel", "config": {"channel": channel}})
    });
    let topic = foreign(&bed, "meters");
    bed.create_topic(&topic, 1);
    let configure = |field: &str| {
        let config = json!({"listeners": listeners, "input": input(field, std::slice::from_ref(&topic))});
        ingest.put(&bed.path("raw/config"), config).expect(204);
    };
    configure("a");
    bed.producer().send(&topic, record(1));
    let first = bed.command("writer").env("FAILPOINT_FILE", bed.file("failpoint", failpoint)).start();
    let is_frozen =
        || std::fs::read_to_string(format!("/proc/{}/status", first.pid())).is_ok_and(|it| it.contains("(stopped)"));
    eventually("the failpoint", || (first.exit_status().is_some() || is_frozen()).then_some(()));

    configure("b");
    bed.producer().send(&topic, record(2));
    let _second = bed.start("writer", &[]);
    await_read(&bed, &topic);
    if first.exit_status().is_none() {
        first.signal(Signal::CONT);
        eventually("its round to fail", || (first.metric("hvdf_writer_retries_total", &[]) > 0.0).then_some(()));
        assert!(first.stop().success());
    }
    STORAGES.map(|channel| days(&query, &bed, channel))
}

#[test]
fn a_writer_that_crashed_before_its_progress_has_fixed_how_its_records_are_read() {
    assert_eq!(days_after("before-progress:kill"), [[1, 102]; 3]);
}

#[test]
fn so_has_one_that_froze_there() {
    assert_eq!(days_after("before-progress:freeze"), [[1, 102]; 3]);
}

#[test]
fn one_that_froze_before_it_fixed_them_stores_nothing() {
    assert_eq!(days_after("before-read-rules:freeze"), [[101, 102]; 3]);
}

#[test]
fn what_the_first_release_may_have_read_is_read_as_it_did() {
    let bed = Bed::new();
    let producer = bed.producer();
    let table = "Datum;Uhrzeit;source;v\n14.03.2024;06:00;4008e2;1";
    let send = |channel: &str| {
        let headers = &[("content-type", "text/csv; ts_field=Datum")];
        producer.send_record(&bed.topic(channel), Record { headers, partition: Some(0), ..Record::of(table) });
    };
    for channel in ["left", "configured"] {
        first_release_entry(&bed, channel);
        send(channel);
    }
    let ingest = bed.start("ingest", &[]);
    set_input(&ingest, &bed, "configured", json!({"tz": "UTC"}));
    send("configured");
    let mut server = bed.server();
    bed.await_count("left", 1);
    send("left");

    let (midnight, morning) = (1_710_374_400_000_i64, 1_710_396_000_000_i64);
    let expected = json!([[midnight, 400_800.0], [morning, "4008e2"]]);
    let found = |server: &Hvdf, channel| {
        Value::from_iter(read(server, &bed, channel).iter().map(|it| json!([it["ts"], it["source"]])))
    };
    for channel in ["left", "configured"] {
        eventually_eq(channel, expected.clone(), || found(&server, channel));
    }
    reset(&bed, &mut server, &[bed.topic("left"), bed.topic("configured")]);
    assert_eq!([found(&server, "left"), found(&server, "configured")], [expected.clone(), expected]);
}

/// The catalog entry of a channel that the first release has stored in.
pub(super) fn first_release_entry(bed: &Bed, channel: &str) {
    let id = bson::oid::ObjectId::new();
    let entry = doc! {
        "_id": format!("{}/{channel}", bed.feed), "incarnation": id, "revision": id, "config": null,
        "from_original": false, "pinned": true, "deleting": false,
    };
    block_on(bed.metadata_db().collection::<Document>("channels").insert_one(entry)).unwrap();
}
