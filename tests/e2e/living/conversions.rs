//! `PUT …/config?convert=true`. The fault test converts under load.

use std::io::{BufRead, BufReader};

use bson::oid::ObjectId;
use bson::{Document, doc};

use super::*;

fn convert(server: &Http, bed: &Bed, channel: &str, config: &Value) -> Reply {
    server.put(&bed.path(&format!("{channel}/config?convert=true")), config)
}

#[track_caller]
fn await_end(server: &Http, bed: &Bed, channel: &str) {
    eventually("the conversion to end", || state(server, bed, channel).get("conversion").is_none().then_some(()));
}

fn layout(period_ms: i64, storage: Value) -> Value {
    json!({"collection_period": period_ms, "storage": storage})
}

fn packed() -> Value {
    json!({"type": "packed"})
}

fn next_page(reply: &Reply) -> String {
    reply.header("link").unwrap().split(['<', '>']).nth(1).unwrap().to_owned()
}

#[test]
fn every_layout_keeps_its_samples_their_ids_and_its_deletes() {
    let bed = Bed::new();
    let mut server = bed.server();
    let cases = [
        ("first", json!({}), layout(1000, packed())),
        ("unpacked", layout(700, packed()), layout(1000, json!({"type": "raw"}))),
        ("repacked", layout(700, packed()), json!({"storage": packed()})),
        ("raw", json!({"collection_period": 700}), json!({"collection_period": 1000})),
        ("keyed", json!({"storage": keyed("replace")}), layout(1000, keyed("replace"))),
        ("rollup", layout(700, rollup()), layout(1000, rollup())),
    ];
    let channels = cases.each_ref().map(|(channel, ..)| *channel);
    let answers = |server: &Http, channel: &str| {
        let routes = ["aggregate?every=300&fields=data.v&ops=count,sum&by=source", "latest?proj={ts:1}", "sources"];
        let others = routes.map(|route| server.get(&bed.path(&format!("{channel}/{route}"))).expect(200).json());
        (export(server, &bed, channel), others)
    };
    let mut expected = Vec::new();
    for (channel, before, _) in &cases {
        configure(&server, &bed, channel, before.clone());
        let ids = post(&server, &bed, channel, samples(-1200..2400));
        post(&server, &bed, channel, json!({"ts": 5, "source": "a", "data": {"v": 0.5}}));
        server.delete(&bed.path(&format!("{channel}/data/{}", encode(&ids[40])))).expect(204);
        server.delete(&bed.path(&format!("{channel}/data?from=2000&to=2100"))).expect(200);
        let first_page = server.get(&bed.path(&format!("{channel}/data?order=asc&limit=7")));
        expected.push((answers(&server, channel), next_page(&first_page)));
    }
    let check = |server: &Http| {
        for (channel, (expected, second_page)) in channels.iter().zip(&expected) {
            assert!(answers(server, channel) == *expected, "{channel} answers differently");
            assert_eq!(server.get(second_page).expect(200).array(), expected.0[7..14], "{channel}");
        }
    };
    for (channel, _, after) in &cases {
        server.put(&bed.path(&format!("{channel}/config")), after).expect(409).containing("?convert=true");
        convert(&server, &bed, channel, after).expect(204);
    }
    check(&server);
    channels.iter().for_each(|channel| await_end(&server, &bed, channel));
    check(&server);
    assert_eq!(bed.slices("first"), ["first_raw1_-1", "first_raw1_0", "first_raw1_1", "first_raw1_2"]);
    assert_eq!(bed.slices("repacked"), ["repacked_raw1_"]);

    reset(&bed, &mut server, &topics(&bed, &channels));
    check(&server);
    for channel in channels {
        let state = state(&server, &bed, channel);
        assert_eq!([&state["dead_letters"], &state["warnings"]], [&json!(0), &json!([])], "{channel}");
        assert!(bed.slices(channel).iter().all(|name| name.contains("_raw1_")), "{channel}");
        server.delete(&bed.path(channel)).expect(204);
    }
    assert_eq!(block_on(bed.feed_db().list_collection_names()).unwrap(), [""; 0]);
}

