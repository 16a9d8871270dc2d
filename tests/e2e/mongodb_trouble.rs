//! A MongoDB that is up, and refuses or fails some of what it is asked.

use bson::{Bson, Document, doc};
use mongodb::Client;

use crate::harness::*;
use crate::replays::await_drained;
use crate::rollups::{dead_letters, rollup};

/// Waits until the `problems` or the `warnings` of a channel's state have this text.
#[track_caller]
fn await_in_state(server: &Http, bed: &Bed, channel: &str, list: &str, text: &str) {
    eventually_eq(&format!("the {list} of {channel}"), text, || {
        let listed = server.get(&bed.path(channel)).expect(200).json()[list].to_string();
        if listed.contains(text) { text.to_owned() } else { listed }
    });
}

#[test]
fn a_write_error_that_is_no_samples_fault_stalls_the_channel_and_loses_nothing() {
    let bed = Bed::with_mongo_failpoints();
    let server = bed.server();
    server.put(&bed.path("sums/config"), json!({"storage": rollup(1000, &["total"])})).expect(204);
    let doomed = server.post(&bed.path("raw/data"), json!({"ts": 1})).expect(200).json()[0]["$oid"].clone();

    for channel in ["raw", "sums"] {
        let slice = doc! {"collectionNS": format!("{}.{channel}_raw_", bed.feed)};
        bed.set_mongo_failpoint("failCollectionInserts", "alwaysOn", slice);
        server.post(&bed.path(&format!("{channel}/data?wait=false")), json!({"ts": 2, "data": {"v": 5}})).expect(200);
        await_in_state(&server, &bed, channel, "problems", "a write failed with code 192");
        server.admin.get("/healthcheck").expect(500).containing("code 192");
        bed.set_mongo_failpoint("failCollectionInserts", "off", doc! {});
        await_drained(&bed, channel);
        assert_eq!(dead_letters(&server, &bed, channel), []);
    }
    assert_eq!(bed.count("raw"), 2);
    assert_eq!(server.get(&bed.path("sums/data")).json()[0]["data"]["v"]["total"], 5);

    bed.set_mongo_failpoint("failAllRemoves", "alwaysOn", doc! {});
    server.delete(&bed.path(&format!("raw/data/{}?wait=false", doomed.as_str().unwrap()))).expect(204);
    await_in_state(&server, &bed, "raw", "problems", "failAllRemoves");
    bed.set_mongo_failpoint("failAllRemoves", "off", doc! {});
    bed.await_count("raw", 1);
}

#[test]
fn a_sample_that_an_index_cannot_take_is_a_dead_letter() {
    let bed = Bed::new();
    let server = bed.server();
    server.post(&bed.path("c/data"), json!({"ts": 0})).expect(200);
    let cases = [
        (doc! {"data.a": 1, "data.b": 1}, json!({"a": [1], "b": [2]})),
        (doc! {"data.path.0": 1}, json!({"path": [{"0": 1}]})),
        (doc! {"data.hashed": "hashed"}, json!({"hashed": [1]})),
        (doc! {"data.sphere": "2dsphere"}, json!({"sphere": [500, 500]})),
        (doc! {"data.far": "2d"}, json!({"far": [500, 500]})),
        (doc! {"data.word": "2d"}, json!({"word": ["a", "b"]})),
        (doc! {"data.half": "2d"}, json!({"half": [1]})),
        (doc! {"data.mixed": "2d"}, json!({"mixed": [1, "b"]})),
        (doc! {"data.text": "text"}, json!({"text": "a", "language": "klingon"})),
        (doc! {"data.text": "text"}, json!({"text": "a", "language": 7})),
    ];
    let mut samples = vec![json!({"ts": 100})];
    for (ts, (keys, data)) in cases.iter().enumerate() {
        let index = mongodb::IndexModel::builder().keys(keys.clone()).build();
        block_on(bed.feed_db().collection::<Document>("c_raw_").create_index(index)).unwrap();
        samples.push(json!({"ts": ts, "data": data}));
    }
    server.post(&bed.path("c/data"), Value::from(samples)).expect(409);
    let refused: Vec<_> = dead_letters(&server, &bed, "c").into_iter().map(|(ts, _)| ts as usize).collect();
    assert_eq!(refused, Vec::from_iter(0..cases.len()));
    assert_eq!(bed.count("c"), 2);
}

