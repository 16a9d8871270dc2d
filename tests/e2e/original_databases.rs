//! Databases as the original HVDF left them, opened in place: read, deleted from and added to.

use bson::oid::ObjectId;
use bson::{Document, doc};

use crate::harness::*;
use crate::rollups::read;

fn leave(bed: &Bed, config: Document, slice: &str, documents: Vec<Document>) {
    let configs = bed.mongo().database("config").collection::<Document>(&format!("hvdf_channels_{}", bed.feed));
    block_on(configs.insert_one(config)).unwrap();
    block_on(bed.feed_db().collection::<Document>(slice).insert_many(documents)).unwrap();
}

fn times(server: &Http, bed: &Bed, channel: &str) -> Vec<i64> {
    read(server, bed, channel).iter().map(|sample| sample["ts"].as_i64().unwrap()).collect()
}

fn delete(server: &Http, bed: &Bed, channel: &str, id: impl std::fmt::Display) {
    server.delete(&bed.path(&format!("{channel}/data/{}", encode(id)))).expect(204);
}

#[test]
fn raw_slices_with_either_id() {
    let bed = Bed::new();
    let slicing = doc! {"type": "com.mongodb.hvdf.allocators.PeriodicAllocator", "config": {"period": {"Seconds": 1}}};
    let retry = doc! {"type": "retry", "config": {"max_retries": 3.0, "jitter": true}};
    let config = doc! {"_id": "plain", "time_slicing": slicing, "interceptors": [retry], "owner": "ops"};
    let sample = |id: &str, ts: i64| doc! {"_id": ObjectId::parse_str(id).unwrap(), "source": "a", "ts": ts};
    let samples = vec![sample("000000000064000000000001", 100), sample("fffffffffffe000000000001", -2)];
    leave(&bed, config, "plain_raw_0", samples);
    let storage = doc! {"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}};
    let sample = |ts: i64| doc! {"_id": {"source": null, "ts": ts}, "source": "a", "ts": ts};
    let config = doc! {"_id": "keyed", "storage": storage, "collection_period": 10};
    leave(&bed, config, "keyed_raw_", vec![sample(-2), sample(100)]);

    let server = bed.server();
    for (channel, id) in [("plain", "000000000064000000000001"), ("keyed", r#"{"source": null, "ts": 100}"#)] {
        assert_eq!(times(&server, &bed, channel), [-2, 100]);
        let added = "[{ts: 50, source: 'a'}, {ts: 1500, source: 'b'}]";
        server.post(&bed.path(&format!("{channel}/data")), added).expect(200);
        delete(&server, &bed, channel, id);
        assert_eq!(times(&server, &bed, channel), [-2, 50, 1500]);
        assert_eq!(server.get(&bed.path(&format!("{channel}/data?source=a"))).array().len(), 2, "{channel}");
    }
    assert_eq!([bed.slices("plain"), bed.slices("keyed")].concat(), ["plain_raw_0", "plain_raw_1", "keyed_raw_"]);
    let warnings = json!(["owner: unknown key", "interceptors[0].config.jitter: unknown key"]);
    assert_eq!(server.get(&bed.path("plain")).json()["warnings"], warnings);
}

#[test]
fn rollups_with_their_oddities() {
    let bed = Bed::new();
    let total = doc! {"type": "com.mongodb.hvdf.rollup.TotalRollup", "config": {"data.v": true}};
    let histogram = doc! {"type": "group_count", "config": {"data.v": [5, 10]}};
    let storage = doc! {"type": "rollup", "config": {"document_period": 100, "rollup_ops": [total, histogram]}};
    let data = doc! {"v": {"total": i32::MAX, "group_count": {"10": 1, "7": 2}, "min": 7}};
    let rollups = vec![
        doc! {"_id": {"source": "a", "ts": 0i64}, "data": &data},
        doc! {"_id": {"ts": 100i64}, "data": &data},
        doc! {"_id": {"source": "a", "ts": 200i64}},
        doc! {"_id": {"source": "a", "ts": 300i64}, "data": &data},
        doc! {"_id": {"ts": 400i64}, "data": &data},
    ];
    leave(&bed, doc! {"_id": "c", "storage": storage}, "c_raw_", rollups);

    let server = bed.server();
    assert_eq!(times(&server, &bed, "c"), [0, 100, 200, 300, 400]);
    let added = "[{ts: 1, source: 'a', data: {v: 10}}, {ts: 101, data: {v: 10}}, {ts: 201, source: 'a', data: {v: 1}}]";
    let ids = server.post(&bed.path("c/data"), added).expect(200).array();
    let rollups = read(&server, &bed, "c");
    let grown = json!({"total": i64::from(i32::MAX) + 10, "group_count": {"10": 2, "7": 2}, "min": 7});
    let results: Vec<_> = rollups.iter().map(|rollup| &rollup["data"]["v"]).collect();
    assert_eq!(results[..3], [&grown, &grown, &json!({"total": 1, "group_count": {"low": 1}})]);
    assert_eq!(bed.count("c"), 5);

    for id in [&ids[1], &rollups[3]["_id"], &rollups[4]["_id"]] {
        delete(&server, &bed, "c", id);
    }
    assert_eq!(times(&server, &bed, "c"), [0, 200]);
}
