//! Rollups: what the operations store, and that it stays exact where partitions meet and MongoDB refuses.

use bson::doc;

use crate::harness::*;

/// A rollup storage with these operations on `data.v`.
pub(crate) fn rollup(period_ms: i64, operations: &[&str]) -> Value {
    let operations: Vec<_> = operations.iter().map(|kind| json!({"type": kind, "config": {"data.v": true}})).collect();
    json!({"type": "rollup", "config": {"document_period": period_ms, "rollup_ops": operations}})
}

/// A channel's samples, oldest first.
pub(crate) fn read(server: &Http, bed: &Bed, channel: &str) -> Vec<Value> {
    server.get(&bed.path(&format!("{channel}/data?order=asc&limit=10000"))).expect(200).array()
}

/// The `ts` and the reason of each dead letter, by `ts`.
pub(crate) fn dead_letters(server: &Http, bed: &Bed, channel: &str) -> Vec<(i64, String)> {
    let letters = server.get(&bed.path(&format!("{channel}/dead-letters"))).expect(200).array();
    let brief = |letter: &Value| (letter["payload"]["ts"].as_i64().unwrap(), letter["reason"].as_str().unwrap().into());
    let mut letters: Vec<_> = letters.iter().map(brief).collect();
    letters.sort();
    letters
}

