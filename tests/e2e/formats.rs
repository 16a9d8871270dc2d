//! Each format over HTTP and from direct producers, and the values at the edge of what MongoDB holds.

use std::io::Write;

use crate::harness::*;

const TABLE: &str = "Time,source,v,code\n2024-03-04 05:06:00,a,1.5,007\n2024-03-14 17:00:00,b,2,\n";

fn table_samples() -> Value {
    json!([
        {"ts": 1_709_528_760_000_i64, "source": "a", "data": {"v": 1.5, "code": "007"}},
        {"ts": 1_710_435_600_000_i64, "source": "b", "data": {"v": 2}},
    ])
}

/// A channel's samples, oldest first and without their ids.
pub(crate) fn stored(bed: &Bed, server: &Hvdf, channel: &str) -> Value {
    let mut samples = server.get(&bed.path(&format!("{channel}/data?order=asc&limit=100000"))).expect(200).array();
    samples.iter_mut().for_each(|sample| drop(sample.as_object_mut().unwrap().shift_remove("_id")));
    samples.into()
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_and_encoding_gives_the_same_samples() {
    let bed = Bed::new();
    let server = bed.server();
    let saved = "Title\r\nTIME;Source;v;code\r\n4.3.2024 6:06;a;1,5;007\r\n;;;\r\n14.3.2024 18:00;b;2;\r\n";
    let flat = "{t: 1709528760, s: 'a', v: 1.5, code: '007'}\n{t: 1710435600, s: 'b', v: 2}\n";
    let utf16: Vec<u8> =
        format!("\u{FEFF}{}", TABLE.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(&str, &str, &str, Vec<u8>); 6] = [
        ("", "text/csv", "identity", TABLE.into()),
        ("format=csv", "application/x-www-form-urlencoded", "gzip", gzip(TABLE.as_bytes())),
        ("", "text/tab-separated-values", "zstd", zstd::encode_all(&utf16[..], 1).unwrap()),
        ("tz=Europe/Paris", "text/csv", "identity", saved.into()),
        ("ts_field=t&source_field=s&precision=s", "application/x-ndjson", "identity", flat.into()),
        ("", "application/json", "gzip", gzip(table_samples().to_string().as_bytes())),
    ];
    let count = cases.len();
    for (query, content_type, encoding, body) in cases {
        let request =
            server.request("POST", &bed.path(&format!("all/data?{query}"))).header("Content-Type", content_type);
        assert_eq!(request.header("Content-Encoding", encoding).body(body).call().expect(200).array().len(), 2);
    }
    let expected: Vec<Value> = (0..2).flat_map(|row| vec![table_samples()[row].clone(); count]).collect();
    assert_eq!(stored(&bed, &server, "all"), json!(expected));
}

#[test]
fn a_table_may_be_windows_1252_and_json_may_not() {
    let bed = Bed::new();
    let server = bed.server();
    let post = |query: &str, body: &[u8]| {
        server.request("POST", &bed.path(&format!("c/data?{query}"))).body(body.to_vec()).call()
    };
    post("format=csv&source=x", b"ts,note\n1,caf\xE9").expect(200);
    post("", b"{ts: 2, note: 'caf\xE9'}").expect(400).containing("not UTF-8");
    assert_eq!(stored(&bed, &server, "c"), json!([{"ts": 1, "source": "x", "data": {"note": "café"}}]));
}

#[test]
fn a_bad_or_ambiguous_table_is_refused_whole() {
    let bed = Bed::new();
    let server = bed.server();
    let path = bed.path("c/data?format=csv");
    server.post(&path, "date,v\n03/04/2024,1").expect(422).containing("ts_format=dmy");
    server
        .post(&path, "ts,v\n1,1\nnever,2\n,3")
        .expect(422)
        .containing("line 3, column 1")
        .containing("line 4, column 1");
    server.post(&format!("{path}&ts_format=dmy"), "date,v\n03/04/2024,1").expect(200);
    assert_eq!(stored(&bed, &server, "c"), json!([{"ts": 1_712_102_400_000_i64, "data": {"v": 1}}]));
}

#[test]
fn a_direct_producer_names_its_format_in_a_header() {
    let bed = Bed::new();
    let server = bed.server();
    let (producer, topic) = (bed.producer(), bed.topic("c"));
    let send = |content_type, value: &[u8]| {
        producer.send_record(
            &topic,
            Record { headers: &[("content-type", content_type)], partition: Some(0), ..Record::of(value) },
        );
    };
    send("text/csv; ts_field=t; precision=s", b"t,v\n1,1.5\nnever,2\n3,caf\xE9");
    send("text/plain; format=lp", b"c,host=a v=4i 4000000000");
    send("application/json; ts_field=at", b"{at: 5000, v: 5}");
    let expected = json!([
        {"ts": 1000, "data": {"v": 1.5}},
        {"ts": 4000, "source": "host=a", "tags": {"host": "a"}, "data": {"v": 4}},
        {"ts": 5000, "data": {"v": 5}},
    ]);
    eventually_eq("the samples", expected, || stored(&bed, &server, "c"));
    let letters = eventually("two dead letters", || {
        Some(server.get(&bed.path("c/dead-letters")).expect(200).array()).filter(|letters| letters.len() == 2)
    });
    assert_eq!(letters[0]["payload"], "t,v\nnever,2\n");
    assert!(letters[1]["reason"].as_str().unwrap().contains("not UTF-8"), "{letters:?}");
}

#[test]
fn a_file_as_a_logger_writes_it_is_read_alike_over_http_and_from_kafka() {
    let bed = Bed::new();
    let server = bed.server();
    let file = "Position,59.9,10.7\nDate,Time,source,v,v\n,,,kWh,m3\n03/14/2024,24:00,4008e2,1,?\n\
                time,source,room,version\n2024-03-16,400800,attic,1.10\n";
    let content_type = "text/csv; missing=?; text=version";
    let post = server.request("POST", &bed.path("http/data")).header("Content-Type", content_type);
    post.body(file.as_bytes().to_vec()).call().expect(200);
    let record = Record { headers: &[("content-type", content_type)], ..Record::of(file.as_bytes()) };
    bed.producer().send_record(&bed.topic("kafka"), record);
    let expected = json!([
        {"ts": 1_710_460_800_000_i64, "source": "4008e2", "data": {"v": 1}},
        {"ts": 1_710_547_200_000_i64, "source": 400_800, "data": {"room": "attic", "version": "1.10"}},
    ]);
    for channel in ["http", "kafka"] {
        eventually_eq("the samples", expected.clone(), || stored(&bed, &server, channel));
        for (source, sample) in [("4008e2", &expected[0]), ("400800", &expected[1])] {
            let found = server.get(&bed.path(&format!("{channel}/data?source={source}"))).expect(200).array();
            assert_eq!((found.len(), &found[0]["data"]), (1, &sample["data"]));
        }
    }
}

/// Values at the edge of what is accepted, as GET writes them.
fn edge_values() -> Vec<String> {
    let deepest = format!("{}1{}", r#"{"a":"#.repeat(63), "}".repeat(63));
    [
        "9223372036854775807",
        "-0.0",
        "5e-324",
        "20.0",
        "null",
        r#""""#,
        r#""$text\u0000é😀""#,
        r#"{"list":[1,[2,{"a":null}]]}"#,
        r#"{"z":1,"a.b":{"":2},"a$":3,"_id":[4]}"#,
        r#"{"$numberDouble":"NaN"}"#,
        r#"{"$numberDouble":"-Infinity"}"#,
        r#"{"$numberDecimal":"1.10"}"#,
        r#"{"$date":{"$numberLong":"-9223372036854775808"}}"#,
        r#"{"$oid":"0123456789abcdef01234567"}"#,
        r#"{"$binary":{"base64":"AQID","subType":"02"}}"#,
        r#"{"$binary":{"base64":"AQID","subType":"04"}}"#,
        r#"{"$timestamp":{"t":1,"i":2}}"#,
        r#"{"r":{"$regularExpression":{"pattern":"(","options":"z"}}}"#,
        r#"{"$minKey":1}"#,
        r#"{"$maxKey":1}"#,
        &deepest,
    ]
    .map(str::to_owned)
    .into()
}

#[test]
fn whatever_is_acknowledged_is_stored_and_what_get_returns_post_accepts() {
    let bed = Bed::new();
    let server = bed.server();
    let document_ids = "{storage: {type: 'raw', config: {id_factory: {type: 'source_time_document'}}}}";
    server.put(&bed.path("keyed/config"), document_ids).expect(204);
    let samples: Vec<String> = edge_values()
        .iter()
        .zip(1..)
        .map(|(value, ts)| format!(r#"{{"ts":{ts},"source":{value},"data":{value},"a.b":1,"":2}}"#))
        .collect();
    let expected: Value = serde_json::from_str(&format!("[{}]", samples.join(","))).unwrap();
    for channel in ["plain", "keyed"] {
        server.post(&bed.path(&format!("{channel}/data")), samples.join("\n")).expect(200);
        assert_eq!(stored(&bed, &server, channel).to_string(), expected.to_string());
        for format in ["json", "ndjson"] {
            let export = server.get(&bed.path(&format!("{channel}/data?format={format}"))).expect(200).text;
            let copy = format!("{channel}-{format}");
            server.post(&bed.path(&format!("{copy}/data?format={format}")), export).expect(200);
            assert_eq!(stored(&bed, &server, &copy).to_string(), expected.to_string());
        }
    }
}

#[test]
fn any_source_can_be_part_of_a_rollups_id() {
    let bed = Bed::new();
    let server = bed.server();
    let counts = "{storage: {type: 'rollup', config: {document_period: 1000, \
        rollup_ops: [{type: 'count', config: {'data.v': true}}]}}}";
    server.put(&bed.path("c/config"), counts).expect(204);
    let samples: Vec<String> =
        edge_values().iter().map(|value| format!("{{ts: 1, source: {value}, data: {{v: 1}}}}")).collect();
    for _ in 0..2 {
        server.post(&bed.path("c/data"), samples.join("\n")).expect(200);
    }
    let rollups = stored(&bed, &server, "c");
    let counts: Vec<&Value> = rollups.as_array().unwrap().iter().map(|rollup| &rollup["data"]["v"]["count"]).collect();
    assert_eq!(counts, vec![&json!(2); samples.len()], "{rollups}");
}

#[test]
fn an_exported_table_is_accepted_with_the_same_values() {
    let bed = Bed::new();
    let server = bed.server();
    let data = json!({
        "n": 20.0, "text": "=1+1", "digits": "42", "a.b": null, "list": [1, "x"],
        "at": {"$date": "2024-03-04T00:00:00Z"},
    });
    let samples = json!([{"ts": -1, "source": "7", "data": data}, {"ts": 20_240_304, "source": 7, "data": {"n": -3}}]);
    server.post(&bed.path("c/data"), &samples).expect(200);
    let export = server.get(&bed.path("c/data?format=csv&order=asc")).expect(200).text;
    server.post(&bed.path("copy/data?format=csv"), &export).expect(200);
    assert_eq!(stored(&bed, &server, "copy"), samples, "{export}");
}

#[test]
fn what_cannot_be_stored_faithfully_is_refused_by_name() {
    let bed = Bed::new();
    let server = bed.server();
    for (sample, part) in [
        ("{v: 18446744073709551616}", "past 64 bits"),
        ("{v: 1e999}", "range of a double"),
        ("{v: 1, v: 2}", "repeats the key"),
        (r#"{"v\u0000": 1}"#, "NUL"),
        ("{source: {$v: 1}}", "cannot start with $"),
    ] {
        server
            .post(&bed.path("c/data"), format!("[{{ts: 1}}, {sample}]"))
            .expect(422)
            .containing("sample 2")
            .containing(part);
    }
    assert_eq!(stored(&bed, &server, "c"), json!([]));
}
