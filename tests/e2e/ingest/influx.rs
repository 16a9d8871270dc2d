//! The write routes of InfluxDB: a channel for each measurement, and all of a request or a partial write.

use super::*;
use crate::formats::stored;

const STRICT: &str = "{interceptors: [{type: 'validate', config: {rules: [{expr: 'data.v > 0', message: 'low'}]}}]}";

#[test]
fn every_version_writes_each_measurement_to_its_channel() {
    let bed = Bed::new();
    let (server, feed) = (bed.server(), &bed.feed);
    let lines = "cpu,zone=b,host=a v=1i 1000000\nmem\\ used v=2.5 2000000\ncpu v=\"x\" 3000000\n";
    assert_eq!(server.post(&format!("/api/v2/write?org=any&bucket={feed}"), lines).expect(204).text, "");
    server.post(&format!("/write?db={feed}&rp=autogen&consistency=one&precision=u"), "cpu v=true 4000").expect(204);
    server.post(&format!("/write?db={feed}&precision="), "").expect(204);

    bed.await_count("cpu", 3);
    bed.await_count("mem used", 1);
    let mut first = server.get(&bed.path("cpu/data?order=asc")).json()[0].clone();
    first.as_object_mut().unwrap().remove("_id");
    let tags = json!({"host": "a", "zone": "b"});
    assert_eq!(first, json!({"ts": 1, "source": "host=a,zone=b", "tags": tags, "data": {"v": 1}}));
    assert_eq!(values(&server, &bed, "cpu"), [json!(1), json!("x"), json!(true)]);
    assert_eq!(values(&server, &bed, "mem%20used"), [2.5]);

    for (precision, time) in [("auto", "1700000000"), ("", "1700000000000000"), ("millisecond", "1700000000000")] {
        server
            .post(&format!("/api/v3/write_lp?db={feed}&precision={precision}&no_sync=true"), format!("v3 v=1 {time}"))
            .expect(204);
    }
    bed.await_count("v3", 3);
    assert!(bed.stored("v3").iter().all(|sample| sample.get_i64("ts").unwrap() == 1_700_000_000_000));
}

#[test]
fn one_bad_line_or_channel_refuses_every_measurement() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let write = |lines: &str| ingest.post(&format!("/api/v2/write?bucket={}", bed.feed), lines);
    ingest.put(&bed.path("a.b/config"), STRICT).expect(204);

    assert!(write("cpu v=1\ncpu v=").expect(400).header("x-influxdb-error").unwrap().contains("line 2"));
    write("cpu v=0\na.b v=1\na.b v=0").expect(422).containing("sample 3: data.v: low");
    write(&format!("cpu v=1\n{} v=1", "x".repeat(300))).expect(400).containing("INVALID_NAME");
    write("cpu v=1\ndisk,path=D:\\\\,host=a used=1i").expect(400).containing("line 2");
    ingest.post(&format!("/api/v3/write_lp?db={}&accept_partial=false", bed.feed), "cpu v=1\ncpu v=").expect(400);
    ingest.post(&bed.path("cpu/data?format=lp"), "cpu v=1\nmem v=1").expect(422).containing("/api/v2/write");
    ingest.post("/api/v2/write", "cpu v=1").expect(400).containing("bucket");
    ingest.post(&format!("/write?db={}&bucket=other", bed.feed), "cpu v=1").expect(400);
    assert_eq!((published(&bed, "cpu"), published(&bed, "a.b")), (0, 0));
}

