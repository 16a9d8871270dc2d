//! A time under another name, and samples that leave no trace in a rollup.

use bson::{Document, doc};

use super::changes::first_release_entry;
use super::*;
use crate::replays::{counting, sums};

const SAMPLE: &str = r#"{"sensorId": "s1", "timestamp": 1700000000, "value": 4.5}"#;
const TS: i64 = 1_700_000_000_000;

#[test]
fn a_new_channel_finds_the_time_and_an_older_one_names_it() {
    let bed = Bed::new();
    first_release_entry(&bed, "posted");
    first_release_entry(&bed, "direct");
    block_on(bed.feed_db().collection::<Document>("original_raw_").insert_one(doc! {"ts": 1_i64})).unwrap();
    let server = bed.server();
    for channel in ["new", "posted", "original"] {
        server.post(&bed.path(&format!("{channel}/data")), SAMPLE).expect(200);
    }
    for channel in ["new", "direct", "original"] {
        bed.producer().send(&bed.topic(channel), SAMPLE);
    }
    let times = |channel: &str, count| {
        bed.await_count(channel, count);
        Vec::from_iter(bed.stored(channel).iter().map(|sample| sample.get_i64("ts").unwrap()))
    };
    assert_eq!(times("new", 2), [TS, TS]);
    for (channel, count) in [("posted", 1), ("direct", 1), ("original", 3)] {
        assert!(!times(channel, count).contains(&TS), "{channel}");
        await_in_state(&server, &bed, channel, "warnings", r#"{"ts_field": "timestamp", "precision": "s"}"#);
    }
    assert_eq!(server.get(&bed.path("new")).json()["warnings"], json!([]));

    // A PUT does not make a channel new, and the advice works.
    server.put(&bed.path("direct/config"), "{}").expect(204);
    server.post(&bed.path("direct/data"), SAMPLE).expect(200);
    assert!(!times("direct", 2).contains(&TS));
    set_input(&server, &bed, "posted", json!({"ts_field": "timestamp", "precision": "s"}));
    server.post(&bed.path("posted/data"), SAMPLE).expect(200);
    assert_eq!(times("posted", 2)[0], TS);
    assert_eq!(server.get(&bed.path("posted")).json()["warnings"], json!([]));
}

#[test]
fn the_state_counts_each_sample_without_a_rollups_fields_once() {
    let bed = Bed::new();
    let mut server = bed.server();
    let samples =
        "[{ts: 1, source: 'a', value: 1}, {ts: 2, source: 'a', data: {v: 5}}, {ts: 3, source: 'b', data: {v: null}}]";
    server.put(&bed.path("bson/config"), json!({"storage": counting()})).expect(204);
    server.put(&bed.path("columns/config"), json!({"storage": counting(), "topic": {"format": "columns"}})).expect(204);
    let counts = |server: &Hvdf| {
        ["bson", "columns"].map(|channel| server.get(&bed.path(channel)).json()["samples_without_fields"].clone())
    };
    assert_eq!(counts(&server), [0, 0]);
    for channel in ["bson", "columns"] {
        server.post(&bed.path(&format!("{channel}/data")), samples).expect(200);
        bed.producer().send(&bed.topic(channel), SAMPLE);
    }
    eventually_eq("the counts", [3, 3], || counts(&server));
    await_in_state(&server, &bed, "bson", "warnings", "none of the rollup's fields (data.v), and so left no trace: 3");
    reset(&bed, &mut server, &[bed.topic("bson"), bed.topic("columns")]);
    assert_eq!(counts(&server), [3, 3]);
    assert_eq!(sums(&server, &bed, "columns"), (1, 5));
}