/// The delete is in the channel's own topic, which is not replayed.
#[test]
fn what_packed_storage_has_deleted_stays_deleted_through_a_replay_of_its_input() {
    let bed = Bed::new();
    let mut server = bed.server();
    let topic = format!("plant{}", bed.id);
    bed.create_topic(&topic, 1);
    bed.producer().send(&topic, samples(0..3));
    configure(&server, &bed, "c", json!({"storage": packed(), "input": {"topics": [&topic]}}));
    await_read(&bed, &topic);
    let id = export(&server, &bed, "c")[1]["_id"].clone();
    server.delete(&bed.path(&format!("c/data/{}", encode(id)))).expect(204);
    convert(&server, &bed, "c", &json!({"input": {"topics": [&topic]}})).expect(204);
    eventually_eq("the stage", json!("dropping"), || state(&server, &bed, "c")["conversion"]["stage"].clone());
    reset(&bed, &mut server, &[topic]);
    assert_eq!(times(&server, &bed, "c"), [0, 2]);
}

#[test]
fn writes_deletes_and_reads_go_on_in_the_middle() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    let writer = bed.stoppable_writer().start();
    let ids = post(&ingest, &bed, "c", samples((0..30_000).step_by(5)));
    let config = layout(10_000, packed());
    let stop_before_copy =
        |provoke: &dyn Fn()| bed.stop_writer_at("conversion-before-copy", Stop::Freeze, &[&writer], provoke);
    stop_before_copy(&|| drop(convert(&ingest, &bed, "c", &config).expect(204)));
    stop_before_copy(&|| writer.signal(Signal::CONT));
    writer.kill();

    let middle = state(&query, &bed, "c");
    let conversion = &middle["conversion"];
    assert_eq!(
        [&conversion["stage"], &conversion["total"], &middle["count"]],
        [&json!("copying"), &json!(6000), &json!(6000)]
    );
    assert!((1..100).contains(&conversion["percent"].as_i64().unwrap()), "{conversion}");
    assert_eq!(conversion["from"]["storage"]["type"], "raw");
    assert_eq!(times(&query, &bed, "c"), Vec::from_iter((0..30_000).step_by(5)));
    convert(&ingest, &bed, "c", &layout(500, packed())).expect(409).containing("is being converted");

    // In the new layout, in the window that is closed, and in the former layout.
    let boundary = conversion["converted_from"].as_i64().unwrap();
    let mut expected: Vec<i64> = (0..30_000).step_by(5).collect();
    for ts in [boundary, boundary - 5, 0] {
        ingest.post(&bed.path("c/data"), samples([ts + 1])).expect(200);
        ingest.delete(&bed.path(&format!("c/data/{}", encode(&ids[ts as usize / 5])))).expect(204);
        expected[ts as usize / 5] = ts + 1;
    }
    let across = boundary - 100..boundary + 100;
    let delete = format!("c/data?from={}&to={}&source=a", across.start, across.end);
    ingest.delete(&bed.path(&delete)).expect(200);
    expected.retain(|ts| !(across.contains(ts) && ts % 3 == 0));
    bed.end_task_leases();
    let _writer = bed.start("writer", &[]);
    await_end(&query, &bed, "c");
    assert_eq!(times(&query, &bed, "c"), expected);
    assert_eq!(bed.slices("c"), ["c_raw1_0", "c_raw1_1", "c_raw1_2"]);
}

/// The writer is frozen with a round in hand, which it began under the former configuration.
#[test]
fn a_frozen_writer_does_not_write_where_nobody_looks() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    // It keeps its partitions, so nobody else stores that round.
    let frozen = bed.stoppable_writer().set("kafka.properties.session.timeout.ms=60000").start();
    configure(&ingest, &bed, "c", json!({"collection_period": 1000, "topic": {"partitions": 1}}));
    post(&ingest, &bed, "c", samples(0..10));
    let mut record = Some(samples([10, 5000]));
    bed.stop_writer_at("before-read-rules", Stop::Freeze, &[&frozen], || {
        record.take().into_iter().for_each(|record| bed.producer().send(&bed.topic("c"), record));
    });
    let _other = bed.start("writer", &[]);
    convert(&ingest, &bed, "c", &json!({"storage": packed(), "topic": {"partitions": 1}})).expect(204);
    eventually_eq("the stage", json!("dropping"), || state(&query, &bed, "c")["conversion"]["stage"].clone());

    frozen.signal(Signal::CONT);
    await_read(&bed, &bed.topic("c"));
    await_end(&query, &bed, "c");
    assert_eq!(times(&query, &bed, "c"), Vec::from_iter((0..=10).chain([5000])));
    assert_eq!(bed.slices("c"), ["c_raw1_"]);
}

