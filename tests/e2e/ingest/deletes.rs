//! Deleting samples and channels. What is deleted stays so, and what comes after it stays too.

use bson::{Document, doc};

use super::*;

/// Sends a DELETE of the channel `c` that may never be answered, and returns once the channel is marked.
fn begin_deleting(bed: &Bed, ingest: &Hvdf) {
    let request = ingest.request("DELETE", &bed.path("c"));
    let request = std::thread::spawn(move || request.try_call().is_ok());
    eventually("the mark", || (is_marked(bed) || request.is_finished()).then_some(()));
}

fn is_marked(bed: &Bed) -> bool {
    block_on(bed.metadata_db().collection::<Document>("channels").find_one(doc! {"deleting": true})).unwrap().is_some()
}

#[test]
fn a_sample_is_deleted_by_the_id_that_post_or_get_gave() {
    let bed = Bed::new();
    let server = bed.server();
    let document_ids = "{storage: {type: 'raw', config: {id_factory: {type: 'source_time_document'}}}}";
    for (channel, config) in [("time", "{collection_period: 2}"), ("document", document_ids)] {
        let data = bed.path(&format!("{channel}/data"));
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
        let body =
            "{ts: 0, source: 'a/b', data: {v: 0}} {ts: 1, data: {v: 1}} {ts: 2, data: {v: 2}} {ts: 3, source: [1]}";
        let posted = server.post(&format!("{data}?wait=false"), body).expect(200).array();
        let delete = |id: &Value| {
            let text = id.as_str().map_or_else(|| id.to_string(), str::to_owned);
            server.delete(&format!("{data}/{}", encode(text))).expect(204)
        };
        delete(&posted[0]);
        delete(&posted[1]);
        delete(&posted[1]);
        delete(&server.get(&data).json()[0]["_id"]);
        assert_eq!(values(&server, &bed, channel), [2]);
    }
}

#[test]
fn a_deleted_channel_starts_anew_in_every_process() {
    let bed = Bed::new();
    let (server, other) = (bed.server(), bed.start("ingest", &[]));
    server.put(&bed.path("c/config"), COUNTING).expect(204);
    server.post(&bed.path("c_raw_1/data"), samples([7])).expect(200);
    other.post(&bed.path("c/data?wait=true"), samples(0..20)).expect(200);
    other.post(&bed.path("c/data?wait=true"), "{ts: 1, data: {v: {}}}\n{ts: 2}").expect(200);

    let delete = |from: &Http| from.delete(&bed.path("c")).expect(204);
    together(|| delete(&server), || delete(&other));
    assert_eq!((bed.slices("c").len(), bed.topics()), (0, vec![bed.topic("c_raw_1")]));
    delete(&server);

    other.post(&bed.path("c/data?wait=true"), samples([1, 2])).expect(200);
    server.post(&bed.path("c/data"), "{ts: 9, data: {v: 3}}").expect(200);
    assert_eq!(values(&server, &bed, "c"), [1, 2, 3]);
    assert_eq!(values(&server, &bed, "c_raw_1"), [7]);
}

#[test]
fn a_deletion_is_finished_by_another_process_and_the_first_cannot_wake_into_the_new_channel() {
    let bed = Bed::new();
    let (server, frozen) = (bed.server(), bed.start("ingest", &[]));
    server.post(&bed.path("c/data"), samples(0..5)).expect(200);
    begin_deleting(&bed, &frozen);
    frozen.signal(Signal::STOP);
    if is_marked(&bed) {
        let refusal = || Some(server.put(&bed.path("c/config"), "{}")).filter(|reply| reply.status != 204);
        eventually("the mark to be seen", refusal).expect(409).containing("being deleted");
    }
    eventually_eq("the mark to go", false, || is_marked(&bed));
    assert_eq!((bed.count("c"), bed.topics().len()), (0, 0));

    server.post(&bed.path("c/data"), samples([9])).expect(200);
    frozen.signal(Signal::CONT);
    // It answers this only after its own steps would have run.
    frozen.put(&bed.path("clock/config"), "{}").expect(204);
    frozen.delete(&bed.path("clock")).expect(204);
    assert_eq!((values(&server, &bed, "c"), published(&bed, "c")), (vec![json!(9)], 1));
}
