//! What a killed or frozen packer does to deletes, and leaves on disk. The fault test checks reads under traffic.

use super::packed_config;
use crate::harness::*;

const BATCH: usize = 20;

/// Posts a batch, and deletes the oldest sample. That one is mostly in a run, which the packer then has to rewrite.
fn make_work(bed: &Bed, server: &Hvdf, live_ids: &mut Vec<String>) {
    let samples = (0..BATCH).map(|n| json!({"ts": live_ids.len() + n, "source": n % 3}));
    let ids = server.post(&bed.path("c/data"), Value::from_iter(samples)).expect(200).array();
    live_ids.extend(ids.iter().map(|id| id["$oid"].as_str().unwrap().to_owned()));
    let oldest = live_ids.remove(0);
    server.delete(&bed.path(&format!("c/data/{oldest}"))).expect(204);
}

#[track_caller]
fn assert_readable(bed: &Bed, server: &Hvdf, live_ids: &[String]) {
    let samples = server.get(&bed.path("c/data?limit=100000")).expect(200).array();
    let mut read: Vec<_> = samples.iter().map(|sample| sample["_id"].as_str().unwrap()).collect();
    let mut live = live_ids.to_vec();
    read.sort();
    live.sort();
    assert_eq!(read, live);
}

#[test]
fn deletes_hold_and_nothing_is_left_behind_wherever_a_packer_stops() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), packed_config()).expect(204);
    let packers = Packers::of(&bed, "c");
    // A writer of another pool stores nothing, and packs when it is told to.
    let mut packer = packers.writer().set("writer.pool=packers").start();
    let mut live_ids = Vec::new();

    for step in PackerStep::ALL {
        packers.stop_at(step, Stop::Kill, &[&packer], || make_work(&bed, &server, &mut live_ids));
        assert_readable(&bed, &server, &live_ids);
        packer.restart();

        packers.stop_at(step, Stop::Freeze, &[&packer], || make_work(&bed, &server, &mut live_ids));
        // Another packer does the same work, and more, before the first wakes up.
        make_work(&bed, &server, &mut live_ids);
        packers.finish_work(&server);
        packer.signal(Signal::CONT);
        packers.finish_work(&packer);
        assert_readable(&bed, &server, &live_ids);
    }

    packer.stop();
    packers.finish_work(&server);
    assert_readable(&bed, &server, &live_ids);
    let in_blocks: i32 = bed.stored("c").iter().filter_map(|block| block.get_i32("count").ok()).sum();
    assert_eq!(in_blocks as usize, live_ids.len());
}
