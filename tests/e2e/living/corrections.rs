//! `on_duplicate`.

use super::*;

/// Without `_id`.
fn contents(server: &Http, bed: &Bed, channel: &str) -> Value {
    let mut samples = export(server, bed, channel);
    samples.iter_mut().for_each(|sample| drop(sample.as_object_mut().unwrap().shift_remove("_id")));
    samples.into()
}

#[test]
fn the_later_sample_wins_and_a_replay_brings_no_earlier_one_back() {
    let bed = Bed::new();
    let mut server = bed.server();
    let channels = ["replace", "merge"];
    for channel in channels {
        configure(&server, &bed, channel, json!({"storage": keyed(channel)}));
        post(&server, &bed, channel, json!({"ts": 1, "source": "a", "note": 1, "data": {"x": 1, "y": {"p": 1}}}));
        let twice = json!([{"ts": 1, "source": "a", "data": {"x": 2, "z": 2}}, {"ts": 1, "source": "a", "data": {"y": {"q": 3}}}]);
        post(&server, &bed, channel, twice.clone());
        post(&server, &bed, channel, twice);
        post(&server, &bed, channel, json!([{"ts": 2, "data": {"x": 1}}, {"ts": 2, "data": {"y": 2}}]));
        // Samples without a source stay in order too, however long lies between them.
        for x in 3..12 {
            server
                .post(&bed.path(&format!("{channel}/data?wait=false")), json!({"ts": 2, "data": {"x": x}}))
                .expect(200);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        await_read(&bed, &bed.topic(channel));
    }
    let expected = [
        json!([{"ts": 1, "source": "a", "data": {"y": {"q": 3}}}, {"ts": 2, "data": {"x": 11}}]),
        json!([{"ts": 1, "source": "a", "data": {"x": 2, "y": {"p": 1, "q": 3}, "z": 2}}, {"ts": 2, "data": {"x": 11, "y": 2}}]),
    ];
    assert_eq!(channels.map(|channel| contents(&server, &bed, channel)), expected);
    reset(&bed, &mut server, &topics(&bed, &channels));
    assert_eq!(channels.map(|channel| contents(&server, &bed, channel)), expected);
    assert_eq!(channels.map(|channel| state(&server, &bed, channel)["dead_letters"].clone()), [0, 0]);
}

#[test]
fn across_partitions_a_replay_changes_nothing_either() {
    let bed = Bed::new();
    let mut server = bed.server();
    configure(&server, &bed, "c", json!({"storage": keyed("replace"), "topic": {"partitions": 3}}));
    let (producer, topic) = (bed.producer(), bed.topic("c"));
    let send = |partition: i32, ts: i64, v: i64| {
        let value = json!({"ts": ts, "source": "a", "data": v}).to_string();
        producer.send_record(&topic, Record { partition: Some(partition), ..Record::of(&value) });
        eventually("the sample", || export(&server, &bed, "c").iter().any(|it| it["data"] == v).then_some(()));
    };
    [(0, 1), (1, 2), (2, 3), (1, 4)].into_iter().for_each(|(partition, v)| send(partition, 1, v));
    send(0, 2, 5);
    server.delete(&bed.path(&format!("c/data/{}", encode("{source: 'a', ts: 2}")))).expect(204);
    send(1, 2, 6);

    reset(&bed, &mut server, &[topic]);
    assert_eq!(
        contents(&server, &bed, "c"),
        json!([{"ts": 1, "source": "a", "data": 4}, {"ts": 2, "source": "a", "data": 6}])
    );
}

#[test]
fn a_listeners_rollup_counts_a_correction_as_one_more_sample() {
    let bed = Bed::new();
    let server = bed.server();
    configure(&server, &bed, "sums", json!({"storage": rollup()}));
    let listeners = json!([{"type": "channel", "config": {"channel": "sums"}}]);
    configure(&server, &bed, "c", json!({"storage": keyed("replace"), "listeners": listeners}));
    [100, 1].into_iter().for_each(|v| drop(post(&server, &bed, "c", json!({"ts": 1, "data": {"v": v}}))));
    assert_eq!(export(&server, &bed, "sums")[0]["data"]["v"], json!({"count": 2, "total": 101}));
}

#[test]
fn it_needs_ids_that_repeat_and_a_correction_that_an_index_refuses_is_a_dead_letter() {
    let bed = Bed::new();
    let server = bed.server();
    let path = bed.path("c/config");
    server
        .put(&path, "{storage: {type: 'raw', config: {on_duplicate: 'merge'}}}")
        .expect(422)
        .containing("needs source_time");
    server.put(&path, json!({"storage": keyed("ignore")})).expect(422).containing("on_duplicate");

    let indexes = json!({"indexes": [{"keys": {"data": 1}, "options": {"unique": true}}]});
    let tasks = json!([{"type": "ensure_indexes", "period": 60_000, "config": indexes}]);
    configure(&server, &bed, "c", json!({"storage": keyed("replace"), "tasks": tasks}));
    post(&server, &bed, "c", json!([{"ts": 1, "data": 1}, {"ts": 2, "data": 2}]));
    server.post(&bed.path("c/data"), "[{ts: 1, data: 3}, {ts: 2, data: 3}]").expect(409).containing("duplicate key");
    assert_eq!(contents(&server, &bed, "c"), json!([{"ts": 1, "data": 3}, {"ts": 2, "data": 2}]));
}
