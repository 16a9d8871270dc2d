//! Writers that come and go, channels that change their pool, and one writer with many channels.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;
use crate::replays::{counting, samples, sums};

/// Posts to the channel `cpu` for as long as `act` runs, and answers how many samples that was.
fn under_load(bed: &Bed, ingest: &Http, act: impl FnOnce()) -> i64 {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut sent = 0;
            while !done.load(Ordering::Relaxed) {
                ingest.post(&bed.path("cpu/data"), samples(sent..sent + 16)).expect(200);
                sent += 16;
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
            sent
        });
        let ending = Done(&done);
        act();
        drop(ending);
        load.join().unwrap()
    })
}

fn partitions(writer: &Hvdf) -> f64 {
    writer.metric("hvdf_writer_partitions", &[])
}

fn await_work(writer: &Hvdf) {
    eventually("the writer to store", || (writer.metric("hvdf_writer_samples_stored_total", &[]) > 0.0).then_some(()));
}

#[test]
fn writers_join_and_leave_under_load_and_only_the_moved_partitions_stop() {
    let bed = Bed::new();
    let (ingest, query, first) = (bed.start("ingest", &[]), bed.start("query", &[]), bed.start("writer", &[]));
    ingest.put(&bed.path("cpu/config"), json!({"storage": counting(), "topic": {"partitions": 6}})).expect(204);
    let sent = under_load(&bed, &ingest, || {
        await_work(&first);
        let second = bed.start("writer", &[]);
        eventually_eq("an even split", (3.0, 3.0), || (partitions(&first), partitions(&second)));
        await_work(&second);
        let given_up: Vec<_> = first.log().lines().filter(|line| line.contains("gives up")).map(String::from).collect();
        assert!(given_up.len() == 1 && given_up[0].contains("gives up 3 partitions"), "{given_up:?}");
        eventually_eq("the live writers", 2, || query.get(&bed.path("cpu")).json()["live_writers"].clone());
        assert!(second.stop().success());
        eventually_eq("the partitions' return", 6.0, || partitions(&first));
    });
    eventually_eq("the sums", (sent, (0..sent).sum()), || sums(&query, &bed, "cpu"));
}

#[test]
fn a_channel_moves_between_pools_and_shows_when_its_pool_is_empty() {
    let bed = Bed::new();
    let (ingest, query, usual) = (bed.start("ingest", &[]), bed.start("query", &[]), bed.start("writer", &[]));
    let move_to = |pool| ingest.put(&bed.path("cpu/config"), json!({"storage": counting(), "pool": pool})).expect(204);
    move_to("default");
    let sent = under_load(&bed, &ingest, || {
        await_work(&usual);
        move_to("bulk");
        eventually_eq("the first pool to let go", 0.0, || partitions(&usual));
        let state = query.get(&bed.path("cpu")).expect(200).containing("no live writer").json();
        assert_eq!((&state["pool"], &state["live_writers"]), (&json!("bulk"), &json!(0)));

        let bulk = bed.start("writer", &["writer.pool=bulk"]);
        await_work(&bulk);
        // Back to a group whose own commits are now far behind.
        move_to("default");
        eventually_eq("the return", (4.0, 0.0), || (partitions(&usual), partitions(&bulk)));
    });
    eventually_eq("the sums", (sent, (0..sent).sum()), || sums(&query, &bed, "cpu"));
}

#[test]
fn a_channel_that_cannot_drain_holds_up_no_other() {
    let bed = Bed::new();
    let server = bed.start("server", &["writer.memory_budget_mib=64"]);
    // One sample at a time, and a backlog many times what the writer may hold.
    let batching = json!({"type": "batching", "config": {"target_batch_size": 1, "thread_count": 1}});
    server.put(&bed.path("slow/config"), json!({"interceptors": [batching]})).expect(204);
    let (producer, sample) = (bed.producer(), json!({"ts": 1, "data": "x".repeat(200)}).to_string());
    (0..100_000).for_each(|_| producer.enqueue(&bed.topic("slow"), Record::of(&sample)));
    producer.flush();
    eventually("the slow channel to start", || (bed.count("slow") > 0).then_some(()));

    for ts in 0..10 {
        server.post(&bed.path("quick/data"), json!({"ts": ts})).expect(200);
    }
    assert!(bed.count("slow") < 50_000);
}

#[test]
fn partitions_whose_backlogs_lie_apart_in_time_are_all_stored() {
    const RECORDS: i64 = 600;
    let bed = Bed::new();
    let (topic, producer) = (bed.create_channel_topics(1, 3).remove(0), bed.producer());
    let (now_ms, sample) = (bson::DateTime::now().timestamp_millis(), json!({"data": "x".repeat(20_000)}).to_string());
    // One lies wholly before the others, and of those one runs four times as fast.
    for (partition, first_ms, step_ms) in [(0, now_ms - 60_000, 1), (1, now_ms - 10_000, 1), (2, now_ms - 10_000, 4)] {
        for n in 0..RECORDS {
            let (partition, timestamp_ms) = (Some(partition), Some(first_ms + n * step_ms));
            producer.enqueue(&topic, Record { partition, timestamp_ms, ..Record::of(&sample) });
        }
    }
    producer.flush();
    let writer = bed.start("writer", &[]);
    eventually_eq("the samples", 3.0 * RECORDS as f64, || writer.metric("hvdf_writer_samples_stored_total", &[]));
    assert_eq!(bed.count("c0"), 3 * RECORDS as u64);
}

#[test]
fn one_writer_serves_a_thousand_channels() {
    const CHANNELS: usize = 1000;
    // On services of its own, since the other tests' writers would all have to list these topics.
    let bed = Bed::private();
    let topics = bed.create_channel_topics(CHANNELS, 1);
    let (producer, batch) = (bed.producer(), samples(0..20).to_string());
    topics.iter().for_each(|topic| producer.enqueue(topic, Record::of(&batch)));
    producer.flush();

    let writer = bed.start("writer", &[]);
    let stored = || writer.metric("hvdf_writer_samples_stored_total", &[]) as usize;
    poll_for(3 * DEADLINE, || (stored() >= 20 * CHANNELS).then_some(())).expect("every channel's samples");
    assert!((0..CHANNELS).all(|number| {
        let collection = bed.feed_db().collection::<bson::Document>(&format!("c{number}_raw_"));
        block_on(collection.count_documents(bson::doc! {})).unwrap() == 20
    }));
    eventually_eq("its partitions", CHANNELS as f64, || partitions(&writer));
}
