//! What a packed channel does beside storing and reading as a raw one would.

use bson::{Document, doc};

use super::{ids_with, pack, packed_config};
use crate::harness::*;
use crate::replays::await_drained;

fn packed_server(bed: &Bed) -> Hvdf {
    let server = bed.server();
    server.put(&bed.path("c/config"), packed_config()).expect(204);
    server
}

#[test]
fn an_idle_channel_is_packed_by_itself_whatever_the_size_of_its_samples() {
    let bed = Bed::new();
    let server = packed_server(&bed);
    let large =
        |ts: i64| json!({"ts": ts, "source": format!("{ts}{}", "s".repeat(1 << 20)), "data": "d".repeat(2 << 20)});
    server.post(&bed.path("c/data"), json!([large(1), large(2), large(3), {"ts": 4}])).expect(200);
    let read = || server.get(&bed.path("c/data?order=asc")).expect(200).text;
    let before = read();
    assert!(before.len() > 9 << 20);
    eventually("the packer", || ids_with(&bed, "c", "fresh:").is_empty().then_some(()));
    assert!(read() == before);
    assert_eq!(server.get(&bed.path("c/latest")).expect(200).array().len(), 4);
}

#[test]
fn two_sources_that_share_an_id_are_both_kept_and_paged_through() {
    let bed = Bed::new();
    let server = packed_server(&bed);
    let id: bson::oid::ObjectId = "000000000005000000000001".parse().unwrap();
    let sample = |source| doc! {"_id": id, "ts": 5i64, "source": source, "data": source}.to_vec().unwrap();
    let value = [sample("a"), sample("b"), sample("a")].concat();
    bed.producer()
        .send_record(&bed.topic("c"), Record { headers: &[("hvdf-format", "samples/1")], ..Record::of(&value) });
    await_drained(&bed, "c");
    for _ in ["fresh", "packed"] {
        let first = server.get(&bed.path("c/data?limit=1")).expect(200);
        let link = first.header("link").unwrap();
        let second = server.get(&link[1..link.find('>').unwrap()]).expect(200);
        assert_eq!(second.header("link"), None);
        assert_ne!(first.json()[0]["source"], second.json()[0]["source"]);
        let judged = server.get(&bed.path(&format!("c/data?query={}", encode(json!({"data": {"$regex": "b"}})))));
        assert_eq!(judged.expect(200).array().len(), 1);
        pack(&server, &bed, "c");
    }
}

#[test]
fn what_packed_storage_cannot_do_is_refused_by_name() {
    let bed = Bed::new();
    let server = packed_server(&bed);
    let mut indexed = packed_config();
    indexed["tasks"] =
        json!([{"type": "ensure_indexes", "period": 1000, "config": {"indexes": [{"keys": {"source": 1}}]}}]);
    server.put(&bed.path("c/config"), indexed).expect(422).containing("tasks[0]").containing("index");
    server.put(&bed.path("c/config"), "{storage: {type: 'packed', config: {clustered: true}}}").expect(422);
    server.post(&bed.path("c/data"), json!({"ts": 1, "data": {"list": [1, 2]}})).expect(200);
    server.put(&bed.path("c/config"), "{}").expect(409).containing("packed");
    let reads = [
        ("proj", json!({"data.list": {"$slice": 1}}), "$slice"),
        ("proj", json!({"list": {"$elemMatch": {"$gt": 1}}}), "$elemMatch"),
        ("proj", json!({"data.list.$": 1}), "positional"),
        ("query", json!({"$or": [{"$text": {"$search": "a"}}]}), "$text"),
        ("query", json!({"data.list": {"$near": [1, 2]}}), "$near"),
    ];
    for (parameter, value, name) in reads {
        server.get(&bed.path(&format!("c/data?{parameter}={}", encode(value)))).expect(400).containing(name);
    }
}

#[test]
fn a_damaged_or_missing_block_is_an_error_that_names_it() {
    let bed = Bed::new();
    let server = packed_server(&bed);
    server.post(&bed.path("c/data"), json!({"ts": 1, "source": "a"})).expect(200);
    pack(&server, &bed, "c");
    let id = ids_with(&bed, "c", "run:").remove(0);
    let slice = bed.feed_db().collection::<Document>("c_raw_");
    block_on(slice.update_one(doc! {"_id": &id}, doc! {"$set": {"sources": ["b"]}})).unwrap();
    server.get(&bed.path("c/data")).expect(503).containing(&id).containing("damaged");
    block_on(slice.delete_one(doc! {"_id": &id})).unwrap();
    server.get(&bed.path("c/aggregate?every=1h&fields=data.v")).expect(503).containing(&id).containing("missing");
}

#[test]
fn a_sample_that_is_stored_is_no_dead_letter_under_a_later_interceptor() {
    let bed = Bed::new();
    let server = packed_server(&bed);
    server.post(&bed.path("c/data"), json!({"ts": 1, "source": "a", "data": {"v": 500}})).expect(200);
    pack(&server, &bed, "c");
    server.post(&bed.path("c/data"), json!({"ts": 2, "data": {"v": 500}})).expect(200);
    let mut strict = packed_config();
    strict["interceptors"] = json!([{"type": "validate", "config": {"schema": {"required": ["never"]}}}]);
    server.put(&bed.path("c/config"), strict).expect(204);
    assert!(server.stop().success());
    bed.producer().send(&bed.topic("c"), json!({"ts": 3}));
    bed.reset_offsets("default", &bed.topic("c"));

    let server = bed.server();
    await_drained(&bed, "c");
    let state = server.get(&bed.path("c")).expect(200).json();
    assert_eq!([&state["count"], &state["dead_letters"]], [2, 1]);
}