#[test]
fn a_partial_write_stores_the_good_lines_and_names_the_others() {
    let bed = Bed::new();
    let server = bed.start("server", &["services.channel_service.allow_unconfigured_channels=false"]);
    for (channel, config) in [("m", "{}"), ("strict", STRICT), ("late", STRICT_IN_THE_WRITER)] {
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
    }
    let path = format!("/write?db={}&accept_partial=true&wait=true&precision=ms", bed.feed);
    let long_name = format!("{} v=1 7", "x".repeat(300));
    let lines = [
        "# a comment counts as a line",
        "unknown v=1 1",
        "m v=oops 2",
        "m v=3 3",
        "strict v=0 4",
        "strict v=5 5",
        "unknown v=1 6",
        &long_name,
        "late v=8 8",
        "late v=-9 9",
    ];
    let body = server.post(&path, lines.join("\n")).expect(400).json();
    let expected = [
        "partial write: refused 6 of 9 lines, and accepted the rest",
        "line 2 and 1 more: channel ",
        "line 3, column 3: expected a number",
        "line 5: data.v: low",
        "line 8: channel",
        "line 10: is the dead letter",
    ];
    let errors = body["errors"].as_array().unwrap();
    assert_eq!(errors.len(), expected.len(), "{errors:?}");
    for (error, start) in errors.iter().zip(expected) {
        assert!(error.as_str().unwrap().starts_with(start), "{error} does not start with {start}");
        assert!(body["error"].as_str().unwrap().contains(start) && body["message"] == body["error"]);
    }
    assert_eq!(body["code"], "invalid");
    assert_eq!(["m", "strict", "late"].map(|channel| values(&server, &bed, channel)), [[3.0], [5.0], [8.0]]);
    assert_eq!(server.get(&bed.path("strict/dead-letters")).array().len(), 0);
}

#[test]
fn a_keyed_partial_write_is_stored_once_also_where_its_channel_changes_between_copies() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("m/config"), STRICT).expect(204);
    let send = || {
        let request = server.request("POST", &format!("/api/v3/write_lp?db={}&wait=true", bed.feed));
        request.header("idempotency-key", "k").body("m v=1 1\nm v=oops 2\nm v=0 3\nm v=4 4").call().expect(400)
    };
    send().containing("refused 2 of 4").containing("line 3: data.v: low (kept as a dead letter)");
    server.put(&bed.path("m/config"), "{}").expect(204);
    send().containing("refused 2 of 4").containing("line 3: is the dead letter");
    assert_eq!(values(&server, &bed, "m"), [1.0, 4.0]);
    server.post(&bed.path("m/dead-letters/replay?wait=true"), "").expect(200);
    assert_eq!(values(&server, &bed, "m"), [1.0, 0.0, 4.0]);
}

#[test]
fn odd_fields_and_values_are_read_back_as_they_were_written() {
    let bed = Bed::new();
    let server = bed.server();
    let line = "m,$zone=a $net=1.5,$ref=2i,$date=3i,a.b=4i,n=18446744073709551000u 1000000";
    let fields = json!({"$net": 1.5, "$ref": 2, "$date": 3, "a.b": 4, "n": {"$numberDecimal": "18446744073709551000"}});
    let expected = json!([{"ts": 1, "source": "$zone=a", "tags": {"$zone": "a"}, "data": fields}]);
    server.post(&format!("/write?db={}&wait=true", bed.feed), line).expect(204);
    assert_eq!(stored(&bed, &server, "m"), expected);

    // Each way out and in again keeps them.
    let answer = server.get(&bed.path("m/data")).text;
    server.post(&bed.path("json/data"), &answer).expect(422);
    server.post(&bed.path("json/data?dollar_keys=allow"), &answer).expect(200);
    let export = server.get(&bed.path("m/data?format=csv")).expect(200).text;
    server.post(&bed.path("csv/data?format=csv&dollar_keys=allow"), export).expect(200);
    let file = bed.file("points.lp", line);
    let import = Launch::new(&["import", &format!("{}/file", bed.feed), "--url", &server.url]).arg(file).output();
    assert!(import.status.success(), "{}", import.stderr);
    for channel in ["json", "csv", "file"] {
        assert_eq!(stored(&bed, &server, channel), expected, "{channel}");
    }
}

#[test]
fn any_measurement_is_a_channel_of_its_own() {
    let bed = Bed::new();
    let server = bed.server();
    let names = ["system.cpu.time", "$/kWh", "net.io", "net_io"];
    let line = |(name, v)| format!("{name} v={v}i,$net=1i,n=18446744073709551000u 1000000\n");
    server
        .post(&format!("/write?db={}&wait=true", bed.feed), names.iter().zip(0..).map(line).collect::<String>())
        .expect(204);
    let listing = server.get(&format!("/feed/{}", bed.feed)).expect(200).text;
    for (name, v) in names.iter().zip(0..) {
        let data = json!({"v": v, "$net": 1, "n": {"$numberDecimal": "18446744073709551000"}});
        assert_eq!(stored(&bed, &server, &encode(name)), json!([{"ts": 1, "data": data}]), "{name}");
        assert!(listing.contains(&format!("\"{name}\"")), "{name} is not in {listing}");
    }
}
