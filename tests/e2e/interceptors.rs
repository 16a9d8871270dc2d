//! The interceptors that look at samples, in order, on REST and direct samples alike.

use crate::harness::*;
use crate::rollups::{dead_letters, read};

#[test]
fn the_chain_runs_in_order_on_rest_and_direct_samples() {
    let bed = Bed::new();
    let (server, data) = (bed.server(), bed.path("c/data"));
    let schema = json!({"properties": {"data": {"required": ["unit"]}}});
    let rules = json!([{"expr": "data.f < 100", "message": "{data.f} is too hot"}]);
    let chain = json!([
        {"type": "filter", "config": {"expr": "source != 'test'"}},
        {"type": "transform", "config": {"set": {"data.f": "data.c * 1.8 + 32"}, "remove": ["debug"]}},
        {"type": "validate", "config": {"schema": schema, "rules": rules}},
        {"type": "com.mongodb.hvdf.examples.SampleValidation", "config": {"max_value": 10}},
    ]);
    server.put(&bed.path("c/config"), json!({"interceptors": chain})).expect(204);
    let good = |ts: i64| json!({"ts": ts, "field_x": 11, "debug": 1, "data": {"c": 20, "unit": "C"}});
    let (hot, filtered) = (json!({"ts": 3, "data": {"c": 100.0}}), json!({"source": "test"}));
    let zero = json!({"ts": 4, "field_x": 0, "data": {"c": 0, "unit": "C"}});

    let errors = server.post(&data, json!([good(9), hot, zero])).expect(422).json()["errors"].take();
    let violations = [r#"data: "unit" is a required property"#, "data.f: 212.0 is too hot", "field_x: must not be 0"];
    let places = ["sample 2", "sample 2", "sample 3"];
    assert_eq!(
        errors,
        places.iter().zip(violations).map(|(place, text)| format!("{place}: {text}")).collect::<Value>()
    );
    server.post(&data, json!([good(1), filtered])).expect(200);
    bed.producer().send(&bed.topic("c"), json!([hot, zero, filtered, good(2)]));

    bed.await_count("c", 2);
    for (ts, sample) in (1..).zip(read(&server, &bed, "c")) {
        let data = json!({"c": 20, "unit": "C", "f": 68.0});
        assert_eq!(sample, json!({"_id": sample["_id"], "ts": ts, "field_x": 10, "data": data}));
    }
    assert_eq!(dead_letters(&server, &bed, "c"), [(3, violations[..2].join("; ")), (4, violations[2].into())]);
    eventually_eq("the filtered", 2.0, || server.metric("hvdf_writer_samples_filtered_total", &[]));
}

#[test]
fn put_lists_every_fault_of_a_chain_with_its_place() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let remote = json!({"$ref": format!("http://{}/schema.json", listener.local_addr().unwrap())});
    let chain = json!([
        {"type": "filter", "config": {"expr": "data.v >"}},
        {"type": "transform", "config": {"set": {"ts": "1", "data.x": format!("{}1", "(".repeat(2000))}}},
        {"type": "validate", "config": {"schema": remote, "rules": [{"expr": "true", "message": "{nope()}"}]}},
        {"type": "batching", "config": {"thread_count": 0}},
        {"type": "max"},
        {"type": "retry", "config": {"retries": 1}},
    ]);
    let errors = ingest.put(&bed.path("c/config"), json!({"interceptors": chain})).expect(422).json()["errors"].take();
    let errors = errors.as_array().unwrap().iter().map(|error| error.as_str().unwrap());
    let places: Vec<_> = errors.map(|error| &error.split_once(": ").unwrap().0["interceptors".len()..]).collect();
    let expected = [
        "[0].config.expr",
        "[1].config.set.ts",
        "[1].config.set.data.x",
        "[2].config.schema",
        "[2].config.rules[0].message",
        "[3].config.thread_count",
        "[4].type",
        "[5].config.retries",
    ];
    assert_eq!(places, expected);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err(), "the schema's reference was fetched");
}
