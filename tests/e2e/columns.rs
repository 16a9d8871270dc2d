//! Samples that travel through Kafka as columns. They must end as they would have as BSON.

use rdkafka::Message;
use rdkafka::message::Headers;

use crate::harness::*;
use crate::packed::packed_config;
use crate::replays::await_drained;

/// A record as the format's first version wrote it, and its samples as a read gave them. They never change.
const RECORD: &[u8] = include_bytes!("../data/columns-1/record.bson");
const RECORD_SAMPLES: &str = include_str!("../data/columns-1/samples.ndjson");
const COLUMNS: &[(&str, &str)] = &[("hvdf-format", "columns/1")];

fn samples(numbers: std::ops::Range<i64>) -> Value {
    let sample = |n: i64| {
        let v = if n % 7 == 0 { json!(n as f64 / 4.0) } else { json!(n % 50) };
        json!({"ts": n * 100, "source": format!("s{}", n % 5), "data": {"v": v, "more": {"a": n, "text": "t"}}})
    };
    numbers.map(sample).collect()
}

fn in_format(mut config: Value, format: &str) -> Value {
    config["topic"] = json!({"format": format, "partitions": 2});
    config
}

/// Each record's format, and the bytes of all their values.
fn formats_and_bytes(bed: &Bed, channel: &str) -> (Vec<String>, usize) {
    let records = bed.read_topic(&bed.topic(channel));
    let format = |record: &rdkafka::message::OwnedMessage| {
        let header = record.headers().unwrap().iter().find(|header| header.key == "hvdf-format").unwrap();
        String::from_utf8(header.value.unwrap().to_vec()).unwrap()
    };
    let mut formats: Vec<String> = records.iter().map(format).collect();
    formats.sort();
    formats.dedup();
    (formats, records.iter().map(|record| record.payload().unwrap().len()).sum())
}

fn read(server: &Hvdf, bed: &Bed, channel: &str) -> String {
    server.get(&bed.path(&format!("{channel}/data?format=ndjson&order=asc"))).expect(200).text
}

/// The same key gives the same ids in every channel.
fn post(server: &Hvdf, bed: &Bed, channel: &str, key: &str, body: &Value) -> Reply {
    let request = server.request("POST", &bed.path(&format!("{channel}/data")));
    request.header("Idempotency-Key", key).body(body.to_string()).call()
}

#[test]
fn columns_are_the_default_for_packed_alone_and_the_format_may_change_between_two_tries() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("packed/config"), packed_config()).expect(204);
    let body = samples(0..2000);
    ["raw", "packed"].iter().for_each(|channel| drop(post(&server, &bed, channel, "first", &body).expect(200)));
    let [(raw, raw_bytes), (packed, packed_bytes)] = ["raw", "packed"].map(|name| formats_and_bytes(&bed, name));
    assert_eq!([raw, packed], [["samples/1"], ["columns/1"]]);
    assert!(packed_bytes < raw_bytes / 4, "{packed_bytes} against {raw_bytes}");

    server.put(&bed.path("raw/config"), json!({"topic": {"format": "parquet"}})).expect(422).containing("topic.format");
    server.put(&bed.path("raw/config"), json!({"topic": {"format": "columns"}})).expect(204);
    server
        .put(&bed.path("packed/config"), json!({"storage": {"type": "packed"}, "topic": {"format": "bson"}}))
        .expect(204);
    for channel in ["raw", "packed"] {
        post(&server, &bed, channel, "first", &body).expect(200);
        post(&server, &bed, channel, "second", &samples(2000..2500)).expect(200);
        post(&server, &bed, channel, "too few for a block", &samples(2500..2503)).expect(200);
        assert_eq!(formats_and_bytes(&bed, channel).0, ["columns/1", "samples/1"]);
    }
    assert_eq!(bed.count("raw"), 2503);
    assert!(read(&server, &bed, "raw") == read(&server, &bed, "packed"));
}

#[test]
fn rollups_of_columns_are_those_of_bson_with_their_dead_letters_and_after_a_replay() {
    let bed = Bed::new();
    let server = bed.server();
    let op = |op| json!({"type": op, "config": {"data.v": true, "data.more": true}});
    let rollup = json!({"document_period": 10_000, "rollup_ops": (["count", "total", "min", "last"].map(op))});
    let config = json!({"collection_period": 50_000, "storage": {"type": "rollup", "config": rollup}});
    let mut with_text = samples(1000..1400);
    with_text[250]["data"]["v"] = json!("no number");
    for format in ["bson", "columns"] {
        server.put(&bed.path(&format!("{format}/config")), in_format(config.clone(), format)).expect(204);
        for _ in ["once", "again"] {
            post(&server, &bed, format, "good", &samples(0..1000)).expect(200);
        }
        post(&server, &bed, format, "bad", &with_text).expect(409).containing("sample 251").containing("no number");
    }
    let expected = read(&server, &bed, "bson");
    assert_eq!(expected.lines().count(), 70);
    assert_eq!(read(&server, &bed, "columns"), expected);

    assert!(server.stop().success());
    bed.reset_offsets("default", &bed.topic("columns"));
    let server = bed.server();
    await_drained(&bed, "columns");
    assert_eq!(read(&server, &bed, "columns"), expected);
    assert_eq!(server.get(&bed.path("columns")).expect(200).json()["dead_letters"], 1);
}

#[test]
fn interceptors_and_listeners_get_the_samples_of_columns() {
    let bed = Bed::new();
    let server = bed.server();
    let mut config = packed_config();
    config["interceptors"] = json!([{"type": "filter", "config": {"expr": "source != 's0'"}}]);
    config["listeners"] = json!([{"type": "channel", "config": {"channel": "copy"}}]);
    server.put(&bed.path("c/config"), config).expect(204);
    server.post(&bed.path("c/data"), samples(0..1000)).expect(200);
    assert_eq!(bed.count("copy"), 800);
    assert!(read(&server, &bed, "c") == read(&server, &bed, "copy"));
}

#[test]
fn a_record_of_version_1_is_read_and_a_damaged_one_is_a_dead_letter() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("packed/config"), packed_config()).expect(204);
    server.put(&bed.path("raw/config"), "{}").expect(204);
    let mut damaged = RECORD.to_vec();
    damaged[RECORD.len() - 10] ^= 1;
    for channel in ["packed", "raw"] {
        for value in [&damaged[..], RECORD] {
            let record = Record { headers: COLUMNS, partition: Some(0), ..Record::of(value) };
            bed.producer().send_record(&bed.topic(channel), record);
        }
        await_drained(&bed, channel);
        assert_eq!(read(&server, &bed, channel), RECORD_SAMPLES);
        let letters = server.get(&bed.path(&format!("{channel}/dead-letters"))).expect(200);
        assert_eq!(letters.containing("is damaged: its checksum is wrong").array().len(), 1);
    }
}

#[test]
fn a_request_to_a_packed_channel_stays_whole_unless_it_has_a_key() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), packed_config()).expect(204);
    let partitions_in_use = || bed.end_offsets(&bed.topic("c")).into_iter().filter(|end| *end > 0).count();
    // Enough for several blocks, which share a record.
    server.post(&bed.path("c/data?wait=false"), samples(0..12_000)).expect(200);
    assert_eq!(bed.end_offsets(&bed.topic("c")).iter().sum::<i64>(), 1);
    post(&server, &bed, "c", "key", &samples(12_000..12_100)).expect(200);
    assert!(partitions_in_use() > 1);
    await_drained(&bed, "c");
    assert_eq!(read(&server, &bed, "c").lines().count(), 12_100);
}
