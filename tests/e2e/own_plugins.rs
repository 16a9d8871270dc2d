//! Programs with plugins of their own: `examples/custom_plugins.rs`, and `tests/programs/every_slot.rs`.

use crate::harness::*;
use crate::rollups::{dead_letters, read, rollup};

fn every_slot(bed: &Bed) -> Hvdf {
    bed.command("server").example("every_slot").start()
}

fn seen(server: &Hvdf) -> Value {
    server.admin.post("/tasks/seen", "").expect(200).json()
}

fn slow_raw() -> Value {
    json!({"type": "slow", "config": {"inner": {"type": "raw"}}})
}

#[test]
fn the_example_adds_plugins_a_check_a_task_and_a_command() {
    let bed = Bed::new();
    let server = bed.command("server").example("custom_plugins").start();
    let known = json!({"type": "known_sources", "config": {"sources": ["a"]}});
    server.put(&bed.path("t/config"), json!({"interceptors": [known], "storage": rollup(1000, &["mean"])})).expect(204);
    for value in [json!(1), json!(2.0), json!(6)] {
        server.post(&bed.path("t/data"), json!({"ts": 5, "source": "a", "data": {"v": value}})).expect(200);
    }
    server.post(&bed.path("t/data"), "{source: 'b'}").expect(422).containing("is not a known one");
    assert_eq!(read(&server, &bed, "t")[0]["data"], json!({"v": {"mean": 3.0}}));
    server.put(&bed.path("u/config"), "{interceptors: [{type: 'nope'}]}").expect(422).containing("known_sources");

    server.await_ready();
    server.admin.post("/tasks/maintenance?on=true", "").expect(200);
    eventually_eq("the check", false, || server.admin.get("/healthcheck").json()["maintenance"]["healthy"].clone());
    let printed = Launch::new(&["now"]).example("custom_plugins").output().stdout;
    assert!(printed.trim().parse::<i64>().unwrap() > 1_700_000_000_000);
}

#[test]
fn every_example_in_the_manual_is_accepted() {
    let bed = Bed::new();
    let ingest = bed.command("ingest").example("custom_plugins").set("listeners.webhook_hosts=hooks.example.com:443");
    let ingest = ingest.set("kafka.partitions=1").start();
    let blocks = include_str!("../../docs/channels.md").split("```json\n").skip(1);
    let examples: Vec<_> = blocks.map(|block| block.split_once("```").unwrap().0).collect();
    assert!(examples.len() >= 10);
    for (number, example) in examples.iter().enumerate() {
        let reply = ingest.put(&bed.path(&format!("example{number}/config")), example);
        assert_eq!(reply.status, 204, "{example}{}", reply.text);
    }
}

#[test]
fn a_writer_that_lacks_a_plugin_leaves_the_records_and_says_so() {
    let bed = Bed::new();
    let own = bed.command("ingest").example("custom_plugins").start();
    let known = json!({"type": "known_sources", "config": {"sources": ["a"]}});
    own.put(&bed.path("special/config"), json!({"interceptors": [known]})).expect(204);
    own.post(&bed.path("special/data"), "{ts: 1, source: 'a'}").expect(200);

    let plain = bed.server();
    plain.post(&bed.path("ordinary/data"), "{ts: 1}").expect(200);
    let reported = |text: String| text.contains("known_sources").then_some(());
    eventually("the writer's report", || reported(plain.get(&bed.path("special")).json()["writers"].to_string()));
    eventually("the health check", || reported(plain.admin.get("/healthcheck").text));
    assert_eq!((bed.count("special"), dead_letters(&plain, &bed, "special").len()), (0, 0));

    assert!(plain.stop().success());
    let _writer = bed.command("writer").example("custom_plugins").start();
    bed.await_count("special", 1);
}

#[test]
fn every_slot_takes_a_plugin_of_ones_own() {
    let bed = Bed::new();
    let server = every_slot(&bed);
    let config = json!({
        "time_slicing": {"type": "by_sign"},
        "storage": {"type": "raw", "config": {"id_factory": {"type": "text"}}},
        "listeners": [{"type": "probe"}],
        "tasks": [{"type": "probe", "period": 200}],
    });
    server.put(&bed.path("own/config"), config).expect(204);
    let task = || server.get(&bed.path("own")).json()["tasks"][0]["last"]["message"].clone();
    eventually_eq("the task's panic", "a plugin panicked: no slice yet", task);

    let ids = server.post(&bed.path("own/data"), "[{ts: 10}, {ts: 9}, {ts: -1}, {ts: 100}]").expect(200).json();
    assert_eq!(ids, json!(["at10", "at9", "at-1", "at100"]));
    assert_eq!(bed.slices("own"), ["own_raw_-1", "own_raw_1"]);
    eventually_eq("the listener", 4, || seen(&server)["notified"].clone());
    eventually_eq("the task", "saw 2 slices", task);

    server.post(&bed.path("own/data"), "{ts: 9, data: 'another'}").expect(409);
    server.delete(&bed.path("own/data/at10")).expect(204);
    let left = json!([{"_id": "at-1", "ts": -1}, {"_id": "at9", "ts": 9}, {"_id": "at100", "ts": 100}]);
    assert_eq!(json!(read(&server, &bed, "own")), left);
}

