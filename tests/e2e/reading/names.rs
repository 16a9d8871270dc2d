//! The lists of a channel's sources and fields.

use std::collections::BTreeSet;

use super::*;
use crate::packed::pack;

const INDEXED: &str = "collection_period: 1000, \
    tasks: [{type: 'ensure_indexes', period: 1000, config: {indexes: [{keys: {source: 1, _id: 1}}]}}]";
const PACKED: &str = "collection_period: 1000, storage: {type: 'packed'}";

#[test]
fn every_layout_lists_the_same_sources_and_fields() {
    let bed = Bed::new();
    let server = bed.server();
    let odd = json!({"a.b,c": [1, {"x": 1}], "empty": {}, "deep": {"on": true}, "v": null});
    let samples = [
        json!({"ts": -5, "source": "old", "data": {"gone": 1}}),
        json!({"ts": 10, "source": "web-1", "tags": {"host": "a"}, "data": {"v": 1}}),
        json!({"ts": 20, "source": "web-2", "data": {"v": 1.5}}),
        json!({"ts": 30, "source": 7, "data": {"v": 1_i64 << 40}}),
        json!({"ts": 40, "source": "7", "data": odd}),
        json!({"ts": 1010, "source": 7.0, "data": "text"}),
        json!({"ts": 1020, "source": {"rack": 1}}),
        json!({"ts": 1030}),
    ];
    let channels = [("raw", ""), ("indexed", INDEXED), ("keyed", DOCUMENT_IDS), ("packed", PACKED)];
    load(&bed, &server, &channels, &samples);
    let check = |channel: &str| {
        let list = |route: &str, query| json!(pages(&server, &url(&bed, &format!("{channel}/{route}"), query)));
        let all = json!([["7", 7, null, "old", "web-1", "web-2", {"rack": 1}]]);
        assert_eq!(list("sources", ""), all, "{channel}");
        assert_eq!(list("sources", "prefix=web&limit=1"), json!([["web-1"], ["web-2"]]), "{channel}");
        assert_eq!(list("sources", "prefix=7&limit=1"), json!([["7"], [7]]), "{channel}");
        assert_eq!(list("sources", "from=15&to=35"), json!([[7, "web-2"]]), "{channel}");
        assert_eq!(list("sources", "query={'tags.host': 'a'}"), json!([["web-1"]]), "{channel}");
        assert_eq!(list("sources", "source=['old', 'nobody']"), json!([["old"]]), "{channel}");
        assert_eq!(list("sources", "limit=0"), json!([[]]), "{channel}");

        let field = |path: &str, types: &[&str]| json!({"path": path, "types": types});
        let all = [
            field("data", &["string"]),
            field(r"data.a\.b\,c", &["array"]),
            field("data.deep.on", &["bool"]),
            field("data.gone", &["int"]),
            field("data.v", &["double", "int", "long", "null"]),
            field("tags.host", &["string"]),
        ];
        assert_eq!(list("fields", "limit=4"), json!([&all[..4], &all[4..]]), "{channel}");
        assert_eq!(list("fields", "prefix=tags."), json!([&all[5..]]), "{channel}");
        assert_eq!(list("fields", "from=15&to=35"), json!([[field("data.v", &["double", "long"])]]), "{channel}");
        assert_eq!(list("fields", "source=old"), json!([[&all[3]]]), "{channel}");
        let count = server.get(&url(&bed, &format!("{channel}/aggregate"), r"every=1d&ops=count&fields=data.a\.b\,c"));
        assert_eq!(count.expect(200).json()[0]["data"]["a.b,c"]["count"], 1, "{channel}");
    };
    eventually("the index", || {
        let state = server.get(&bed.path("indexed")).json();
        (state["suggested_tasks"] == json!([])).then_some(())
    });
    channels.iter().for_each(|(channel, _)| check(channel));
    pack(&server, &bed, "packed");
    check("packed");

    let oldest = server.get(&bed.path("packed/data?order=asc&limit=1")).json()[0]["_id"].clone();
    server.delete(&bed.path(&format!("packed/data/{}?wait=true", oldest.as_str().unwrap()))).expect(204);
    assert_eq!(server.get(&bed.path("packed/sources?prefix=old")).text, "[]");
    assert_eq!(server.get(&bed.path("packed/fields?prefix=data.gone")).text, "[]");
    for route in ["sources", "fields"] {
        assert_eq!(server.get(&bed.path(&format!("unused/{route}"))).expect(200).text, "[]");
        let refusal = server.get(&bed.path(&format!("raw/{route}?prefx=a&limit=-1&cursor=x&max_time=0"))).expect(400);
        assert_eq!(refusal.json()["errors"].as_array().unwrap().len(), 4, "{}", refusal.text);
    }
}

