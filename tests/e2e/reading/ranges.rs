//! Windows, sources, filters and projections, with each kind of id.

use super::*;

#[test]
fn a_window_crosses_slices_and_1970_in_time_order() {
    let bed = Bed::new();
    let server = bed.server();
    let samples: Vec<_> =
        (-25..25).map(|n: i64| json!({"ts": n * 10, "source": n.rem_euclid(3), "data": {"v": n}})).collect();
    let channels = [
        ("whole", "storage: {type: 'raw', config: {clustered: false}}"),
        ("sliced", "collection_period: 70, storage: {type: 'raw', config: {clustered: true}}"),
        ("keyed", &format!("collection_period: 70, {DOCUMENT_IDS}")),
    ];
    load(&bed, &server, &channels, &samples);
    for (channel, _) in channels {
        let read = |query| times(&server.get(&url(&bed, &format!("{channel}/data"), query)).expect(200).array());
        assert_eq!(read("order=asc"), times(&samples), "{channel}");
        assert_eq!(read("limit=3"), [240, 230, 220], "{channel}");
        assert_eq!(read("from=-20&to=20"), [10, 0, -10, -20], "{channel}");
        assert_eq!(read("to=1970-01-01T00:00:00Z&limit=2"), [-10, -20], "{channel}");
        let range: &[i64] = if channel == "keyed" { &[80, 70, 60] } else { &[80, 70] };
        assert_eq!(read("ts=80&range=20"), range, "{channel}");
        assert_eq!(read("source=1&from=-60&to=60"), [40, 10, -20, -50], "{channel}");
        assert_eq!(read("source=[0, 2.0]&from=-20&to=30&order=asc"), [-10, 0, 20], "{channel}");
        assert_eq!(read("from=0&to=30&query={$or: [{ts: {$lt: 15}}, {data.v: {$gte: 20}}]}"), [10, 0], "{channel}");
        for nothing in ["source='1'", "range=1h", "from=5&to=5", "limit=0", "from=0&query={ts: {$lt: 0}}"] {
            assert!(read(nothing).is_empty(), "{channel}: {nothing}");
        }
        let projected = server.get(&url(&bed, &format!("{channel}/data"), "proj={_id: 0, data.v: 1}&limit=1"));
        assert_eq!(projected.json(), json!([{"data": {"v": 24}}]));
        assert!(
            !server.get(&url(&bed, &format!("{channel}/data"), "proj={_hvdf: 1}")).expect(200).text.contains("hvdf")
        );
    }
}

#[test]
fn a_bad_read_is_told_what_is_wrong() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    insert(&bed, "c_raw_", [stored_sample(1, 0, doc! {"data": {"v": 0}})]);
    assert_eq!(query.get(&bed.path("unused/data")).expect(200).text, "[]");
    for (parameters, message) in [
        ("limt=5", "did you mean limit?"),
        ("ts=5&from=1", "ts: cannot stand beside from"),
        ("from=yesterday", "from: "),
        ("order=up", "is not one of: asc, desc"),
        ("source={oops", "source: line 1"),
        ("query={$and: [{$nor: [{$where: 'true'}]}]}", "$where runs code"),
        ("proj={x: {$function: {body: 'f', args: [], lang: 'js'}}}", "$function runs code"),
        ("proj={x: '$$ROOT'}", "proj: x: "),
        ("query={data: {$nope: 1}}", "unknown operator: $nope"),
        ("query={$expr: {$divide: [1, '$data.v']}}", "MongoDB refuses"),
        ("cursor=AAAA", "cursor: "),
    ] {
        query.get(&url(&bed, "c/data", parameters)).expect(400).containing(message);
    }
    query.get("/feed/admin/c/data").expect(400);
    query.get(&format!("/feed/{}/channels/data", bed.metadata)).expect(400);
}

#[test]
fn a_slow_read_meets_its_time_limit() {
    let bed = Bed::new();
    let query = bed.start("query", &["query.timeout=200ms"]);
    insert(&bed, "c_raw_", (0..20_000).map(|ts| stored_sample(ts, 0, doc! {"data": 20_000})));
    let slow = "query={$expr: {$lt: [{$sum: {$range: [0, '$data']}}, 0]}}";
    for (route, more) in [("c/data", ""), ("c/latest", ""), ("c/aggregate", "&every=1d&fields=data")] {
        query.get(&url(&bed, route, &format!("{slow}{more}"))).expect(504).containing("QUERY_TIMEOUT");
    }
}

