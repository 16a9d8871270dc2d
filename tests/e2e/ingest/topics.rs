//! A channel's topic has the settings that the promise needs, and is there whenever a sample comes.

use rdkafka::admin::{AdminOptions, NewTopic, TopicReplication};

use super::*;

const DAY_MS: u64 = 86_400_000;

#[test]
fn a_topic_gets_its_settings_whoever_made_it() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &["kafka.partitions=2", "kafka.retention=2d"]);
    let setting = |channel: &str, name: &str| bed.topic_setting(&bed.topic(channel), name);
    let retention = |channel| setting(channel, "retention.ms").parse::<u64>().unwrap() / DAY_MS;
    let (theirs, admin, month) = (bed.topic("theirs"), bed.kafka_admin(), (30 * DAY_MS).to_string());
    let topic =
        NewTopic::new(&theirs, 3, TopicReplication::Fixed(1)).set("retention.ms", &month).set("segment.ms", "600000");
    block_on(admin.create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
    bed.producer().send(&bed.topic("direct"), "{}");

    for channel in ["ours", "theirs", "direct"] {
        ingest.post(&bed.path(&format!("{channel}/data")), json!({"data": "x".repeat(2_000_000)})).expect(200);
        assert_eq!(setting(channel, "max.message.bytes"), (5 << 20).to_string());
    }
    // The last inherits seven days from the broker.
    assert_eq!([retention("ours"), retention("theirs"), retention("direct")], [2, 30, 7]);
    assert_eq!([bed.partitions(&bed.topic("ours")), bed.partitions(&theirs)], [2, 3]);

    ingest.put(&bed.path("theirs/config"), "{}").expect(204);
    assert_eq!(retention("theirs"), 30);
    ingest.put(&bed.path("theirs/config"), "{topic: {retention: {days: 5}}}").expect(204);
    assert_eq!(retention("theirs"), 5);
    ingest.put(&bed.path("theirs/config"), "{}").expect(204);
    assert_eq!((retention("theirs"), &*setting("theirs", "segment.ms")), (2, "600000"));

    bed.create_topic(&bed.topic("resized"), 2);
    bed.configure_topic(&bed.topic("resized"), &[("retention.ms", &month), ("segment.ms", "600000")]);
    ingest.put(&bed.path("resized/config"), "{topic: {partitions: 1}}").expect(204);
    assert_eq!(bed.partitions(&bed.topic("resized")), 1);
    assert_eq!((retention("resized"), &*setting("resized", "segment.ms")), (30, "600000"));
}

#[test]
fn a_compacted_topic_is_refused_and_reported_until_it_is_mended() {
    let bed = Bed::new();
    let (server, topic) = (bed.server(), bed.topic("c"));
    let post = || server.post(&bed.path("c/data"), samples(0..20));
    let is_reported = || server.get(&bed.path("c")).json()["problems"].to_string().contains("cleanup.policy=compact");
    bed.create_topic(&topic, 2);
    bed.configure_topic(&topic, &[("cleanup.policy", "compact,delete")]);
    post().expect(409).containing("cleanup.policy=compact,delete");
    server.put(&bed.path("c/config"), "{}").expect(409).containing("cleanup.policy");
    eventually_eq("the problem", true, is_reported);

    bed.configure_topic(&topic, &[("cleanup.policy", "delete")]);
    post().expect(200);
    eventually_eq("the problem to go", false, is_reported);

    // Also while it is in use.
    bed.configure_topic(&topic, &[("cleanup.policy", "compact")]);
    for _ in 0..2 {
        post().expect(409).containing("cleanup.policy=compact");
    }
    bed.configure_topic(&topic, &[("cleanup.policy", "delete")]);
    post().expect(200);
    assert_eq!(bed.count("c"), 40);
}

#[test]
fn large_records_can_be_allowed_in_the_kafka_properties() {
    let bed = Bed::new();
    let (server, topic) = (bed.start("server", &["kafka.properties.message.max.bytes=20000000"]), bed.topic("c"));
    server.post(&bed.path("c/data"), "{}").expect(200);
    bed.configure_topic(&topic, &[("max.message.bytes", "20000000")]);
    let sample = json!({"data": "x".repeat(3_000_000)});
    bed.producer().send(&topic, json!([sample, sample, sample]));
    bed.await_count("c", 4);
}

#[test]
fn a_topic_that_an_operator_deletes_or_makes_again_takes_the_next_sample() {
    let bed = Bed::new();
    let (server, topic) = (bed.server(), bed.topic("c"));
    server.put(&bed.path("c/config"), COUNTING).expect(204);
    let mut expected = 0;
    let mut post_and_read = || {
        server.post(&bed.path("c/data"), samples(0..20)).expect(200);
        expected += 20;
        assert_eq!(counted(&server, &bed, "c"), expected);
    };
    post_and_read();
    for partitions in [Some(4), None, Some(1)] {
        post_and_read();
        bed.delete_topic(&topic);
        partitions.inspect(|partitions| bed.create_topic(&topic, *partitions));
        post_and_read();
    }
}
