//! PUT replaces a configuration whole, and never one's layout under its data.

use bson::{Document, doc};

use super::*;

#[test]
fn a_layout_cannot_change_under_queued_or_stored_data() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let put = |config: &str| ingest.put(&bed.path("c/config"), config);
    let refuses_every_change = |data: &str| {
        put("{collection_period: 20}").expect(409).containing("time_slicing").containing(data);
        put("{}").expect(409).containing("time_slicing");
        put("{collection_period: 10, topic: {partitions: 9}}").expect(409).containing("from 4 to 9");
        let other_ids = "{type: 'raw', config: {id_factory: {type: 'source_time_document'}}}";
        put(&format!("{{collection_period: 10, storage: {other_ids}}}")).expect(409).containing("storage");
        put("{collection_period: 10, topic: {partitions: 4}, max_backlog: 99}").expect(204);
    };
    put(COUNTING).expect(204);
    put("{collection_period: 10}").expect(204);
    let id = ingest.post(&bed.path("c/data"), "{ts: 15}").expect(200).json()[0]["$oid"].clone();
    refuses_every_change("queued");

    let _writer = bed.start("writer", &[]);
    ingest.delete(&bed.path("c/data/000000000000000000000000?wait=true")).expect(204);
    refuses_every_change("stored");

    ingest.delete(&bed.path(&format!("c/data/{}?wait=true", id.as_str().unwrap()))).expect(204);
    put("{collection_period: 5}").expect(204);
    ingest.post(&bed.path("c/data?wait=true"), "{ts: 15}").expect(200);
    assert_eq!((bed.slices("c").pop().unwrap().as_str(), bed.count("c")), ("c_raw_3", 1));
}

#[test]
fn an_empty_channels_partitions_go_up_and_down() {
    let bed = Bed::new();
    let (server, topic) = (bed.server(), bed.topic("c"));
    for (config, partitions) in [("{topic: {partitions: 6}}", 6), ("{}", 4), ("{topic: {partitions: 1}}", 1)] {
        server.put(&bed.path("c/config"), config).expect(204);
        assert_eq!(bed.partitions(&topic), partitions);
    }
    server.post(&bed.path("c/data"), samples(0..20)).expect(200);
    assert_eq!(bed.count("c"), 20);
}

#[test]
fn a_sample_that_slips_in_while_the_partitions_change_is_kept() {
    let bed = Bed::new();
    let (ingest, topic, producer) = (bed.start("ingest", &[]), bed.topic("c"), bed.producer());
    ingest.put(&bed.path("c/config"), "{}").expect(204);
    let channels = bed.metadata_db().collection::<Document>("channels");
    let status = std::thread::scope(|scope| {
        let put = scope.spawn(|| ingest.put(&bed.path("c/config"), "{topic: {partitions: 1}}").status);
        let is_marked = || block_on(channels.find_one(doc! {"resizing": true})).unwrap().is_some();
        eventually("the mark", || (is_marked() || put.is_finished()).then_some(()));
        // On a slow machine it may meet the seal, and then it is not acknowledged.
        let sent = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| producer.send(&topic, "{}")));
        let status = put.join().unwrap();
        assert_eq!(published(&bed, "c"), i64::from(sent.is_ok()));
        status
    });
    assert!(matches!((status, bed.partitions(&topic)), (409, 4) | (204, 1)), "{status}");
    ingest.post(&bed.path("c/data"), json!({"data": "x".repeat(2_000_000)})).expect(200);
}

#[test]
fn after_a_crash_while_the_partitions_change_another_process_opens_the_channel_again() {
    let bed = Bed::new();
    let server = bed.server();
    let failpoints = ["resize-before-delete", "resize-after-delete"];
    for channel in failpoints {
        server.put(&bed.path(&format!("{channel}/config")), "{topic: {partitions: 2}}").expect(204);
        let doomed = bed.command("ingest").env("FAILPOINT", format!("{channel}:1")).start();
        let resize = doomed.request("PUT", &bed.path(&format!("{channel}/config"))).body("{topic: {partitions: 1}}");
        assert!(resize.try_call().is_err(), "{channel}");
        assert!(doomed.wait(DEADLINE).is_some_and(|status| !status.success()));
    }
    for channel in failpoints {
        // Large, so that a topic which is still sealed, or has the brokers' limit, would refuse it.
        let post = || server.post(&bed.path(&format!("{channel}/data")), json!({"data": "x".repeat(2_000_000)}));
        eventually("the channel to open", || Some(post()).filter(|reply| reply.status != 429)).expect(200);
        let config = server.get(&bed.path(&format!("{channel}/config"))).expect(200).json();
        assert_eq!(config["topic"]["partitions"], 2);
        assert_eq!((bed.partitions(&bed.topic(channel)), bed.count(channel)), (2, 1));
    }
}

#[test]
fn a_cycle_of_listeners_is_refused_also_in_a_race() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let link = |from: &str, to: &str| {
        let config = json!({"listeners": [{"type": "channel", "config": {"channel": to}}]});
        ingest.put(&bed.path(&format!("{from}/config")), config)
    };
    link("a", "b").expect(204);
    link("b", "c").expect(204);
    link("c", "a").expect(422).containing("c -> a -> b -> c");
    link("c", "c").expect(422);
    link("b", "d").expect(204);
    link("c", "a").expect(204);
    let statuses = together(|| link("x", "y").status, || link("y", "x").status);
    assert!(matches!(statuses, [204, 422] | [422, 204 | 422]), "{statuses:?}");
}

#[test]
fn a_stored_configuration_that_cannot_be_built_is_reported_and_can_be_replaced() {
    let bed = Bed::new();
    let originals = bed.mongo().database("config").collection(&format!("hvdf_channels_{}", bed.feed));
    let lacking = [doc! {"type": "com.example.Step"}, doc! {"type": "SampleValidation", "config": {"max_value": 9}}];
    let stored =
        [doc! {"_id": "c", "storage": {"type": "com.example.Store"}}, doc! {"_id": "d", "interceptors": &lacking[..]}];
    block_on(originals.insert_many(stored)).unwrap();
    let ingest = bed.start("ingest", &[]);
    ingest.await_log("com.example.Step");

    ingest
        .post(&bed.path("c/data"), "{}")
        .expect(422)
        .containing("stored configuration")
        .containing("com.example.Store");
    // Without its first step the chain would refuse this sample.
    ingest.post(&bed.path("d/data"), "{}").expect(200);
    ingest.put(&bed.path("c/config"), "{collection_period: 10}").expect(204);
    ingest.post(&bed.path("c/data"), "{}").expect(200);
}

#[test]
fn unconfigured_channels_can_be_turned_off() {
    let bed = Bed::new();
    let start = || bed.start("ingest", &["services.channel_service.allow_unconfigured_channels=false"]);
    let (first, second) = (start(), start());
    second.post(&bed.path("c/data"), "{}").expect(404).containing("allow_unconfigured_channels");
    assert_eq!(bed.topics(), [""; 0]);
    first.put(&bed.path("c/config"), "{}").expect(204);
    second.post(&bed.path("c/data"), "{}").expect(200);
}