#[test]
fn rollups_read_like_samples() {
    let bed = Bed::new();
    let server = bed.server();
    let config = "collection_period: 250, storage: {type: 'rollup', config: {document_period: 100, rollup_ops: [
        {type: 'max', config: {'data.v': true}}]}}";
    let samples = [(5, "a"), (150, "a"), (160, "b"), (320, "a")];
    load(
        &bed,
        &server,
        &[("r", config)],
        &samples.map(|(ts, source)| json!({"ts": ts, "source": source, "data": {"v": ts}})),
    );
    let read = |query| server.get(&url(&bed, "r/data", query)).expect(200);
    let newest = r#"[{"_id":{"source":"a","ts":300},"ts":300,"source":"a","data":{"v":{"max":320}}}]"#;
    assert_eq!(read("limit=1").text, newest);
    assert_eq!(times(&read("source=a&ts=300&range=200").array()), [300, 100]);
    assert_eq!(times(&read("query={source: 'a', ts: {$lt: 300}, data.v.max: {$gt: 5}}").array()), [100]);
    assert_eq!(read("source=b&proj={_id: 0, ts: 1, who: '$source'}").json(), json!([{"ts": 100, "who": "b"}]));

    server.delete(&bed.path(&format!("r/data/{}?wait=true", encode(json!({"source": "a", "ts": 300}))))).expect(204);
    assert_eq!(times(&read("").array()), [100, 100, 0]);
    assert_eq!(times(&server.get(&bed.path("r/latest")).array()), [100, 100]);
}

#[test]
fn the_originals_oddities_read_in_time_order() {
    let bed = Bed::new();
    let query = bed.start("query", &["kafka.brokers=127.0.0.1:1"]);
    let ids = doc! {"type": "source_time_document"};
    configure_as_original(&bed, doc! {"_id": "raw", "storage": {"type": "raw", "config": {"id_factory": ids}}});
    let sample =
        |ts: i64, id: Option<&str>, root: &str| doc! {"_id": {"source": id, "ts": ts}, "ts": ts, "source": root};
    insert(
        &bed,
        "raw_raw_",
        [sample(1, None, "b"), sample(2, Some("a"), "a"), sample(3, None, "a"), sample(4, Some("b"), "b")],
    );
    let read = |rest, parameters| query.get(&url(&bed, rest, parameters)).expect(200).array();
    assert_eq!(times(&read("raw/data", "")), [4, 3, 2, 1]);
    assert_eq!(times(&read("raw/data", "source=a")), [3, 2]);
    assert_eq!(times(&read("raw/latest", "to=4")), [3, 1]);

    let rollup = doc! {"document_period": 10, "rollup_ops": [{"type": "max", "config": {"data.v": true}}]};
    configure_as_original(&bed, doc! {"_id": "sums", "storage": {"type": "rollup", "config": rollup}});
    let nameless = doc! {"_id": {"ts": 10_i64}, "data": {"v": {"max": 7}}};
    insert(&bed, "sums_raw_", [nameless, doc! {"_id": {"source": "a", "ts": 20_i64}}]);
    let without_data = json!({"_id": {"source": "a", "ts": 20}, "ts": 20, "source": "a"});
    assert_eq!(read("sums/data", ""), [without_data, json!({"_id": {"ts": 10}, "ts": 10, "data": {"v": {"max": 7}}})]);
    assert_eq!(times(&read("sums/data", "source=null")), [10]);
    let maxima = read("sums/aggregate", "every=10&fields=data.v&ops=max");
    assert_eq!(maxima, [json!({"ts": 10, "data": {"v": {"max": 7}}})]);
}

#[test]
fn the_newest_samples_need_no_scan() {
    let bed = Bed::new();
    let server = bed.server();
    let samples: Vec<_> =
        (0..3000).map(|ts| json!({"ts": ts, "source": if ts < 200 { "quiet" } else { "busy" }})).collect();
    load(&bed, &server, &[("plain", ""), ("keyed", DOCUMENT_IDS)], &samples);
    let suggested = || server.get(&bed.path("plain")).json()["suggested_tasks"].clone();
    server.put(&bed.path("plain/config"), json!({"tasks": suggested()})).expect(204);
    eventually_eq("the suggested index", json!([]), suggested);
    eventually("the index to be built", || server.get(&bed.path("plain")).json()["tasks"][0]["last"]["ok"].as_bool());
    assert_eq!(server.get(&bed.path("keyed")).json()["suggested_tasks"], json!([]));

    for (route, parameters, count) in [
        ("plain/data", "", 100),
        ("plain/data", "source=quiet", 100),
        ("plain/latest", "", 2),
        ("keyed/data", "", 100),
        ("keyed/data", "source=quiet", 100),
        ("keyed/latest", "source=['quiet', 'busy']", 2),
    ] {
        let read = || assert_eq!(server.get(&url(&bed, route, parameters)).array().len(), count);
        let examined = documents_examined(&bed, read);
        assert!((1..110).contains(&examined), "{route}?{parameters} examined {examined} documents");
    }
}
