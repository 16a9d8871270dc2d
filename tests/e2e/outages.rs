//! Services without their dependencies: before those have started, and after they have gone.

use std::time::{Duration, Instant};

use crate::harness::*;

const REFUSAL_LIMIT: Duration = Duration::from_secs(10);
const STOP_LIMIT: Duration = Duration::from_secs(15);

fn start_all(bed: &Bed) -> [Hvdf; 4] {
    ["ingest", "writer", "query", "server"].map(|command| bed.start(command, &[]))
}

#[track_caller]
fn assert_refused_in_time(ingest: &Hvdf, path: &str) {
    let started = Instant::now();
    let refusal = ingest.post(path, json!({"ts": 9})).expect(503);
    assert!(started.elapsed() < REFUSAL_LIMIT, "the 503 took {:?}", started.elapsed());
    assert!(refusal.header("retry-after").is_some());
}

#[track_caller]
fn assert_stop_in_time(services: &[Hvdf]) {
    let started = Instant::now();
    services.iter().for_each(|hvdf| hvdf.signal(Signal::TERM));
    for hvdf in services {
        let status = hvdf.wait(STOP_LIMIT.saturating_sub(started.elapsed()));
        assert!(status.is_some_and(|status| status.code().is_some()), "{status:?} after SIGTERM:\n{}", hvdf.log());
    }
}

#[test]
fn services_start_before_their_dependencies_and_outlive_them() {
    let bed = Bed::private();
    let (kafka, mongo, data) = (bed.services.kafka(), bed.services.mongo(), bed.path("cpu/data"));
    kafka.stop();
    mongo.stop();
    let all = start_all(&bed);
    let [ingest, _, query, _] = &all;
    std::thread::scope(|scope| {
        for hvdf in &all {
            scope.spawn(|| {
                hvdf.admin.get("/ping").expect(200);
                hvdf.admin.get("/ready").expect(503);
                assert_eq!(hvdf.admin.get("/healthcheck").expect(500).json()["database"]["healthy"], false);
            });
        }
        scope.spawn(|| assert_refused_in_time(ingest, &bed.path("early/data")));
        query.get(&data).expect(503);
    });

    mongo.start().unwrap();
    query.await_ready();
    ingest.admin.get("/ready").expect(503);
    kafka.start().unwrap();
    all.iter().for_each(Hvdf::await_ready);
    ingest.post(&format!("{data}?wait=true"), json!({"ts": 1})).expect(200);

    kafka.kill();
    std::thread::scope(|scope| {
        scope.spawn(|| assert_refused_in_time(ingest, &data));
        assert_refused_in_time(ingest, &bed.path("new/data"));
    });
    eventually_eq("ingest's /ready", 503, || ingest.admin.get("/ready").status);
    assert_eq!(query.get(&data).expect(200).array().len(), 1, "query needs no Kafka");

    mongo.kill();
    assert_stop_in_time(&all);
}

#[test]
fn sigterm_ends_services_whose_dependencies_hang_and_nothing_is_lost() {
    let bed = Bed::private();
    let (kafka, mongo, data) = (bed.services.kafka(), bed.services.mongo(), bed.path("cpu/data"));
    let all = start_all(&bed);
    let [ingest, _, query, server] = &all;
    all.iter().for_each(Hvdf::await_ready);
    ingest.post(&format!("{data}?wait=true"), json!({"ts": 1})).expect(200);

    mongo.signal(Signal::STOP);
    ingest.post(&data, json!({"ts": 2})).expect(200);
    std::thread::scope(|scope| {
        // These two are still open when the signal comes.
        scope.spawn(|| query.request("GET", &data).try_call());
        scope.spawn(|| server.request("POST", &bed.path("waiting/data")).body("{}").try_call());
        std::thread::sleep(Duration::from_secs(1));
        kafka.signal(Signal::STOP);
        assert_refused_in_time(ingest, &bed.path("new/data"));
        assert_stop_in_time(&all);
    });

    mongo.signal(Signal::CONT);
    kafka.signal(Signal::CONT);
    let _writer = bed.start("writer", &[]);
    bed.await_count("cpu", 2);
}

/// More requests than librdkafka sends to one partition at a time, so that most wait inside ingest.
#[test]
fn a_crowd_at_one_partition_is_stored_once_after_a_pause_and_refused_in_time_after_a_crash() {
    const CROWD: u64 = 24;
    let bed = Bed::on(Services::new().with_kafka(|_| ()));
    let (kafka, server, data) = (bed.services.kafka(), bed.server(), bed.path("cpu/data"));
    server.put(&bed.path("cpu/config"), "{topic: {partitions: 1}}").expect(204);
    server.post(&data, json!({"ts": 0})).expect(200);
    let in_flight = || server.metric("hvdf_ingest_in_flight_bytes", &[]);

    kafka.signal(Signal::STOP);
    std::thread::scope(|scope| {
        for _ in 0..CROWD {
            scope.spawn(|| server.post(&data, json!({"ts": 1, "data": "x".repeat(10_000)})).expect(200));
        }
        eventually("the crowd", || (in_flight() > (CROWD * 10_000) as f64).then_some(()));
        kafka.signal(Signal::CONT);
    });
    assert_eq!(bed.count("cpu"), 1 + CROWD);

    kafka.kill();
    std::thread::scope(|scope| (0..CROWD).for_each(|_| _ = scope.spawn(|| assert_refused_in_time(&server, &data))));
    eventually_eq("the room to come back", 0.0, in_flight);
}