#[test]
fn a_server_that_refuses_to_list_databases_or_to_pick_a_compressor_still_gets_the_samples() {
    let bed = Bed::with_mongo_failpoints();
    let of_hvdf = |command: &str, code: i32| doc! {"failCommands": [command], "errorCode": code, "appName": "hvdf"};
    // What `mongos` answers while a shard has no primary.
    bed.set_mongo_failpoint("failCommand", "alwaysOn", of_hvdf("listDatabases", 133));
    let server = bed.server();
    let compressed = json!({"collection_period": 1000, "storage": {"type": "raw", "config": {"compression": "zstd"}}});
    server.put(&bed.path("c/config"), compressed).expect(204);
    server.post(&bed.path("c/data"), json!({"ts": 0})).expect(200);
    assert_eq!(server.get(&bed.path("c/data")).expect(200).array().len(), 1);

    // A passing failure does not cost a slice its compressor. Atlas's refusal does.
    for (ts, code) in [(1000, 319), (2000, 8000)] {
        bed.set_mongo_failpoint("failCommand", doc! {"times": 1}, of_hvdf("create", code));
        server.post(&bed.path("c/data"), json!({"ts": ts})).expect(200);
    }
    let has_compressor = |name: &String| {
        let listing = doc! {"listCollections": 1, "filter": {"name": name}};
        block_on(bed.feed_db().run_command(listing)).unwrap().to_string().contains("block_compressor=zstd")
    };
    assert_eq!(bed.slices("c").iter().map(has_compressor).collect::<Vec<_>>(), [true, true, false]);
    await_in_state(&server, &bed, "c", "warnings", "refuses storageEngine");
    server.await_log("refuses storageEngine");
}

/// A client of each member that is not the primary.
fn secondaries(bed: &Bed) -> Vec<Client> {
    let hello = block_on(bed.mongo().database("admin").run_command(doc! {"hello": 1})).unwrap();
    let hosts = hello.get_array("hosts").unwrap().iter().filter(|host| **host != hello["primary"]);
    let connect =
        |host: &Bson| Client::with_uri_str(format!("mongodb://{}/?directConnection=true", host.as_str().unwrap()));
    hosts.map(|host| block_on(connect(host)).unwrap()).collect()
}

/// A locked member keeps voting and answering reads, and applies nothing.
fn lock(member: &Client) {
    block_on(member.database("admin").run_command(doc! {"fsync": 1, "lock": true})).unwrap();
}

fn unlock(member: &Client) {
    block_on(member.database("admin").run_command(doc! {"fsyncUnlock": 1})).unwrap();
}

#[test]
fn secondaries_that_fall_behind_hide_no_sample_and_a_lost_majority_is_a_stall() {
    let bed = Bed::on(Services::new().with_replica_set());
    let uri = format!("mongodb.default_database_uri={}&readPreference=secondary", bed.metadata_uri());
    let server = bed.start("server", &[&uri]);
    server.await_log("whatever readPreference");
    server.put(&bed.path("c/config"), json!({"storage": rollup(1000, &["count"])})).expect(204);
    let sample = json!({"ts": 1, "source": "a", "data": {"v": 1}});
    let count = || server.get(&bed.path("c/data")).expect(200).json()[0]["data"]["v"]["count"].clone();
    server.post(&bed.path("c/data"), &sample).expect(200);
    let secondaries = secondaries(&bed);
    eventually("both secondaries to be ready", || {
        let is_ready = |member: &Client| {
            block_on(member.database("admin").run_command(doc! {"hello": 1})).unwrap()["secondary"] == true.into()
        };
        secondaries.iter().all(is_ready).then_some(())
    });

    lock(&secondaries[0]);
    block_on(bed.feed_db().run_command(doc! {"profile": 2})).unwrap();
    for expected in 2..12 {
        server.post(&bed.path("c/data?wait=true"), &sample).expect(200);
        assert_eq!(count(), expected);
    }
    // The writer's reads of the rollup, which decide whether it skips a sample.
    let profile = bed.feed_db().collection::<Document>("system.profile");
    let reads = |mut filter: Document| {
        filter.extend(doc! {"command.find": "c_raw_", "command.filter._id": {"$type": "object"}});
        block_on(profile.count_documents(filter)).unwrap()
    };
    assert!(reads(doc! {"command.readConcern.level": "majority"}) >= 10);
    assert_eq!(reads(doc! {"command.readConcern.level": {"$ne": "majority"}}), 0);

    lock(&secondaries[1]);
    server.post(&bed.path("c/data?wait=false"), &sample).expect(200);
    await_in_state(&server, &bed, "c", "problems", "a majority of the replica set did not confirm a write");
    server.admin.get("/healthcheck").expect(500).containing("majority");
    let state = server.get(&bed.path("c")).json();
    assert_eq!([&state["live_writers"], &state["lag"]], [1, 1]);

    secondaries.iter().for_each(unlock);
    await_drained(&bed, "c");
    assert_eq!(count(), 12);
    eventually_eq("the problems", json!([]), || server.get(&bed.path("c")).json()["problems"].clone());
}
