//! Two samples that drew the same `time_only` id. Only records in ingest's own format can stage that.

use bson::doc;
use bson::oid::ObjectId;

use crate::harness::*;

#[test]
fn both_samples_are_stored_and_a_replay_finds_each_again() {
    let bed = Bed::new();
    let mut server = bed.server();
    server.put(&bed.path("c/config"), "{topic: {partitions: 1}}").expect(204);
    let sample = |unique: u32, source: &str| {
        let id = ObjectId::parse_str(format!("000000000064{unique:012x}")).unwrap();
        doc! {"_id": id, "ts": 100i64, "source": source}.to_vec().unwrap()
    };
    let value: Vec<_> = (0..40).flat_map(|unique| [sample(unique, "a"), sample(unique, "b")].concat()).collect();
    let record = Record { headers: &[("hvdf-format", "samples/1")], ..Record::of(&value) };
    bed.producer().send_record(&bed.topic("c"), record);
    let drained = || eventually_eq("the offset", [Some(1)], || bed.group_offsets("default", &bed.topic("c")));
    drained();
    let stored = bed.stored("c");
    let of = |source| stored.iter().filter(|sample| sample.get_str("source").unwrap() == source).count();
    assert_eq!([of("a"), of("b")], [40, 40]);

    assert!(server.stop().success());
    bed.reset_offsets("default", &bed.topic("c"));
    server.restart();
    server.await_log("obeys a reset");
    drained();
    assert_eq!(bed.stored("c"), stored);
    assert_eq!(server.get(&bed.path("c/dead-letters")).json(), json!([]));
}