#[test]
fn an_export_outlasts_the_collections_that_it_began_on() {
    let bed = Bed::new();
    let server = bed.server();
    let filler = "x".repeat(4000);
    for first in (0..6000).step_by(2000) {
        post(&server, &bed, "c", (first..first + 2000).map(|ts| json!({"ts": ts, "filler": filler})).collect());
    }
    let slow = server.request("GET", &bed.path("c/data?order=asc&format=ndjson")).timeout(2 * DEADLINE).send().unwrap();
    convert(&server, &bed, "c", &layout(1000, packed())).expect(204);
    await_end(&server, &bed, "c");
    let ts_of = |line: std::io::Result<String>| serde_json::from_str::<Value>(&line.unwrap()).unwrap()["ts"].as_i64();
    assert!(BufReader::new(slow).lines().map(ts_of).eq((0..6000).map(Some)));
}

#[test]
fn the_originals_collections_are_converted_and_nothing_of_them_is_lost() {
    let bed = Bed::new();
    let configs = bed.mongo().database("config").collection::<Document>(&format!("hvdf_channels_{}", bed.feed));
    let slicing = doc! {"type": "periodic", "config": {"period": 1000}};
    let storage = doc! {"type": "raw", "config": {"id_factory": {"type": "source_time_document"}}};
    block_on(
        configs
            .insert_many([doc! {"_id": "plain", "time_slicing": slicing}, doc! {"_id": "keyed", "storage": storage}]),
    )
    .unwrap();
    let leave = |name: &str, documents: Vec<Document>| {
        block_on(bed.feed_db().collection::<Document>(name).insert_many(documents)).unwrap();
    };
    let id = |ts: i64| ObjectId::parse_str(format!("{ts:012x}000000000001")).unwrap();
    let sample = |ts: i64| doc! {"_id": id(ts), "source": "a", "data": {"v": 1}, "ts": ts};
    leave("plain_raw_0", vec![sample(100), doc! {"_id": id(200), "source": "a", "ts": "soon"}]);
    // The second is from a time when the period was another.
    leave("plain_raw_1", vec![sample(1100), sample(77)]);
    leave(
        "keyed_raw_",
        [100_i64, 1100].map(|ts| doc! {"_id": {"source": null, "ts": ts}, "source": "a", "ts": ts}).into(),
    );
    leave("unconfigured_raw_", vec![sample(100), sample(1100)]);

    let server = bed.server();
    let whole = |channel| Vec::from_iter(export(&server, &bed, channel).into_iter().filter(|it| it["ts"].is_i64()));
    let cases = [("plain", packed()), ("keyed", keyed("refuse")), ("unconfigured", packed())];
    let expected = cases.each_ref().map(|(channel, _)| whole(channel));
    for (channel, storage) in &cases {
        convert(&server, &bed, channel, &layout(500, storage.clone())).expect(204);
    }
    for ((channel, _), expected) in cases.iter().zip(expected) {
        await_end(&server, &bed, channel);
        assert_eq!((export(&server, &bed, channel), expected.len()), (expected, 2), "{channel}");
    }
    assert_eq!(bed.slices("plain"), ["plain_raw_1", "plain_raw1_0", "plain_raw1_2"]);
    assert!(state(&server, &bed, "plain")["warnings"][0].as_str().unwrap().contains("such as plain_raw_1"));
    server.get(&bed.path("plain/dead-letters")).containing("the conversion could not copy it").containing("soon");
}

#[test]
fn what_cannot_be_converted_is_refused_with_the_reason() {
    let bed = Bed::new();
    let server = bed.server();
    configure(&server, &bed, "rollup", json!({"storage": rollup()}));
    post(&server, &bed, "rollup", samples([1]));
    post(&server, &bed, "raw", samples((0..6000).map(|n| n * 10)));
    let refusals = [
        ("raw", json!({"storage": rollup()}), "samples cannot be converted into rollups"),
        ("raw", json!({"storage": keyed("merge")}), "keeps each sample's id"),
        ("raw", json!({"storage": packed(), "topic": {"partitions": 7}}), "topic.partitions"),
        ("raw", json!({"collection_period": 7}), "more than 5000 collections"),
        ("rollup", json!({"storage": packed()}), "their samples are not kept"),
    ];
    for (channel, config, reason) in refusals {
        convert(&server, &bed, channel, &config).expect(409).containing(reason);
        assert_eq!(state(&server, &bed, channel).get("conversion"), None);
    }
    server.put(&bed.path("raw/config?convert=maybe"), "{}").expect(400).containing("convert");

    // There is nothing to convert in a new channel.
    convert(&server, &bed, "new", &layout(1000, packed())).expect(204);
    post(&server, &bed, "new", samples([1]));
    assert_eq!(bed.slices("new"), ["new_raw_0"]);
}
