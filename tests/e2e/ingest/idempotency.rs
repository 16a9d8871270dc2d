//! A request with an `Idempotency-Key` is stored once and answered alike, wherever and however often it is sent.

use super::*;

fn post_keyed(to: &Http, path: &str, key: &str, body: &Value) -> Reply {
    to.request("POST", &format!("{path}?wait=true")).header("idempotency-key", key).body(body.to_string()).call()
}

#[test]
fn two_processes_store_one_copy_of_raw_samples_and_of_rollups() {
    let bed = Bed::new();
    let (server, other) = (bed.server(), bed.start("ingest", &["kafka.partitions=7"]));
    server.put(&bed.path("rollup/config"), COUNTING).expect(204);
    other.put(&bed.path("rollup/config"), COUNTING).expect(204);
    // The samples without a source fill more than one record.
    let mut body = samples(0..100).as_array().unwrap().clone();
    body.extend((0..100).map(|ts| json!({"ts": ts, "data": {"v": 1}, "padding": "x".repeat(8000)})));
    let body = Value::from(body);

    for channel in ["raw", "rollup"] {
        let path = bed.path(&format!("{channel}/data"));
        let send = |to: &Http| post_keyed(to, &path, "first", &body).expect(200).array();
        let [ids, other_ids] = together(|| send(&server), || send(&other));
        assert_eq!((ids.len(), &ids), (200, &other_ids));
        assert_eq!(send(&other), ids);
        post_keyed(&other, &path, "second", &body).expect(200);
        post_keyed(&other, &path, "first", &samples(0..1)).expect(200);
    }
    assert_eq!(bed.count("raw"), 401);
    assert_eq!(counted(&server, &bed, "rollup"), 401);
}

#[test]
fn a_retry_is_told_of_the_first_copys_dead_letter() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), STRICT_IN_THE_WRITER).expect(204);
    let send =
        || post_keyed(&server, &bed.path("c/data"), "k", &samples([1, -1, 2])).expect(409).containing("sample 2");
    assert_eq!(send().text, send().text);
    assert_eq!(server.get(&bed.path("c/dead-letters")).array().len(), 1);
    assert_eq!(values(&server, &bed, "c"), [1, 2]);
}
