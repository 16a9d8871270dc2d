//! A channel's topic has the settings that the promise needs, and is there whenever a sample comes.

use std::collections::HashMap;

use rdkafka::admin::{AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};

use super::*;

const DAY_MS: u64 = 86_400_000;

fn settings(bed: &Bed, channel: &str) -> HashMap<String, String> {
    let (topic, admin) = (bed.topic(channel), bed.kafka_admin());
    let described = block_on(admin.describe_configs([&ResourceSpecifier::Topic(&topic)], &AdminOptions::new()));
    let entries = described.unwrap().remove(0).unwrap().entries;
    entries.into_iter().filter_map(|entry| Some((entry.name, entry.value?))).collect()
}

#[test]
fn a_topic_gets_its_settings_whoever_made_it() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &["kafka.partitions=2", "kafka.retention=2d"]);
    let retention = |channel| settings(&bed, channel)["retention.ms"].parse::<u64>().unwrap() / DAY_MS;
    let (theirs, admin, month) = (bed.topic("theirs"), bed.kafka_admin(), (30 * DAY_MS).to_string());
    let topic =
        NewTopic::new(&theirs, 3, TopicReplication::Fixed(1)).set("retention.ms", &month).set("segment.ms", "600000");
    block_on(admin.create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
    bed.producer().send(&bed.topic("direct"), "{}");

    for channel in ["ours", "theirs", "direct"] {
        ingest.post(&bed.path(&format!("{channel}/data")), json!({"data": "x".repeat(2_000_000)})).expect(200);
        assert_eq!(settings(&bed, channel)["max.message.bytes"], (5 << 20).to_string());
    }
    assert_eq!([retention("ours"), retention("theirs"), retention("direct")], [2, 30, 2]);
    assert_eq!([bed.partitions(&bed.topic("ours")), bed.partitions(&theirs)], [2, 3]);

    ingest.put(&bed.path("theirs/config"), "{}").expect(204);
    assert_eq!(retention("theirs"), 30);
    ingest.put(&bed.path("theirs/config"), "{topic: {retention: {days: 5}}}").expect(204);
    assert_eq!(retention("theirs"), 5);
    ingest.put(&bed.path("theirs/config"), "{}").expect(204);
    assert_eq!((retention("theirs"), &*settings(&bed, "theirs")["segment.ms"]), (2, "600000"));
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
