//! `/defaults/{feed}`.

use bson::doc;

use super::*;

#[test]
fn new_channels_start_with_them_and_no_other_is_changed() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    let path = format!("/defaults/{}", bed.feed);
    query.get(&path).expect(404).containing("no defaults");
    // No writer runs, so these have no entry in the catalog.
    let send = |channel: &str| ingest.post(&bed.path(&format!("{channel}/data")), samples([1500])).expect(200);
    send("queued");
    let original = doc! {"_id": bson::oid::ObjectId::parse_str("0000000005dc000000000001").unwrap(), "ts": 1500_i64};
    let leave = |name: &str| block_on(bed.feed_db().collection(name).insert_one(original.clone())).unwrap();
    leave("original_raw_");

    let defaults = json!({"collection_period": 1000, "storage": {"type": "packed"}, "topic": {"partitions": 3}});
    ingest.put(&path, defaults).expect(204);
    let stored = query.get(&path).expect(200).json();
    assert_eq!(query.get(&bed.path("any/config")).expect(200).json(), stored);
    assert_eq!(state(&query, &bed, "any")["exists"], false);
    leave("restored_raw_");
    send("posted");
    assert_eq!(bed.partitions(&bed.topic("posted")), 3);
    bed.producer().send(&bed.topic("direct"), samples([1500]));
    configure(&ingest, &bed, "configured", json!({}));
    send("configured");

    ingest.put(&path, "{collection_period: 500}").expect(204);
    let _writer = bed.start("writer", &[]);
    bed.producer().send(&bed.topic("later"), samples([1500]));
    eventually_eq("the samples", [1500], || times(&query, &bed, "later"));
    ingest.delete(&path).expect(204);
    query.get(&path).expect(404);
    send("last");
    let expected = [
        ("queued", "raw", ""),
        ("original", "raw", ""),
        ("restored", "raw", ""),
        ("posted", "packed", "1"),
        ("direct", "packed", "1"),
        ("configured", "raw", ""),
        ("later", "raw", "3"),
        ("last", "raw", ""),
    ];
    for (channel, storage, slice) in expected {
        eventually_eq(channel, [1500], || times(&query, &bed, channel));
        assert_eq!(state(&query, &bed, channel)["config"]["storage"]["type"], storage, "{channel}");
        assert_eq!(bed.slices(channel), [format!("{channel}_raw_{slice}")]);
    }
}

#[test]
fn they_are_checked_and_name_a_pool_and_count_as_a_configuration() {
    let bed = Bed::new();
    let settings = ["writer.pool=own", "services.channel_service.allow_unconfigured_channels=false"];
    let server = bed.start("server", &settings);
    let path = format!("/defaults/{}", bed.feed);
    let refusals = [
        ("{storage: {type: 'paked'}}", "storage.type"),
        ("{retention: 7}", "retention: unknown key"),
        ("{input: {topics: ['plant.meters']}}", "input.topics"),
        ("{listeners: [{type: 'channel', config: {channel: 'all'}}]}", "to itself"),
    ];
    for (config, fault) in refusals {
        server.put(&path, config).expect(422).containing(fault);
    }
    server.put("/defaults/admin", "{}").expect(400);
    server.post(&bed.path("c/data"), samples([1])).expect(404);
    server.put(&path, "{pool: 'own'}").expect(204);
    post(&server, &bed, "c", samples([1]));
    assert_eq!(times(&server, &bed, "c"), [1]);
}
