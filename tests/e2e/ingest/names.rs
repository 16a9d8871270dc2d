//! Names that MongoDB or Kafka forbids, or would take for one. A channel's is escaped; of two feeds, the second gets a
//! 409 that names the first.

use super::*;

#[test]
fn a_feed_in_another_letter_case_is_refused_by_every_process() {
    let bed = Bed::new();
    let (first, second) = (bed.start("ingest", &[]), bed.start("ingest", &[]));
    let post = |to: &Http, feed: &str| to.post(&format!("/feed/{feed}{}/c/data", bed.id), "{}");

    // No writer runs, so only Kafka knows of this feed.
    post(&first, "Sensors").expect(200);
    for ingest in [&first, &second] {
        post(ingest, "sensors").expect(409).containing(&format!("Sensors{} exists", bed.id));
        ingest.put(&format!("/feed/SENSORS{}/d/config", bed.id), "{}").expect(409);
    }
    post(&second, "Sensors").expect(200);

    block_on(bed.mongo().database(&format!("old{}", bed.id)).create_collection("c_raw_")).unwrap();
    post(&first, "Old").expect(409).containing(&format!("old{} exists", bed.id));
    post(&first, "old").expect(200);
    assert_eq!(bed.topics().len(), 2);
}

#[test]
fn of_two_clashing_feeds_that_race_exactly_one_wins() {
    let bed = Bed::new();
    let (first, second, id) = (bed.start("ingest", &[]), bed.start("ingest", &[]), &bed.id);
    let [one, other] = [format!("x{id}/c"), format!("X{id}/d")];
    let post = |to: &Http, channel: &str| to.post(&format!("/feed/{channel}/data"), "{}").status;
    let statuses = together(|| post(&first, &one), || post(&second, &other));
    assert!(matches!(statuses, [200, 409] | [409, 200]), "{one} and {other}: {statuses:?}");
    assert_eq!([post(&second, &one), post(&first, &other)], statuses);
}

#[test]
fn channels_whose_topics_would_collide_each_get_their_own() {
    let bed = Bed::new();
    let (server, other, id) = (bed.server(), bed.start("ingest", &[]), &bed.id);
    let post = |to: &Http, key: &str| to.post(&format!("/feed/{key}/data?wait=true"), json!({"data": key})).expect(200);
    let in_turn = [["f/net.io", "f/net_io"], ["f/disk_io", "f/disk.io"], ["f_b/c", "f/b_c"]];
    let at_once = ["f/a.b", "f/a_b"].map(|key| format!("{id}{key}"));
    let mut keys: Vec<_> = in_turn.iter().flatten().map(|key| format!("{id}{key}")).collect();
    for key in &keys {
        together(|| post(&server, key), || post(&other, key));
    }
    together(|| post(&server, &at_once[0]), || post(&other, &at_once[1]));
    together(|| post(&server, &at_once[1]), || post(&other, &at_once[0]));
    keys.extend(at_once);

    let mut topics = Vec::new();
    for key in &keys {
        let samples = server.get(&format!("/feed/{key}/data")).expect(200).array();
        assert_eq!(samples.iter().map(|sample| &sample["data"]).collect::<Vec<_>>(), [key, key]);
        topics.push(server.get(&format!("/feed/{key}")).json()["topic"].as_str().unwrap().to_owned());
    }
    assert_eq!(topics[..2], [format!("{}.{id}f.net.io", bed.prefix), format!("{}.{id}f--2F-net--5F-io", bed.prefix)]);
    topics.sort();
    assert_eq!(bed.topics(), topics);
}

#[test]
fn a_channel_keeps_its_fallback_topic_when_the_usual_name_comes_free() {
    let bed = Bed::new();
    let (server, fallback) = (bed.server(), format!("{}.{}--2F-BRK--5F-B", bed.prefix, bed.feed));
    let state = || server.get(&bed.path("BRK_B")).expect(200).json();
    server.put(&bed.path("BRK.B/config"), "{}").expect(204);
    server.put(&bed.path("BRK_B/config"), "{}").expect(204);
    assert_eq!(state()["topic"], fallback);
    server.delete(&bed.path("BRK.B")).expect(204);
    server.put(&bed.path("BRK_B/config"), "{topic: {partitions: 1}}").expect(204);
    assert_eq!((bed.topics(), bed.partitions(&fallback)), (vec![fallback.clone()], 1));

    bed.producer().send(&bed.topic("BRK_B"), "{data: {v: 0}}");
    eventually("the stray topic to be reported", || {
        state()["problems"].to_string().contains(&format!("{} has records", bed.topic("BRK_B"))).then_some(())
    });
    bed.start("ingest", &[]).post(&bed.path("BRK_B/data?wait=true"), samples([1])).expect(200);
    assert_eq!((values(&server, &bed, "BRK_B"), bed.end_offsets(&fallback)), (vec![json!(1)], vec![1]));
    server.delete(&bed.path("BRK_B")).expect(204);
    assert_eq!(bed.topics(), [""; 0]);
}

#[test]
fn any_name_that_mongodb_allows_is_a_channel() {
    let bed = Bed::new();
    let server = bed.server();
    for channel in ["^GSPC", "température", "a/b c"] {
        server.post(&bed.path(&format!("{}/data", encode(channel))), "{}").expect(200);
        assert_eq!(bed.count(channel), 1, "{channel}");
    }
}

#[test]
fn a_name_that_mongodb_forbids_is_stored_apart_from_every_other() {
    let bed = Bed::new();
    let server = bed.server();
    let longest = format!("${}", "x".repeat(157));
    let mut names = vec!["a", "a$b", "$/kWh", "%24/kWh", ".hidden", "system.cpu.time", &longest];
    let path = |name: &str, rest: &str| bed.path(&format!("{}{rest}", encode(name)));
    for name in &names {
        server.post(&path(name, "/data"), json!({"data": name})).expect(200);
    }
    let topic = server.get(&path("a$b", "")).json()["topic"].clone();
    bed.producer().send(topic.as_str().unwrap(), "no sample");
    eventually_eq("a dead letter", 1, || server.get(&path("a$b", "/dead-letters")).array().len());
    assert_eq!(server.get(&path("a", "/dead-letters")).array().len(), 0);

    server.delete(&path(names.remove(0), "")).expect(204);
    assert_eq!(server.get(&path("a$b", "/dead-letters")).array().len(), 1);
    for name in &names {
        let samples = server.get(&path(name, "/data")).expect(200).array();
        assert_eq!(samples.iter().map(|sample| &sample["data"]).collect::<Vec<_>>(), [name]);
        assert_eq!(server.get(&path(name, "")).expect(200).json()["name"], *name);
    }
    server.delete(&path("$/kWh", "")).expect(204);
    let collections = block_on(bed.feed_db().list_collection_names()).unwrap();
    assert_eq!((collections.len(), bed.count("%24/kWh")), (names.len() - 1, 1), "{collections:?}");
    server.post(&path(&format!("{longest}x"), "/data"), "{}").expect(400).containing("escaped for MongoDB");
}