#[test]
fn a_plugin_that_panics_costs_one_sample() {
    let bed = Bed::new();
    let (server, producer) = (every_slot(&bed), bed.producer());
    let mut counting = rollup(1000, &["count"]);
    counting["config"]["rollup_ops"].as_array_mut().unwrap().push(json!({"type": "probe"}));
    for (slot, config) in [
        ("interceptor", json!({"interceptors": [{"type": "probe"}]})),
        ("storage", json!({"storage": slow_raw()})),
        ("operation", json!({"storage": counting})),
    ] {
        server.put(&bed.path(&format!("{slot}/config")), config).expect(204);
        let mut samples: Vec<_> = (1..=3).map(|ts| json!({"ts": ts, "data": {"v": 1}})).collect();
        samples[1]["panic"] = slot.into();
        producer.send(&bed.topic(slot), json!(samples));
    }
    for (slot, documents) in [("interceptor", 2), ("storage", 2), ("operation", 1)] {
        bed.await_count(slot, documents);
        let reason = format!("a plugin panicked: asked of the {slot}");
        assert_eq!(dead_letters(&server, &bed, slot), [(2, reason)]);
    }
    assert_eq!(read(&server, &bed, "operation")[0]["data"], json!({"v": {"count": 2}}));
    server.post(&bed.path("interceptor/data"), "{panic: 'interceptor'}").expect(422).containing("panicked");
}

#[test]
fn batching_goes_by_size_and_by_age_and_later_steps_see_batches() {
    let bed = Bed::new();
    let server = every_slot(&bed);
    let batching = |age: Value| json!({"type": "batching", "config": {"target_batch_size": 3, "max_batch_age": age}});
    let post = |channel: &str, ts: i64| {
        server.post(&bed.path(&format!("{channel}/data")), json!({"ts": ts, "source": "a"})).expect(200);
    };
    let by_size = json!({"interceptors": [batching(json!({"hours": 1})), {"type": "probe"}]});
    server.put(&bed.path("size/config"), by_size).expect(204);
    server.put(&bed.path("age/config"), json!({"interceptors": [batching(json!(500))]})).expect(204);
    (0..7).for_each(|ts| post("size", ts));
    bed.await_count("size", 6);
    post("age", 0);
    bed.await_count("age", 1);
    assert_eq!((bed.count("size"), &seen(&server)["batch_sizes"]), (6, &json!([3, 3])));
}

#[test]
fn thread_count_bounds_the_batches_in_flight() {
    let bed = Bed::new();
    let (server, producer) = (every_slot(&bed), bed.producer());
    for threads in [1, 2] {
        let batching = json!({"type": "batching", "config": {"target_batch_size": 1, "thread_count": threads}});
        let (channel, config) = (format!("c{threads}"), json!({"storage": slow_raw(), "interceptors": [batching]}));
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
        for number in 0..16 {
            producer.enqueue(&bed.topic(&channel), Record { partition: Some(number % 4), ..Record::of("{}") });
        }
        producer.flush();
        bed.await_count(&channel, 16);
        assert_eq!(seen(&server)["most_storing"], threads);
    }
}

#[test]
fn retry_paces_the_first_attempts_and_backoff_follows_them() {
    let bed = Bed::new();
    let server = every_slot(&bed);
    let retry = json!({"type": "retry", "config": {"max_retries": 2, "retry_period": {"seconds": 1}}});
    server.put(&bed.path("c/config"), json!({"interceptors": [retry, {"type": "probe"}]})).expect(204);
    bed.producer().send(&bed.topic("c"), "{outages: 4}");
    bed.await_count("c", 1);
    let waits_ms: Vec<u64> = serde_json::from_value(seen(&server)["waits_ms"].take()).unwrap();
    assert!(waits_ms.len() == 4 && waits_ms[..2].iter().all(|wait_ms| *wait_ms >= 1000), "{waits_ms:?}");
}
