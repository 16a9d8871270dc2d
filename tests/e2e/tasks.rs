//! The built-in tasks, on channels that get no further samples.

use bson::{Document, doc};

use crate::harness::*;

const YEAR_2100_MS: i64 = 4_102_444_800_000;

fn configure(server: &Http, bed: &Bed, kind: &str, config: Value) {
    let task = json!({"type": kind, "period": 300, "config": config});
    server.put(&bed.path("c/config"), json!({"collection_period": 1000, "tasks": [task]})).expect(204);
}

fn fill(server: &Http, bed: &Bed, times: &[i64]) {
    server.put(&bed.path("c/config"), "{collection_period: 1000}").expect(204);
    let samples: Value = times.iter().map(|ts| json!({"ts": ts, "data": {"v": 1}})).collect();
    server.post(&bed.path("c/data"), samples).expect(200);
}

fn await_result(server: &Http, bed: &Bed, message: &str) -> Value {
    eventually(&format!("a task to say `{message}`"), || {
        let state = server.get(&bed.path("c")).json();
        state["tasks"][0]["last"]["message"].as_str()?.contains(message).then_some(state)
    })
}

#[test]
fn limit_slices_follows_its_configuration_and_passes_over_the_future() {
    let bed = Bed::new();
    let server = bed.server();
    fill(&server, &bed, &[0, 1000, 2000, 3000, 4000, YEAR_2100_MS]);
    server.post(&bed.path("c_raw_1/data"), "{ts: 1}").expect(200);
    for (limit, left) in [
        (json!({"by_count": 4}), &[1, 2, 3, 4][..]),
        (json!({"by_time": {"seconds": 2}}), &[2, 3, 4]),
        (json!({"by_age": {"days": 1}}), &[]),
    ] {
        configure(&server, &bed, "limit_slices", limit);
        await_result(&server, &bed, &format!("dropped 0 of {} slices", left.len() + 1));
        let left: Vec<_> =
            left.iter().chain([&(YEAR_2100_MS / 1000)]).map(|number| format!("c_raw_{number}")).collect();
        assert_eq!(bed.slices("c"), left);
    }
    assert_eq!(bed.count("c_raw_1"), 1);
    server.post(&bed.path("c/data"), "{}").expect(200);
}

#[test]
fn ensure_indexes_skips_the_newest_and_a_failure_shows_until_it_is_mended() {
    let bed = Bed::new();
    let server = bed.server();
    fill(&server, &bed, &[0, 1, 1000, 2000, 2001]);
    let slice = |number: i32| bed.feed_db().collection::<Document>(&format!("c_raw_{number}"));
    let indexes = |number| block_on(slice(number).list_index_names()).unwrap()[1..].join(" ");
    let unique = json!({"keys": {"data.v": -1}, "options": {"unique": true}, "skips": 1});
    let named = json!({"keys": {"source": 1, "ts": 1}, "options": {"name": "by_source"}});
    configure(&server, &bed, "ensure_indexes", json!({"indexes": [unique, named]}));

    let state = await_result(&server, &bed, "cannot create the index data.v_-1 on c_raw_0: ");
    assert_eq!(state["tasks"][0]["last"]["ok"], false);
    assert!(state["problems"].to_string().contains("ensure_indexes"), "{state}");
    let has = |number, name: &str| indexes(number).contains(name);
    assert_eq!([0, 1, 2].map(|number| has(number, "by_source")), [true; 3]);
    assert_eq!([1, 2].map(|number| has(number, "data.v_-1")), [true, false]);

    block_on(slice(0).delete_one(doc! {"ts": 1})).unwrap();
    assert_eq!(await_result(&server, &bed, "checked 3 slices")["problems"], json!([]));
    assert!(has(0, "data.v_-1"));
}