#[test]
fn thousands_of_sources_and_fields_come_page_by_page() {
    let bed = Bed::new();
    let server = bed.server();
    // With this many keys, packed storage keeps some samples whole.
    let sample = |n: usize| json!({"ts": n % 2000, "source": format!("s{}", n % 5000), "data": {format!("k{n}"): n}});
    let samples: Vec<_> = (0..6000).map(sample).collect();
    load(&bed, &server, &[("raw", ""), ("packed", PACKED)], &samples);
    pack(&server, &bed, "packed");
    let sources: BTreeSet<_> = (0..5000).map(|n| format!("s{n}")).collect();
    let paths: BTreeSet<_> = (0..6000).map(|n| format!("data.k{n}")).collect();
    for channel in ["raw", "packed"] {
        let list = |rest: &str| pages(&server, &bed.path(&format!("{channel}/{rest}"))).concat();
        assert_eq!(json!(list("sources?limit=1700")), json!(sources), "{channel}");
        let listed: Vec<_> = list("fields?limit=2500").iter().map(|field| field["path"].clone()).collect();
        assert_eq!(json!(listed), json!(paths), "{channel}");
        assert_eq!(server.get(&bed.path(&format!("{channel}/sources"))).array().len(), 100);
    }
}

#[test]
fn an_index_by_source_saves_reading_the_samples() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    let clustered = doc! {"create": "c_raw_", "clusteredIndex": {"key": {"_id": 1}, "unique": true}};
    let index = doc! {"createIndexes": "c_raw_", "indexes": [{"key": {"source": 1, "_id": 1}, "name": "by_source"}]};
    for command in [clustered, index] {
        block_on(bed.feed_db().run_command(command)).unwrap();
    }
    insert(&bed, "c_raw_", (0..1000).map(|ts| stored_sample(ts, 0, doc! {"source": ts % 3})));
    let examined = documents_examined(&bed, || assert_eq!(query.get(&bed.path("c/sources")).text, "[0,1,2]"));
    assert!(examined <= 3, "{examined}");
}

#[test]
fn a_rollups_fields_are_those_that_it_summarises() {
    let bed = Bed::new();
    let server = bed.server();
    let config = "storage: {type: 'rollup', config: {document_period: 10, rollup_ops: [\
        {type: 'max', config: {data: true}}, {type: 'count', config: {'data.max': true, 'tags.host': true}}, \
        {type: 'group_count', config: {'data.v': [5]}}]}}";
    let samples = [
        json!({"ts": 1, "source": "a", "tags": {"host": "x"}, "data": {"v": 1.5, "max": 2}}),
        json!({"ts": 11, "data": {"v": 7}}),
    ];
    load(&bed, &server, &[("c", config)], &samples);
    assert_eq!(server.get(&bed.path("c/sources")).json(), json!(["a", null]));
    assert_eq!(server.get(&bed.path("c/sources?from=10")).json(), json!([null]));
    let expected = json!([
        {"path": "data.max", "types": ["int"], "results": ["count", "max"]},
        {"path": "data.v", "types": ["double", "int"], "results": ["group_count", "max"]},
        {"path": "tags.host", "types": [], "results": ["count"]},
    ]);
    assert_eq!(server.get(&bed.path("c/fields")).json(), expected);
}

#[test]
fn a_search_that_runs_out_of_time_is_a_504_or_says_that_it_is_incomplete() {
    let bed = Bed::with_mongo_failpoints();
    let query = bed.start("query", &["query.timeout=2s"]);
    // The oldest samples come only with a second batch, which MongoDB holds back.
    let sample = |ts| doc! {"source": if ts == 0 { "old" } else { "new" }, "data": "x".repeat(20_000)};
    insert(&bed, "c_raw_", (0..200).map(|ts| stored_sample(ts, 0, sample(ts))));
    let complete = query.get(&bed.path("c/fields?max_time=1m")).expect(200);
    assert_eq!(complete.header("hvdf-incomplete"), None);

    let block = doc! {"failCommands": ["getMore"], "appName": "hvdf", "blockConnection": true, "blockTimeMS": 5000};
    bed.set_mongo_failpoint("failCommand", "alwaysOn", block);
    query.get(&bed.path("c/fields")).expect(504).containing("max_time");
    let partial = query.get(&bed.path("c/fields?max_time=1s")).expect(200);
    assert_eq!((partial.header("hvdf-incomplete"), partial.json()), (Some("true"), complete.json()));
}
