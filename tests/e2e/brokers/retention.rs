//! Kafka's retention counts from a record's timestamp, and pays no heed to what is stored.

use bson::{DateTime, Document, doc};

use super::*;

const DAY_MS: i64 = 86_400_000;

fn stamped(days_ago: i64) -> Record<'static> {
    Record { timestamp_ms: Some(DateTime::now().timestamp_millis() - days_ago * DAY_MS), ..Record::of("{}") }
}

#[test]
fn an_inherited_retention_is_shortened_only_by_a_put() {
    let bed = careful_bed();
    let (ingest, topic) = (bed.start("ingest", &[]), bed.topic("c"));
    let retention_days = || bed.topic_setting(&topic, "retention.ms").parse::<i64>().unwrap() / DAY_MS;
    bed.create_topic(&topic, 1);
    ingest.post(&bed.path("c/data"), "{}").expect(200);
    ingest.put(&bed.path("c/config"), "{}").expect(204);
    assert_eq!(retention_days(), 30);
    ingest.put(&bed.path("c/config"), "{topic: {retention: {days: 3}}}").expect(204);
    assert_eq!(retention_days(), 3);
}

#[test]
fn the_state_warns_of_records_with_old_timestamps() {
    let bed = Bed::new();
    let (server, producer, topic) = (bed.server(), bed.producer(), bed.topic("c"));
    server.put(&bed.path("c/config"), "{topic: {partitions: 1}}").expect(204);
    // The old one is neither the first nor the last.
    [0, 30, 0].into_iter().for_each(|days_ago| producer.enqueue(&topic, stamped(days_ago)));
    producer.flush();
    await_in_state(&server, &bed.path("c"), "warnings", "30 days old. Kafka counts the retention of 7 days");
}

#[test]
fn records_that_are_kept_until_stored_outlast_their_retention_and_are_then_trimmed() {
    let bed = careful_bed();
    let (ingest, producer) = (bed.start("ingest", &[]), bed.producer());
    let (kept, plain) = (bed.topic("kept"), bed.topic("plain"));
    let config = "{topic: {partitions: 1, retention: {hours: 1}, keep_until_stored: true}}";
    ingest.put(&bed.path("kept/config"), config).expect(204);
    ingest.put(&bed.path("plain/config"), "{topic: {partitions: 1}}").expect(204);
    for topic in [&kept, &plain] {
        (0..3).for_each(|_| producer.send_record(topic, stamped(40)));
    }
    eventually_eq("Kafka to remove the old records", 3, || bed.offset_ranges(&plain)[0].start);
    producer.send_record(&kept, stamped(0));
    assert_eq!(bed.offset_ranges(&kept)[0], 0..4);

    let server = bed.server();
    bed.await_count("kept", 4);
    eventually_eq("the old records to be trimmed", 3..4, || bed.offset_ranges(&kept).remove(0));
    let state = server.get(&bed.path("kept")).expect(200).json();
    assert_eq!([&state["losses"], &state["warnings"], &state["problems"]], [&json!([]); 3]);

    bed.configure_topic(&kept, &[("retention.ms", "-1"), ("retention.bytes", "1000000")]);
    await_in_state(&server, &bed.path("kept"), "problems", "retention.bytes=1000000");
    ingest.put(&bed.path("kept/config"), config).expect(204);
    await_no_problems(&server, &bed.path("kept"));
    ingest.put(&bed.path("kept/config"), "{topic: {partitions: 1}}").expect(204);
    assert_eq!(bed.topic_setting(&kept, "retention.ms"), (7 * DAY_MS).to_string());
}

#[test]
fn while_a_repeat_is_unread_neither_it_nor_its_claim_is_removed() {
    let bed = Bed::new();
    let (ingest, topic) = (bed.start("ingest", &[]), bed.topic("c"));
    let ops = json!([{"type": "count", "config": {"data.v": true}}]);
    let storage = json!({"type": "rollup", "config": {"document_period": 1000, "rollup_ops": ops}});
    let configure =
        |topic: Value| ingest.put(&bed.path("c/config"), json!({"storage": storage, "topic": topic})).expect(204);
    let post = |wait: bool| {
        let request = ingest.request("POST", &bed.path(&format!("c/data?wait={wait}")));
        request.header("idempotency-key", "k").body("{ts: 1, data: {v: 1}}").call().expect(200)
    };
    let claims = bed.metadata_db().collection::<Document>("claims");
    let count_claims = |filter| block_on(claims.count_documents(filter)).unwrap();
    configure(json!({"partitions": 1}));
    let writer = bed.start("writer", &[]);
    post(true);
    writer.stop();
    post(false);
    configure(json!({"partitions": 1, "retention": 1000, "keep_until_stored": true}));
    assert_eq!([count_claims(doc! {}), count_claims(doc! {"expires": {"$exists": true}})], [1, 0]);
    // As if the claim's week had passed.
    block_on(claims.update_many(doc! {}, doc! {"$set": {"keep_until": DateTime::from_millis(0)}})).unwrap();

    let server = bed.server();
    eventually_eq("the topic to be trimmed", 2..2, || bed.offset_ranges(&topic).remove(0));
    eventually_eq("the claim to go", 0, || count_claims(doc! {}));
    assert_eq!(server.get(&bed.path("c/data")).expect(200).json()[0]["data"]["v"]["count"], 1);
}
