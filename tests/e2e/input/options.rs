//! Reading options as a channel's defaults.

use super::*;

#[test]
fn requests_and_direct_records_use_the_channels_options_after_their_own() {
    let bed = Bed::new();
    let server = bed.server();
    let input =
        json!({"records": "payload", "ts_field": "read.at", "precision": "s", "source_field": "$key", "source": "42"});
    set_input(&server, &bed, "c", input.clone());
    assert_eq!(server.get(&bed.path("c/config")).json()["input"], input);

    let envelope = |at: i64| json!({"schema": {}, "payload": {"read": {"at": at}, "v": 1}}).to_string();
    let (producer, topic) = (bed.producer(), bed.topic("c"));
    server.post(&bed.path("c/data"), envelope(1)).expect(200);
    server.post(&bed.path("c/data?precision=ms"), envelope(2000)).expect(200);
    server.post(&bed.path("c/data?defaults=none"), "{ts: 3000, data: {v: 1}}").expect(200);
    producer.send_record(&topic, Record { key: Some(b"m1"), ..Record::of(&envelope(4)) });
    let headers = &[("content-type", "text/csv; ts_field=t")];
    producer.send_record(&topic, Record { key: Some(b"m2"), headers, ..Record::of("t,v\n5,1") });
    bed.await_count("c", 5);
    let found: Value =
        read(&server, &bed, "c").iter().map(|it| json!([it["ts"], it["source"], it["data"]["v"]])).collect();
    assert_eq!(found, json!([[1000, "42", 1], [2000, "42", 1], [3000, null, 1], [4000, "m1", 1], [5000, "m2", 1]]));

    for (input, fault) in [
        (json!({"ts_feild": "t"}), "input.ts_feild: unknown key"),
        (json!({"precision": "days"}), "input.precision: precision must be"),
        (json!({"ts_field": 5}), "input.ts_field: must be text"),
        (json!({"format": "lp", "ts_field": "t"}), "line protocol"),
        (json!({"defaults": "none"}), "input.defaults"),
        (json!({"start": "latest"}), "input.start: applies only to topics"),
    ] {
        server.put(&bed.path("c/config"), json!({"input": input})).expect(422).containing(fault);
    }
}

#[test]
fn a_first_try_goes_wrong_and_its_letters_are_replayed_under_the_mended_input() {
    let bed = Bed::new();
    let server = bed.server();
    let producer = bed.producer();
    let needs_v = json!([{"type": "validate", "config": {"rules": [{"expr": "data.v > 0", "message": "no v"}]}}]);
    let cases = [
        (
            "field",
            json!({"input": {"records": "after", "ts_field": "when"}}),
            json!({"records": "after"}),
            r#"{"after": [{"t": 1, "v": 1}, {"t": 2, "v": 2}]}"#,
        ),
        (
            "envelope",
            json!({"input": {"records": "a.rows", "ts_field": "t"}}),
            json!({"records": "b"}),
            r#"{"a": {"rows": [{"v": 8}, {"v": 9}]}, "b": [{"t": 1, "v": 1}, {"t": 2, "v": 2}]}"#,
        ),
        ("format", json!({"input": {}}), json!({"format": "csv"}), "t,v\n1,1\n2,2\n"),
        (
            "rule",
            json!({"input": {}, "interceptors": needs_v}),
            json!({"records": "after"}),
            r#"{"after": [{"t": 1, "v": 1}, {"t": 2, "v": 2}]}"#,
        ),
    ];
    for (channel, config, _, record) in &mut cases.clone() {
        let topic = foreign(&bed, channel);
        producer.send_record(&topic, Record { key: Some(b"m1"), ..Record::of(*record) });
        config["input"]["topics"] = json!([topic]);
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
    }
    for (channel, mut config, mut input, _) in cases {
        let letters = await_letters(&server, &bed, channel, 1);
        assert_eq!((&letters[0]["topic"], &letters[0]["key"]), (&json!(foreign(&bed, channel)), &json!("m1")));
        input["topics"] = json!([foreign(&bed, channel)]);
        input["ts_field"] = json!("t");
        input["source_field"] = json!("$key");
        config["input"] = input;
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
        replay(&server, &bed, channel);
        let expected = [1, 2].map(|n| json!({"ts": n, "source": "m1", "data": {"v": n}}));
        assert_eq!(read(&server, &bed, channel), expected, "{channel}");
        await_letters(&server, &bed, channel, 0);
        assert_eq!(bed.end_offsets(&foreign(&bed, channel)).iter().sum::<i64>(), 1);
    }
    // Their records can outlive any retention of ours.
    let stubs = find_all(&bed.metadata_db().collection("dead_letters"));
    assert!(stubs.len() == 4 && stubs.iter().all(|stub| !stub.contains_key("expires")), "{stubs:?}");
}

#[test]
fn line_protocol_on_a_topic_keeps_another_measurement() {
    let bed = Bed::new();
    let server = bed.server();
    set_input(&server, &bed, "cpu", json!({"format": "lp", "precision": "ms"}));
    bed.producer().send(&bed.topic("cpu"), "mem,host=a used=901i 1\ncpu,host=a used=2i 2");
    bed.await_count("cpu", 2);
    let found: Value =
        read(&server, &bed, "cpu").iter().map(|it| json!([it["measurement"], it["data"]["used"]])).collect();
    assert_eq!(found, json!([["mem", 901], [null, 2]]));
    // The parameter stays JSON.
    server.post(&bed.path(&format!("cpu/data?sample={}", encode("{ts: 3}"))), "").expect(200);
}

#[test]
fn an_answer_has_the_readers_notes_and_says_what_was_sent_before() {
    let bed = Bed::new();
    let server = bed.server();
    let table = "time,v\n2024-03-04 05:00,1\n2024-03-04 06:00,NA\n2024-03-04 07:00,3\n";
    let post =
        || server.request("POST", &bed.path("c/data?format=csv")).header("Idempotency-Key", "k").body(table).call();
    let first = post().expect(200);
    assert!(first.header("hvdf-note").unwrap().contains("missing"), "{first:?}");
    assert_eq!([first.header("hvdf-repeated-samples"), post().header("hvdf-repeated-samples")], [None, Some("3")]);
    bed.producer()
        .send_record(&bed.topic("c"), Record { headers: &[("content-type", "text/csv")], ..Record::of(table) });
    await_in_state(&server, &bed, "c", "warnings", "missing");
}

#[test]
fn a_record_without_headers_does_without_the_defaults_that_do_not_fit() {
    let bed = Bed::new();
    let server = bed.server();
    for (channel, input, record) in [
        ("table", json!({"format": "csv", "text": "version"}), "ts,v\n1,2"),
        ("json", json!({"delimiter": ";"}), "{ts: 1, data: {v: 2}}"),
    ] {
        set_input(&server, &bed, channel, input);
        bed.producer().send(&bed.topic(channel), record);
        await_samples(&server, &bed, channel, json!([{"ts": 1, "data": {"v": 2}}]));
    }
}
