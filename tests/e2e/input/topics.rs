//! Topics that a channel reads beside its own.

use super::*;

fn at(times: &[i64]) -> Value {
    times.iter().map(|ts| json!({"ts": ts})).collect()
}

#[test]
fn a_topic_is_read_from_its_start_or_its_end_and_is_left_as_it_is() {
    let bed = Bed::new();
    let (ingest, query, producer) = (bed.start("ingest", &[]), bed.start("query", &[]), bed.producer());
    let [all, new] = ["all", "new"].map(|name| foreign(&bed, name));
    for topic in [&all, &new] {
        producer.send(topic, "{ts: 1}");
    }
    let retention = bed.topic_setting(&all, "retention.ms");
    let config = json!({"input": {"topics": [all]}, "topic": {"keep_until_stored": true, "retention": 1}});
    ingest.put(&bed.path("all/config"), config).expect(204);
    set_input(&ingest, &bed, "new", json!({"topics": [new], "start": "latest"}));
    // "latest" is the time of the PUT, however late a writer comes.
    for topic in [&all, &new] {
        producer.send_record(topic, Record { headers: &[("hvdf-format", "delete/1")], ..Record::of("{ts: 2}") });
    }
    ingest.post(&bed.path("all/data"), "{ts: 3}").expect(200);
    let _writer = bed.start("writer", &[]);
    await_samples(&query, &bed, "all", at(&[1, 2, 3]));
    await_samples(&query, &bed, "new", at(&[2]));
    eventually_eq("the writer's report", json!([{&all: [0, 1, 2, 3]}, 0, []]), || {
        let state = query.get(&bed.path("all")).json();
        json!([state["writers"][0]["input_partitions"], state["lag"], state["problems"]])
    });

    // The topic passes to another channel, and then to a new one of the first one's name.
    ingest.delete(&bed.path("all")).expect(204);
    set_input(&ingest, &bed, "next", json!({"topics": [all]}));
    await_samples(&query, &bed, "next", at(&[1, 2]));
    set_input(&ingest, &bed, "next", json!({}));
    set_input(&ingest, &bed, "all", json!({"topics": [all]}));
    producer.send(&all, "{ts: 4}");
    await_samples(&query, &bed, "all", at(&[1, 2, 4]));
    assert_eq!(Value::from(read(&query, &bed, "next")), at(&[1, 2]));
    assert_eq!((bed.read_topic(&all).len(), bed.topic_setting(&all, "retention.ms")), (3, retention));
}

#[test]
fn a_topic_that_is_ours_or_taken_is_refused_and_one_that_is_missing_or_compacted_shows() {
    let bed = Bed::new();
    let server = bed.server();
    let [late, compacted, written] = ["late", "compacted", "written"].map(|name| foreign(&bed, name));
    bed.create_topic(&compacted, 1);
    bed.configure_topic(&compacted, &[("cleanup.policy", "compact")]);
    set_input(&server, &bed, "a", json!({"topics": [late, compacted], "start": "latest"}));
    let listener = |topic: &str| json!({"listeners": [{"type": "kafka", "config": {"topic": topic}}]});
    server.put(&bed.path("b/config"), listener(&written)).expect(204);

    let name = |topic: &str| server.put(&bed.path("c/config"), json!({"input": {"topics": [topic]}}));
    name(&bed.topic("a")).expect(422).containing("input.topics[0]: must lie outside the prefix");
    name("^plant.*").expect(422);
    name(&late).expect(409).containing(&format!("{}/a reads", bed.feed));
    name(&written).expect(409).containing(&format!("a listener of {}/b", bed.feed));
    server.put(&bed.path("c/config"), listener(&late)).expect(409);
    assert_eq!(server.get(&bed.path("c")).json()["exists"], false);

    await_in_state(&server, &bed, "a", "problems", &format!("{late} is missing"));
    await_in_state(&server, &bed, "a", "problems", &format!("{compacted} has cleanup.policy=compact"));
    assert_eq!(bed.partitions(&late), 0);
    bed.producer().send(&late, "{ts: 1}");
    await_samples(&server, &bed, "a", at(&[1]));
    eventually_eq("the problems", 1, || server.get(&bed.path("a")).json()["problems"].as_array().unwrap().len());
}