#[test]
fn late_samples_land_in_their_period_and_a_rollup_can_be_deleted() {
    let bed = Bed::new();
    let (server, data) = (bed.server(), bed.path("c/data"));
    let mut storage = rollup(1000, &["min", "max", "count", "total", "first", "last", "add_to_set"]);
    let histogram = json!({"type": "group_count", "config": {"data.v": [-1, 2.5]}});
    storage["config"]["rollup_ops"].as_array_mut().unwrap().push(histogram);
    server.put(&bed.path("c/config"), json!({"collection_period": 1500, "storage": storage})).expect(204);

    let ids = server.post(&data, "[{ts: 1600, source: 1, data: {v: 3}}, {ts: -1, data: {v: {a: 1}}}]").expect(200);
    assert_eq!(ids.json(), json!([{"source": 1, "ts": 1000}, {"source": null, "ts": -1000}]));
    server.post(&data, "[{ts: 1999, source: 1.0, data: {v: -2}}, {ts: 1000, source: 1, data: {v: 2.5}}]").expect(200);
    let bad_neighbour = "[{ts: 1001, source: 1, data: {v: 'x'}}, {ts: 1500, source: 1, data: {v: 3}}]";
    server.post(&data, bad_neighbour).expect(409);
    assert_eq!(dead_letters(&server, &bed, "c"), [(1001, r#"data.v: min needs a number, and this is "x""#.into())]);

    let summary = json!({
        "min": -2, "max": 3, "count": 4, "total": 6.5, "first": 2.5, "last": -2,
        "set": [3, -2, 2.5], "group_count": {"low": 1, "2_5": 3},
    });
    let rollups = read(&server, &bed, "c");
    assert_eq!(rollups[1], json!({"_id": {"source": 1, "ts": 1000}, "ts": 1000, "source": 1, "data": {"v": summary}}));
    assert_eq!(rollups[0]["data"]["v"]["a"]["total"], 1);
    assert_eq!(bed.slices("c"), ["c_raw_0"]);
    assert_eq!(server.get(&format!("{data}?query={}", encode("{data.v.group_count.2_5: 3}"))).array().len(), 1);

    for rollup in &rollups {
        server.delete(&format!("{data}/{}", encode(&rollup["_id"]))).expect(204);
    }
    assert_eq!(read(&server, &bed, "c"), [] as [Value; 0]);
    server.post(&data, "{ts: 1700, source: 1, data: {v: 7}}").expect(200);
    let revived = &read(&server, &bed, "c")[0]["data"]["v"];
    assert_eq!((&revived["count"], &revived["first"]), (&json!(1), &json!(7)));
}

#[test]
fn partitions_in_two_writers_that_share_rollups_count_each_sample_once() {
    let bed = Bed::new();
    let (server, _second, producer) = (bed.server(), bed.start("writer", &[]), bed.producer());
    let batching =
        json!({"type": "batching", "config": {"target_batch_size": 20, "max_batch_age": 1, "thread_count": 4}});
    let config = json!({"storage": rollup(1000, &["count", "total"]), "interceptors": [batching]});
    server.put(&bed.path("c/config"), config).expect(204);
    eventually_eq("both writers", 2, || {
        let writers = server.get(&bed.path("c")).json()["writers"].take();
        writers.as_array().unwrap().iter().filter(|writer| writer["partitions"] != json!([])).count()
    });
    for number in 0..2000 {
        let sample = json!({"ts": 0, "source": number % 5, "data": {"v": number}}).to_string();
        producer.enqueue(&bed.topic("c"), Record { partition: Some(number % 4), ..Record::of(&sample) });
    }
    producer.flush();
    let ends: Vec<_> = bed.end_offsets(&bed.topic("c")).into_iter().map(Some).collect();
    eventually_eq("the group's offsets", ends, || bed.group_offsets("default", &bed.topic("c")));
    let expected = (0..5).map(|source| json!({"count": 400, "total": (source..2000).step_by(5).sum::<i32>()}));
    let results = read(&server, &bed, "c").into_iter().map(|rollup| rollup["data"]["v"].clone());
    assert_eq!(results.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
}

#[test]
fn a_rollup_that_a_unique_index_refuses_makes_dead_letters_of_its_own_samples() {
    let bed = Bed::new();
    let (server, data) = (bed.server(), bed.path("c/data"));
    let index = json!({"keys": {"data.v.max": 1}, "options": {"unique": true}});
    let task = json!({"type": "ensure_indexes", "period": {"hours": 1}, "config": {"indexes": [index]}});
    server.put(&bed.path("c/config"), json!({"storage": rollup(10, &["max"]), "tasks": [task]})).expect(204);
    let samples = |pairs: &[(i64, i64)]| -> Value {
        pairs.iter().map(|(ts, value)| json!({"ts": ts, "source": "a", "data": {"v": value}})).collect()
    };
    server.post(&data, samples(&[(0, 5), (10, 1)])).expect(200);
    server.post(&data, samples(&[(11, 5), (20, 5), (21, 4), (30, 6)])).expect(409);
    let refused: Vec<_> = dead_letters(&server, &bed, "c").into_iter().map(|(ts, _)| ts).collect();
    assert_eq!(refused, [11, 20, 21]);
    let maxima: Vec<_> = read(&server, &bed, "c").iter().map(|rollup| rollup["data"]["v"]["max"].clone()).collect();
    assert_eq!(maxima, [5, 1, 6]);
}

#[test]
fn storage_options_shape_new_slices() {
    let bed = Bed::new();
    let server = bed.server();
    let mut compressed = rollup(10, &["max"]);
    compressed["config"]["compression"] = "zlib".into();
    for (channel, storage, clustered, compressor) in [
        ("a", json!({"type": "raw", "config": {"clustered": true, "compression": "zstd"}}), true, "zstd"),
        ("b", json!({"type": "raw", "config": {"clustered": false, "compression": "none"}}), false, "none"),
        ("c", compressed, false, "zlib"),
    ] {
        server.put(&bed.path(&format!("{channel}/config")), json!({"storage": storage})).expect(204);
        server.post(&bed.path(&format!("{channel}/data")), "{data: {v: 1}}").expect(200);
        let list = doc! {"listCollections": 1, "filter": {"name": format!("{channel}_raw_")}};
        let options = block_on(bed.feed_db().run_command(list)).unwrap().to_string();
        assert_eq!(options.contains("clusteredIndex"), clustered, "{options}");
        assert!(options.contains(&format!("block_compressor={compressor}")), "{options}");
    }
}

#[test]
fn a_delete_that_mongodb_refuses_becomes_a_dead_letter() {
    let bed = Bed::new();
    let server = bed.server();
    let index = json!({"keys": {"data.v.max": 1}, "options": {"unique": true}});
    let task = json!({"type": "ensure_indexes", "period": {"hours": 1}, "config": {"indexes": [index]}});
    server.put(&bed.path("rollup/config"), json!({"storage": rollup(10, &["max"]), "tasks": [task]})).expect(204);
    let samples = "[{ts: 0, source: 'a', data: {v: 1}}, {ts: 10, source: 'a', data: {v: 2}}]";
    // The index takes one emptied rollup, and no second.
    for id in server.post(&bed.path("rollup/data"), samples).expect(200).array() {
        server.delete(&bed.path(&format!("rollup/data/{}", encode(id))));
    }
    server.post(&bed.path("raw/data"), samples).expect(200);
    let of_undefined = doc! {"id": bson::Bson::Undefined, "request": bson::oid::ObjectId::new()}.to_vec().unwrap();
    let delete = Record { headers: &[("hvdf-format", "delete/1")], ..Record::of(&of_undefined) };
    bed.producer().send_record(&bed.topic("raw"), delete);

    for (channel, cause, left) in [("rollup", "duplicate key", 1), ("raw", "undefined", 2)] {
        let letters = eventually("the dead letter", || {
            Some(server.get(&bed.path(&format!("{channel}/dead-letters"))).array()).filter(|all| !all.is_empty())
        });
        let reason = letters[0]["reason"].as_str().unwrap();
        assert!(letters.len() == 1 && reason.contains("cannot be deleted") && reason.contains(cause), "{letters:?}");
        assert_eq!(read(&server, &bed, channel).len(), left);
    }
}

#[test]
fn sources_of_megabytes_are_stored_and_read_in_commands_that_fit() {
    let bed = Bed::new();
    let (server, producer) = (bed.server(), bed.producer());
    let sample = |n: usize| json!({"ts": 0, "source": n.to_string().repeat(3 << 20), "data": {"a": n, "b": n, "c": n}});
    let six = crate::formats::gzip(Value::from_iter((0..6).map(sample)).to_string().as_bytes());
    let operations = ["count", "first", "last"].map(|kind| json!({"type": kind, "config": {"data": true}}));
    let rollups = json!({"type": "rollup", "config": {"document_period": 10, "rollup_ops": operations}});
    server.put(&bed.path("c/config"), json!({"storage": rollups, "topic": {"partitions": 1}})).expect(204);
    // The second time, the stored rollups have to be read.
    for _ in 0..2 {
        producer.send_record(&bed.topic("c"), Record { headers: &[("content-encoding", "gzip")], ..Record::of(&six) });
    }
    server.post(&bed.path("c/data"), "{ts: 10, source: 'small', data: {a: 1}}").expect(200);
    assert_eq!(dead_letters(&server, &bed, "c"), []);

    let first_page = bed.path(&format!("c/data?to=10&order=asc&limit=2&proj={}", encode("{_id: 0, data.a: 1}")));
    let expected: Vec<_> = (0..6).map(|n| json!({"data": {"a": {"count": 2, "first": n, "last": n}}})).collect();
    assert_eq!(crate::reading::pages(&server, &first_page), expected.chunks(2).collect::<Vec<_>>());
    let summary = server.get(&bed.path("c/aggregate?to=10&every=10&fields=data.a,data.b,data.c&ops=count,first,last"));
    assert_eq!(summary.expect(200).json()[0]["data"]["c"], json!({"count": 12, "first": 0, "last": 5}));
}

#[test]
fn stored_rollups_that_are_too_large_to_read_at_once_all_get_their_samples() {
    let bed = Bed::new();
    let (server, data) = (bed.server(), bed.path("c/data"));
    let config = json!({"storage": rollup(10, &["count"]), "topic": {"partitions": 1}});
    server.put(&bed.path("c/config"), config).expect(204);
    let large = |source: i32| doc! {"_id": {"source": source, "ts": 0_i64}, "note": "x".repeat(3 << 20)};
    block_on(bed.feed_db().collection("c_raw_").insert_many((0..7).map(large))).unwrap();
    let samples: Value = (0..7).map(|source| json!({"ts": 1, "source": source, "data": {"v": 1}})).collect();
    server.post(&data, samples).expect(200);
    let results = server.get(&format!("{data}?proj={}", encode("{_id: 0, data: 1}"))).expect(200).array();
    assert_eq!(results, vec![json!({"data": {"v": {"count": 1}}}); 7]);
}
