//! Exports to clients that take their time. `base/runtime/tests/http.rs` has the steady slow reader.

use std::io::Read;

use futures_util::StreamExt;

use super::*;

const SAMPLES: i64 = 5000;

/// An export of 20 MB, which is more than all buffers on its way hold.
fn open_export(bed: &Bed, query: &Hvdf) -> reqwest::blocking::Response {
    let sample = |ts| stored_sample(ts, 0, doc! {"source": "a", "data": "x".repeat(4000)});
    insert(bed, "c_raw_", (0..SAMPLES).map(sample));
    query.request("GET", &bed.path("c/data?format=ndjson&order=asc&source=a")).send().unwrap()
}

#[test]
fn a_reader_that_stalls_is_cut_off_and_logged() {
    let bed = Bed::new();
    let query = bed.start("query", &["limits.client_timeout=200ms"]);
    let mut export = open_export(&bed, &query);
    query.await_log("an answer was cut off");
    assert!(query.log().contains(&bed.path("c/data")));
    assert!(export.read_to_end(&mut Vec::new()).is_err(), "the answer passed for a complete one");
    eventually_eq("the metric", 1.0, || query.metric("hvdf_http_slow_readers_total", &[]));
}

#[test]
fn an_export_goes_on_when_mongodb_has_closed_its_idle_cursor() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    let mut export = open_export(&bed, &query);
    let idle = doc! {"type": "idleCursor", "ns": format!("{}.c_raw_", bed.feed)};
    let pipeline = [doc! {"$currentOp": {"idleCursors": true}}, doc! {"$match": idle}];
    let mut text = Vec::new();
    eventually("an idle cursor to close", || {
        export.by_ref().take(200_000).read_to_end(&mut text).unwrap();
        let admin = bed.mongo().database("admin");
        let found = block_on(async { admin.aggregate(pipeline.clone()).await.unwrap().next().await })?.unwrap();
        let id = found.get_document("cursor").unwrap().get_i64("cursorId").unwrap();
        let reply = block_on(bed.feed_db().run_command(doc! {"killCursors": "c_raw_", "cursors": [id]})).unwrap();
        reply.get_array("cursorsKilled").unwrap().first().map(drop)
    });
    export.read_to_end(&mut text).unwrap();
    let lines: Vec<Value> = serde_json::Deserializer::from_slice(&text).into_iter().map(Result::unwrap).collect();
    assert_eq!(times(&lines), Vec::from_iter(0..SAMPLES));
}
