//! `DELETE …/data?from&to`.

use super::*;

const CHANNELS: [&str; 4] = ["raw", "keyed", "packed", "rollup"];

fn configure_all(server: &Http, bed: &Bed) {
    let storages = [json!({"type": "raw"}), keyed("refuse"), json!({"type": "packed"}), rollup()];
    for (channel, storage) in CHANNELS.into_iter().zip(storages) {
        configure(server, bed, channel, json!({"collection_period": 1000, "storage": storage}));
    }
}

#[track_caller]
fn delete(server: &Http, bed: &Bed, channel: &str, criteria: &str) -> usize {
    let answer = server.delete(&bed.path(&format!("{channel}/data?{criteria}"))).expect(200).json();
    answer["deleted"].as_u64().unwrap() as usize
}

#[test]
fn it_removes_what_a_read_returns_and_a_replay_changes_nothing() {
    let bed = Bed::new();
    let mut server = bed.server();
    configure_all(&server, &bed);
    let mut expected = Vec::new();
    for channel in CHANNELS {
        post(&server, &bed, channel, samples(-500..14_000));
        let field = if channel == "rollup" { "data.v.total" } else { "data.v" };
        let simple = encode(json!({field: {"$gt": 300}}));
        let for_mongodb = encode(json!({field: {"$mod": [2, 0]}}));
        let all_criteria = [
            "from=-20&to=30".to_owned(),
            format!("from=900&to=1100&source={}", encode(r#"["a","c"]"#)),
            format!("from=0&to=500&query={simple}"),
            format!("from=0&to=2000&source=b&query={for_mongodb}"),
            "from=2500&to=13990".to_owned(),
        ];
        for criteria in all_criteria {
            let mut left = export(&server, &bed, channel);
            let read = server.get(&bed.path(&format!("{channel}/data?{criteria}&limit=20000"))).expect(200).array();
            assert!(!read.is_empty(), "{channel}: {criteria}");
            assert_eq!(delete(&server, &bed, channel, &format!("{criteria}&dry_run=true")), read.len());
            assert_eq!(delete(&server, &bed, channel, &criteria), read.len(), "{channel}: {criteria}");
            let ids: std::collections::HashSet<_> = read.iter().map(|sample| &sample["_id"]).collect();
            left.retain(|sample| !ids.contains(&sample["_id"]));
            assert!(export(&server, &bed, channel) == left, "{channel}: {criteria}");
        }
        post(&server, &bed, channel, samples([0, 3000]));
        assert!([0, 3000].iter().all(|ts| times(&server, &bed, channel).contains(ts)), "{channel}");
        expected.push(export(&server, &bed, channel));
    }
    reset(&bed, &mut server, &topics(&bed, &CHANNELS));
    for (channel, expected) in CHANNELS.into_iter().zip(expected) {
        assert!(export(&server, &bed, channel) == expected, "{channel}");
        assert_eq!(state(&server, &bed, channel)["dead_letters"], 0);
    }
}

#[test]
fn it_takes_what_was_sent_before_it_and_nothing_that_was_sent_after() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &["ingest.wait_timeout=1s"]), bed.start("query", &[]));
    configure_all(&ingest, &bed);
    // The listeners' channels get their samples from the topic of another.
    let listeners = CHANNELS.map(|channel| json!({"type": "channel", "config": {"channel": channel}}));
    configure(&ingest, &bed, "source", json!({"listeners": listeners}));
    let send = |channel: &str, ts: i64, v: i64| {
        let sample = json!({"ts": ts, "source": channel == "source", "data": {"v": v}});
        ingest.post(&bed.path(&format!("{channel}/data")), sample).expect(200);
    };
    let all = [&CHANNELS[..], &["source"]].concat();
    all.iter().for_each(|channel| [1000, 2000, 3000].into_iter().for_each(|ts| send(channel, ts, 1)));
    for channel in CHANNELS {
        assert_eq!(delete(&ingest, &bed, channel, "from=0&to=2500"), 0);
    }
    ingest.delete(&bed.path("raw/data?from=0&to=1&wait=true")).expect(202);
    assert_eq!(state(&query, &bed, "raw")["range_deletes"].as_array().unwrap().len(), 2);
    all.iter().for_each(|channel| send(channel, 2000, 5));

    let mut writer = bed.stoppable_writer().start();
    bed.stop_writer_at("range-delete-after-slice", Stop::Kill, &[&writer], || ());
    bed.end_task_leases();
    writer.restart();
    let values = |channel: &str| {
        let value =
            |it: &Value| (it["ts"].as_i64().unwrap(), it["data"]["v"].as_i64().or(it["data"]["v"]["total"].as_i64()));
        Vec::from_iter(export(&query, &bed, channel).iter().map(value))
    };
    let expected = [(2000, Some(5)), (2000, Some(5)), (3000, Some(1)), (3000, Some(1))];
    topics(&bed, &all).iter().for_each(|topic| await_read(&bed, topic));
    CHANNELS.iter().for_each(|channel| assert_eq!(values(channel), expected, "{channel}"));
    assert_eq!(values("source").len(), 4);
    reset(&bed, &mut writer, &topics(&bed, &all));
    CHANNELS.iter().for_each(|channel| assert_eq!(values(channel), expected, "{channel}"));
}

