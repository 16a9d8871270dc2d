//! The storages of `tests/programs/own_storage.rs` answer every read as the built-in ones do.

use super::*;
use crate::rollups::rollup;

const ALL_OPS: &str = "ops=min,max,mean,sum,count,first,last";

/// Asserts that a read gives the same pages from two channels, and answers how many items they have.
#[track_caller]
fn same_from_both(server: &Hvdf, bed: &Bed, [expected, own]: [&str; 2], route: &str, query: &str) -> usize {
    let read = |channel| pages(server, &url(bed, &format!("{channel}/{route}"), query));
    let expected = read(expected);
    assert_eq!(json!(read(own)).to_string(), json!(expected).to_string(), "{own}/{route}?{query}");
    expected.concat().len()
}

/// Several shapes, equal times, times before 1970, and more shapes in one batch than get columns.
fn mixed_samples() -> Vec<Value> {
    let sample = |n: i64| {
        let data = match n.rem_euclid(5) {
            0 => json!({"v": n, "on": true}),
            1 => json!({"on": null, "v": n as f64 / 4.0}),
            2 => json!({"v": "n/a", "list": [1, {"a": n}]}),
            3 => json!([{"v": n}, 7]),
            _ => json!({"v": (1_i64 << 40) + n, "empty": {}}),
        };
        let mut sample = json!({"ts": n.div_euclid(3), "data": data});
        if n % 4 != 0 {
            sample["source"] = [json!("a"), json!(2), json!({"rack": 1})][n.rem_euclid(3) as usize].clone();
        }
        sample
    };
    let unique_key = |n: i64| json!({"ts": 25, "source": "a", "data": {"v": n, format!("k{n}"): 1}});
    (-90..90).map(sample).chain((0..300).map(unique_key)).collect()
}

#[test]
fn a_storage_with_many_samples_a_document_reads_as_raw_does() {
    let bed = Bed::new();
    let server = bed.command("server").example("own_storage").start();
    // The listener gives both channels the same samples under the same ids.
    server.put(&bed.path("blocks/config"), "{collection_period: 20, storage: {type: 'blocks'}}").expect(204);
    let raw = "{collection_period: 20, listeners: [{type: 'channel', config: {channel: 'blocks'}}]}";
    server.put(&bed.path("raw/config"), raw).expect(204);
    let samples = mixed_samples();
    let mut ids = Vec::new();
    for request in [&samples[100..], &samples[..50], &samples[50..100]] {
        ids = server.post(&bed.path("raw/data?wait=true"), json!(request)).expect(200).array();
    }
    for channel in ["raw", "blocks"] {
        server.delete(&bed.path(&format!("{channel}/data/{}?wait=true", encode(&ids[0])))).expect(204);
    }

    let same = |route, query: &str| same_from_both(&server, &bed, ["raw", "blocks"], route, query);
    assert_eq!(same("data", "limit=70"), 479);
    assert_eq!(same("data", "order=asc&from=-22&to=3&limit=7"), 74);
    for (route, query) in [
        ("data", "source=[null, 2.0]&proj={_id: 0, data.v: 1}&limit=25"),
        ("data", "ts=21&range=4&query={data.v: {$gt: 15}}"),
        ("latest", ""),
        ("sources", "limit=3"),
        ("fields", "limit=200"),
        ("latest", "to=-21&proj={_id: 0, data: 1}"),
        ("latest", "source=[2, {rack: 1}]&query={data.on: true}"),
        ("aggregate", &format!("every=7&fields=data.v,data.on&{ALL_OPS}")),
        ("aggregate", &format!("every=50&by=source&from=-25&query={{data.on: null}}&fields=data.v&{ALL_OPS}")),
    ] {
        assert!(same(route, query) > 1, "{route}?{query}");
    }
    let csv = |channel| server.get(&url(&bed, &format!("{channel}/data"), "format=csv&to=25")).expect(200).text;
    assert_eq!(csv("blocks"), csv("raw"));
    server.get(&url(&bed, "blocks/data", "query={data: {$nope: 1}}")).expect(400).containing("unknown operator");

    // Three slices with a block each, and the delete.
    bed.await_count("blocks", 4);
    let state = eventually("the upkeep's result", || {
        Some(server.get(&bed.path("blocks")).json()).filter(|state| state["tasks"][0]["last"]["ok"] == true)
    });
    assert_eq!(state["tasks"][0]["name"], "storage_upkeep");
    assert_eq!(json!([state["count"], state["first"], state["last"]]), json!([479, -30, 29]));

    // The end of a page that is too large to hold is found by counting samples.
    let large: Vec<_> = (90..170).map(|ts| json!({"ts": ts, "data": "x".repeat(50_000)})).collect();
    server.post(&bed.path("raw/data?wait=true"), json!(large)).expect(200);
    assert_eq!(same("data", "from=90&limit=75"), 80);
}

#[test]
fn a_storage_without_a_reader_is_read_by_its_ids_and_rollups() {
    let bed = Bed::new();
    let server = bed.command("server").example("own_storage").start();
    let keyed = json!({"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}});
    let samples: Vec<_> = (0..40).map(|ts| json!({"ts": ts, "source": ts % 2, "data": {"v": ts}})).collect();
    for (channel, storage, documents) in [("keyed", keyed, 39), ("rollup", rollup(10, &["count", "total"]), 7)] {
        let wrapped = format!("wrapped_{channel}");
        let own = format!("storage: {}", json!({"type": "wrapped", "config": {"inner": storage}}));
        load(&bed, &server, &[(channel, &format!("storage: {storage}")), (&wrapped, &own)], &samples);
        for channel in [channel, &wrapped] {
            server.delete(&bed.path(&format!("{channel}/data/{}", encode("{source: 0, ts: 10}")))).expect(204);
        }
        let same = |route, query| same_from_both(&server, &bed, [channel, &wrapped], route, query);
        assert_eq!(same("data", "limit=6&query={ts: {$gte: 0}}"), documents);
        assert_eq!(same("latest", ""), 2);
        assert_eq!(same("aggregate", "every=20&fields=data.v&ops=mean&by=source"), 4);
    }
    assert_eq!(server.get(&bed.path("wrapped_rollup")).json()["rollup_period_ms"], 10);
}
