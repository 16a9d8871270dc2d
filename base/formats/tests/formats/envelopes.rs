//! Samples inside envelopes, fields named by path, and a record's key.

use hvdf_formats::FaultKind::{Rule, Syntax, TooLarge};
use hvdf_formats::{Parsed, SampleReader, Timestamp};

use crate::support::{notes, options, read, refused, samples, texts};

fn record(value: &str, key: Option<&[u8]>, pairs: &str) -> Parsed {
    SampleReader::new(&options(pairs)).read_record(value.as_bytes(), key, Timestamp::MIN).unwrap()
}

#[test]
fn a_path_comes_after_a_key_of_that_very_name() {
    let pairs = "ts_field=read.at&source_field=meta.ids.0&precision=s";
    let nested = "{read: {at: 1.5, v: 2}, meta: {ids: ['a', 'b']}}";
    assert_eq!(
        samples(nested, pairs),
        [r#"{"ts":1500,"source":"a","data":{"read":{"v":2},"meta":{"ids":["a","b"]}}}"#]
    );
    assert_eq!(samples("{a: {b: 1}, 'a.b': 2}", "ts_field=a.b"), [r#"{"ts":2,"data":{"a":{"b":1}}}"#]);
    let emptied = "{v: 1, a: {x: {'b.c': {$date: 5}}, s: {id: 7}}, w: 2}";
    assert_eq!(
        samples(emptied, "ts_field=a.x.b.c&source_field=a.s.id"),
        [r#"{"ts":5,"source":7,"data":{"v":1,"w":2}}"#]
    );
    refused("{read: {at: true}}", "ts_field=read.at", Rule, "read.at must be a number");
    refused("{read: 1}", "ts_field=read.at", Rule, "no field \"read.at\", which ts_field names");
    refused("{t: '2024-03-04', t: 1}", "ts_field=t", Rule, "repeats the key");
}

#[test]
fn records_names_a_sample_or_an_array_of_them() {
    let expected = [r#"{"ts":1,"data":{"v":2}}"#, r#"{"ts":3,"data":{"v":4}}"#];
    for (input, path) in [
        ("{schema: {fields: [{}]}, payload: {t: 1, v: 2}}\n{payload: {t: 3, v: 4}, z: 1}", "payload"),
        (
            "[{p: {before: null, after: {t: 1, v: 2}, op: 'c'}}, {p: {after: null}}, {p: {after: [{t: 3, v: 4}]}}]",
            "p.after",
        ),
        ("{type: 'x', features: [{t: 1, v: 2}, {t: 3, v: 4},], bbox: [1, 2]} {features: []}", "features"),
    ] {
        assert_eq!(samples(input, &format!("ts_field=t&records={path}")), expected, "{input}");
    }
    assert_eq!(samples("{a: {ts: 1, data: {v: 2}}}", "records=a"), expected[..1]);
    assert!(notes("{a: null}", "records=a").contains("null"));
    refused("{b: {}}", "records=a", Rule, "no field \"a\", which records names");
    refused("{a: 1}", "records=a", Rule, "must be a document");
    refused("ts\n1", "records=a&format=csv", Syntax, "only to JSON");
}

#[test]
fn a_bad_sample_keeps_its_envelope_and_can_be_read_again() {
    let parsed =
        read("{a: {b: [{t: 1}, {at: 2}]}} {x: 1, a: {b: {at: 3}}}", &options("records=a.b&ts_field=t")).unwrap();
    assert_eq!(parsed.rejects.iter().map(|reject| reject.index).collect::<Vec<_>>(), [1, 2]);
    assert_eq!(parsed.rejects[1].input, b"{x: 1, a: {b: {at: 3}}}");
    assert_eq!(samples(&parsed.rejects[0].input, "records=a.b&ts_field=at"), [r#"{"ts":2,"data":{}}"#]);
}

#[test]
fn a_broken_envelope_is_one_reject() {
    let parsed =
        read("{a: [{ts: 1}]}\n{a: [{ts: 2}, {ts: }]}\n{a: {ts: 3} x}\n{a: {ts: 4}}", &options("records=a")).unwrap();
    assert_eq!(texts(&parsed), [r#"{"ts":1}"#, r#"{"ts":4}"#]);
    let inputs: Vec<&[u8]> = parsed.rejects.iter().map(|reject| &reject.input[..]).collect();
    assert_eq!(inputs, [&b"{a: [{ts: 2}, {ts: }]}"[..], b"{a: {ts: 3} x}"]);
    assert!(read("{a: [{ts: 1}", &options("records=a")).is_err());
}

#[test]
fn a_message_names_the_envelope() {
    for (input, pairs, part) in [
        (
            "{links: [{a: 1}], data: [{time: 1}]}",
            "ts_field=time",
            "the array \"data\" may hold the samples, and records=data",
        ),
        ("{features: [{properties: {time: 1}}]}", "ts_field=time", "records=features"),
        ("{features: [{properties: {time: 1}}]}", "ts_field=time&records=features", "ts_field=properties.time"),
        ("{payload: {before: {t: 1}, after: {t: 2}}}", "ts_field=t&records=payload", "records=payload.after"),
    ] {
        refused(input, pairs, Rule, part);
    }
    refused(format!("{{rows: [{}]}}", "{ts: 1, v: 1.5},".repeat(200_000)), "", TooLarge, "records=rows");
}

#[test]
fn the_key_is_the_source() {
    for (key, source) in [
        (&b"meter-7"[..], r#""meter-7""#),
        (b"7", "7"),
        (b"4008e2", r#""4008e2""#),
        (b"\"7\"", r#""7""#),
        (b"{oops", r#""{oops""#),
        (b"\0\0\0\0\x01{\"id\": 7}", r#"{"id":7}"#),
        (b"\0\0\0\x07", r#"{"$binary":{"base64":"AAAABw==","subType":"00"}}"#),
    ] {
        let expected = [format!(r#"{{"ts":1,"source":{source},"data":{{"v":2}}}}"#)];
        for (value, format) in [("{ts: 1, v: 2}", "json"), ("{ts: 1, data: {v: 2}}", "json"), ("ts,v\n1,2", "csv")] {
            assert_eq!(texts(&record(value, Some(key), &format!("source_field=$key&format={format}"))), expected);
        }
    }
    let parts = record("{}", Some(b"{p: {id: 7, at: 1}}"), "source_field=$key.p.id&ts_field=$key.p.at");
    assert_eq!(texts(&parts), [r#"{"ts":1,"source":7,"data":{}}"#]);
    assert!(record("{}", Some(b"7"), "source_field=$key.id").rejects[0].fault.to_string().contains("key has no field"));
    assert_eq!(texts(&record("{ts: 1}", None, "source_field=$key&source=x")), [r#"{"ts":1,"source":"x","data":{}}"#]);
    assert_eq!(
        texts(&record("{ts: 1, $key: 2}", Some(b"7"), "source_field=$key")),
        [r#"{"ts":1,"source":2,"data":{}}"#]
    );
    refused("{ts: 1}", "source_field=$key", Syntax, "only a Kafka record has a key");
}

#[test]
fn a_note_names_the_array_in_a_sample_without_a_time() {
    assert!(
        notes("{data: [{time: 1700000000, v: 1}]}", "")
            .contains("the array \"data\" may hold the samples, and records=data")
    );
    assert_eq!(notes("{ts: 1, data: [{time: 1}]} {data: [{v: 1}]}", ""), "");
}
