//! Producers that write to a channel's topic themselves.

use bson::doc;
use rdkafka::admin::AdminOptions;
use rdkafka::{Offset, TopicPartitionList};

use crate::harness::*;

fn to_first(value: &[u8]) -> Record<'_> {
    Record { partition: Some(0), ..Record::of(value) }
}

#[test]
fn a_topic_that_nobody_configured_is_found_and_stored_in_order() {
    let bed = Bed::new();
    let (server, producer, topic) = (bed.server(), bed.producer(), bed.topic("cpu"));
    for value in [r#"{"ts":5,"n":0}"#, r#"[{"ts":5,"n":1},{ts:5,n:2}]"#, "{\"ts\":5,\"n\":3}\n{\"ts\":5,\"n\":4}\n"] {
        producer.send_record(&topic, Record { key: Some(b"k"), ..Record::of(value) });
    }
    producer.send_record(&topic, Record { timestamp_ms: Some(1_700_000_000_000), ..Record::of(r#"{"n":5}"#) });
    bed.await_count("cpu", 6);

    let samples = server.get(&bed.path("cpu/data?order=asc")).expect(200).array();
    assert_eq!(samples.iter().map(|sample| sample["n"].clone()).collect::<Vec<_>>(), [0, 1, 2, 3, 4, 5]);
    assert_eq!(samples[5]["ts"], 1_700_000_000_000i64);
    let ends: Vec<_> = bed.end_offsets(&topic).into_iter().map(Some).collect();
    eventually_eq("the group's offsets", ends, || bed.group_offsets("default", &topic));
}

#[test]
fn unusable_records_become_dead_letters_and_the_partition_goes_on() {
    let bed = Bed::new();
    let (server, producer, topic) = (bed.server(), bed.producer(), bed.topic("cpu"));
    producer.send_record(&topic, Record { partition: Some(0), ..Record::default() });
    let values: [&[u8]; 6] =
        [b"", b"\xff\x00\x80", b"42", br#"{"_id":null,"ts":1}"#, br#"[{"ts":2},{"ts":"x"},{"ts":3}]"#, br#"{"ts":4}"#];
    values.into_iter().for_each(|value| producer.send_record(&topic, to_first(value)));
    // A sample's frame around bytes that are no BSON, which only MongoDB finds out.
    let mut forged = doc! {"_id": bson::oid::ObjectId::new(), "ts": 9i64, "data": "text"}.to_vec().unwrap();
    forged[33] = 0x77;
    let good = doc! {"_id": bson::oid::ObjectId::parse_str("000000000005000000000001").unwrap(), "ts": 5i64};
    let own = [forged, good.to_vec().unwrap()].concat();
    producer.send_record(&topic, Record { headers: &[("hvdf-format", "samples/1")], ..to_first(&own) });
    eventually_eq("the last offset", Some(8), || bed.group_offsets("default", &topic)[0]);

    let times: Vec<_> = bed.stored("cpu").iter().map(|sample| sample.get_i64("ts").unwrap()).collect();
    assert_eq!(times, [1, 2, 3, 4, 5]);
    let letters = server.get(&bed.path("cpu/dead-letters")).expect(200).array();
    assert_eq!(letters.iter().map(|letter| letter["offset"].clone()).collect::<Vec<_>>(), [1, 2, 3, 5, 7]);
    assert!(letters[1]["reason"].as_str().unwrap().contains("UTF-8"), "{}", letters[1]);
    assert_eq!(letters[1]["payload"]["$binary"]["base64"], "/wCA");
    assert_eq!(letters[3]["payload"], r#"{"ts":"x"}"#);
    assert!(letters[3]["reason"].as_str().unwrap().starts_with("sample 2"), "{}", letters[3]);
    assert_eq!(server.metric("hvdf_writer_dead_letters_total", &[]), 5.0);
}

#[test]
fn a_clash_on_a_unique_index_costs_one_sample() {
    let bed = Bed::new();
    let server = bed.server();
    let index = json!({"keys": {"data.serial": 1}, "options": {"unique": true}});
    let task = json!({"type": "ensure_indexes", "period": {"hours": 1}, "config": {"indexes": [index]}});
    server.put(&bed.path("parts/config"), json!({"tasks": [task]})).expect(204);
    server.post(&bed.path("parts/data"), "{ts: 1, data: {serial: 1}}").expect(200);

    let batch = "[{ts: 2, data: {serial: 2}}, {ts: 3, data: {serial: 1}}, {ts: 4, data: {serial: 3}}]";
    server.post(&bed.path("parts/data"), batch).expect(409).containing("sample 2");
    assert_eq!(bed.count("parts"), 3);
    let letters = server.get(&bed.path("parts/dead-letters")).expect(200).array();
    assert_eq!((letters.len(), &letters[0]["payload"]["ts"]), (1, &json!(3)));
}

#[test]
fn one_source_and_millisecond_clash_only_where_they_are_the_id() {
    let bed = Bed::new();
    let (server, producer) = (bed.server(), bed.producer());
    let storage = json!({"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}});
    server.put(&bed.path("keyed/config"), json!({"storage": storage})).expect(204);
    for channel in ["plain", "keyed"] {
        producer.send(&bed.topic(channel), "[{source: 'a', ts: 1, data: 1}, {source: 'a', ts: 1, data: 2}]");
    }
    bed.await_count("plain", 2);
    let letters = eventually("a dead letter", || server.get(&bed.path("keyed/dead-letters")).array().pop());
    assert_eq!(letters["payload"]["data"], 2);
    assert_eq!(bed.stored("keyed").iter().map(|sample| sample.get_i32("data").unwrap()).collect::<Vec<_>>(), [1]);
}

#[test]
fn an_aborted_transaction_stores_nothing_and_leaves_no_lag() {
    let bed = Bed::new();
    let (server, topic) = (bed.server(), bed.topic("cpu"));
    bed.create_topic(&topic, 1);
    let producer = bed.producer_with(&[("transactional.id", &bed.id)]);
    producer.transaction(true, || producer.enqueue(&topic, Record::of("{ts: 1}")));
    producer.transaction(false, || producer.enqueue(&topic, Record::of("{ts: 2}")));

    // Two records, and the markers that end their transactions.
    eventually_eq("the group's offset", [Some(4)], || bed.group_offsets("default", &topic));
    eventually_eq("the lag", 0, || server.get(&bed.path("cpu")).json()["lag"].clone());
    assert_eq!(bed.count("cpu"), 1);
}

#[test]
fn a_feed_that_clashes_by_case_stalls_only_its_own_topic() {
    let bed = Bed::new();
    let (server, producer) = (bed.server(), bed.producer());
    server.post(&bed.path("cpu/data"), "{ts: 1}").expect(200);
    let twin = bed.feed.to_uppercase();
    producer.send(&format!("{}.{twin}.cpu", bed.prefix), "{ts: 1}");

    let health = eventually("a stalled channel", || Some(server.admin.get("/healthcheck")).filter(|r| r.status == 500));
    health.containing(&format!("{twin}/cpu")).containing("case");
    server.admin.get("/ready").expect(200);
    server.post(&bed.path("cpu/data"), "{ts: 2}").expect(200);
    assert_eq!(bed.count("cpu"), 2);
}

#[test]
fn a_topic_that_is_made_again_starts_anew() {
    let bed = Bed::new();
    let (server, topic) = (bed.server(), bed.topic("cpu"));
    let ops = json!([{"type": "count", "config": {"data.v": true}}]);
    let storage = json!({"type": "rollup", "config": {"document_period": 1000, "rollup_ops": ops}});
    server.put(&bed.path("cpu/config"), json!({"storage": storage, "topic": {"partitions": 1}})).expect(204);
    let send = |records| {
        let producer = bed.producer();
        (0..records).for_each(|_| producer.enqueue(&topic, to_first(b"{ts: 1, data: {v: 1}}")));
        producer.flush();
    };
    let count = || server.get(&bed.path("cpu/data")).json()[0]["data"]["v"]["count"].clone();
    send(5);
    eventually_eq("the count", 5, count);

    // The writer sleeps through it, and wakes to a topic that has grown past its old offset.
    server.signal(Signal::STOP);
    bed.delete_topic(&topic);
    bed.create_topic(&topic, 1);
    send(20);
    server.signal(Signal::CONT);
    eventually_eq("the count", 25, count);

    bed.delete_topic(&topic);
    bed.create_topic(&topic, 1);
    send(2);
    eventually_eq("the group's offset", [Some(2)], || bed.group_offsets("default", &topic));
    assert_eq!(count(), 27);
}

#[test]
fn records_that_retention_removed_are_reported_everywhere() {
    let bed = Bed::new();
    let (producer, topic) = (bed.producer(), bed.topic("cpu"));
    bed.create_topic(&topic, 1);
    (0..5).for_each(|ts| producer.send(&topic, json!({"ts": ts})));
    let mut before = TopicPartitionList::new();
    before.add_partition_offset(&topic, 0, Offset::Offset(3)).unwrap();
    block_on(bed.kafka_admin().delete_records(&before, &AdminOptions::new())).unwrap();

    let server = bed.server();
    bed.await_count("cpu", 2);
    server.await_log("removed the offsets 0 to 2");
    assert_eq!(server.metric("hvdf_writer_records_lost_total", &[]), 3.0);
    assert_eq!(server.admin.get("/healthcheck").expect(500).json()["retention"]["healthy"], false);
    let loss = &server.get(&bed.path("cpu")).expect(200).json()["losses"][0];
    assert_eq!((&loss["from"], &loss["to"]), (&json!(0), &json!(3)));
}