#[test]
fn a_replay_still_gives_listeners_what_a_filter_has_spared() {
    let bed = Bed::new();
    let mut server = bed.server();
    post(&server, &bed, "c", samples(0..6));
    assert_eq!(delete(&server, &bed, "c", &format!("from=0&to=5&query={}", encode("{'data.v': {$gte: 2}}"))), 3);
    configure(&server, &bed, "c", json!({"listeners": [{"type": "channel", "config": {"channel": "copy"}}]}));
    reset(&bed, &mut server, &topics(&bed, &["c"]));
    assert_eq!([times(&server, &bed, "c"), times(&server, &bed, "copy")], [[0, 1, 5]; 2]);
}

#[test]
fn a_bad_request_deletes_nothing() {
    let bed = Bed::new();
    let server = bed.server();
    post(&server, &bed, "c", samples(0..3));
    let refusals = [
        ("".to_owned(), "from: a range delete needs both"),
        ("from=0".to_owned(), "to: a range delete needs both"),
        ("from=5&to=0".to_owned(), "before from"),
        ("from=0&to=5&limit=1".to_owned(), "limit"),
        ("from=0&to=5&dry_run=perhaps".to_owned(), "dry_run"),
        (format!("from=0&to=5&query={}", encode("{v: {$nope: 1}}")), "$nope"),
        (format!("from=0&to=5&query={}", encode("{$where: 'true'}")), "$where"),
    ];
    for (criteria, fault) in refusals {
        server.delete(&bed.path(&format!("c/data?{criteria}"))).expect(400).containing(fault);
    }
    assert_eq!(times(&server, &bed, "c"), [0, 1, 2]);
    assert_eq!(delete(&server, &bed, "none", "from=0&to=now"), 0);
    assert_eq!(state(&server, &bed, "none")["exists"], false);
}

/// Ingest cannot see that, since the channel has no sample yet.
#[test]
fn one_that_mongodb_refuses_is_given_up_and_holds_nothing_back() {
    let bed = Bed::new();
    let (ingest, query) = (bed.start("ingest", &[]), bed.start("query", &[]));
    ingest.post(&bed.path("c/data"), samples([1])).expect(200);
    delete(&ingest, &bed, "c", &format!("from=0&to=5&query={}", encode("{v: {$nope: 1}}")));
    let _writer = bed.start("writer", &[]);
    post(&ingest, &bed, "c", samples([2]));
    assert_eq!(times(&query, &bed, "c"), [1, 2]);
    query.get(&bed.path("c")).containing("the range delete from 0 to 5 was given up").containing("$nope");
}
