//! A packer is killed, and another is frozen, at each step of a commit and of a sweep. A reader checks all along.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use bson::oid::ObjectId;
use bson::{Document, doc};

use super::{ids_with, pack, packed_config, upkeep_path};
use crate::harness::*;

const STEPS: [&str; 7] = [
    "pack-before-blocks",
    "pack-before-commit",
    "pack-after-commit",
    "pack-before-removing-fresh",
    "pack-before-removing-deletes",
    "sweep-before-commit",
    "sweep-after-commit",
];
const BATCH: i64 = 20;

struct Channel<'a> {
    bed: &'a Bed,
    server: Hvdf,
    /// The samples with the times below this are readable.
    stored: AtomicI64,
}

impl Channel<'_> {
    /// Leaves fresh samples, a delete, and a run that no manifest lists.
    fn make_work(&self) {
        let first = self.stored.load(SeqCst);
        let mut samples: Vec<_> =
            (first..first + BATCH).map(|ts| json!({"ts": ts, "source": ts % 3, "data": {"v": 1}})).collect();
        samples.push(json!({"ts": first, "source": "to be deleted"}));
        let ids = self.server.post(&self.bed.path("c/data"), Value::from(samples)).expect(200).array();
        self.stored.store(first + BATCH, SeqCst);
        self.server
            .delete(&self.bed.path(&format!("c/data/{}", ids.last().unwrap()["$oid"].as_str().unwrap())))
            .expect(204);
        block_on(self.slice().insert_one(doc! {"_id": format!("run:{}:0000", ObjectId::new())})).unwrap();
    }

    fn slice(&self) -> mongodb::Collection<Document> {
        self.bed.feed_db().collection("c_raw_")
    }

    /// In place of waiting for them to run out.
    fn end_leases(&self) {
        block_on(self.slice().delete_one(doc! {"_id": "packer"})).unwrap();
        block_on(self.bed.metadata_db().collection::<Document>("task_runs").delete_many(doc! {})).unwrap();
    }

    /// A writer of another pool stores nothing, and packs when it is told to.
    fn packer(&self, failpoint: &str) -> Hvdf {
        self.bed.command("writer").set("writer.pool=packers").env("FAILPOINT", failpoint).start()
    }

    fn check_reads(&self) {
        let stored = self.stored.load(SeqCst);
        let window = format!("source=[0,1,2]&from=0&to={stored}");
        let samples =
            self.server.get(&self.bed.path(&format!("c/data?order=asc&limit=100000&{window}"))).expect(200).array();
        assert_eq!(
            samples.iter().map(|sample| sample["ts"].as_i64().unwrap()).collect::<Vec<_>>(),
            Vec::from_iter(0..stored)
        );
        let sums = self.server.get(&self.bed.path(&format!("c/aggregate?every=1d&fields=data.v&ops=sum&{window}")));
        assert_eq!(sums.expect(200).json()[0]["data"]["v"]["sum"], stored);
    }

    fn check_deletes(&self) {
        assert_eq!(self.server.get(&self.bed.path("c/data?source=to%20be%20deleted")).expect(200).json(), json!([]));
    }
}

fn is_frozen(process: &Hvdf) -> bool {
    std::fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap().contains("T (stopped)")
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn no_read_is_short_or_repeats_a_sample_wherever_a_packer_stops() {
    let bed = Bed::new();
    let channel = Channel { bed: &bed, server: bed.server(), stored: AtomicI64::new(0) };
    channel.server.put(&bed.path("c/config"), packed_config()).expect(204);
    channel.make_work();
    let upkeep = upkeep_path(&bed, "c");
    let is_over = AtomicBool::new(false);

    std::thread::scope(|scope| {
        let _over = SetOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                channel.check_reads();
            }
        });
        for step in STEPS {
            let doomed = channel.packer(&format!("{step}:1"));
            eventually(&format!("a kill at {step}"), || {
                channel.make_work();
                doomed.admin.request("POST", &upkeep).try_call().ok();
                doomed.exit_status()
            });
            channel.check_deletes();
            channel.end_leases();

            let sleeper = channel.packer(&format!("{step}:1:freeze"));
            std::thread::scope(|scope| {
                let mut runs = Vec::new();
                eventually(&format!("a freeze at {step}"), || {
                    if is_frozen(&sleeper) {
                        return Some(());
                    }
                    if runs.iter().all(std::thread::ScopedJoinHandle::is_finished) {
                        channel.make_work();
                        runs.push(scope.spawn(|| sleeper.admin.request("POST", &upkeep).try_call().is_ok()));
                    }
                    None
                });
                // Another packer does the same work, and more, before the first wakes up.
                channel.end_leases();
                channel.make_work();
                pack(&channel.server, &bed, "c");
                sleeper.signal(Signal::CONT);
            });
            channel.check_reads();
            channel.check_deletes();
        }
    });

    eventually("the sweep", || {
        pack(&channel.server, &bed, "c");
        let manifest = block_on(channel.slice().find_one(doc! {"_id": "manifest"})).unwrap().unwrap().to_string();
        ids_with(&bed, "c", "run:").iter().all(|id| manifest.contains(id.split(':').nth(1).unwrap())).then_some(())
    });
    channel.check_reads();
    let in_blocks: i32 = bed.stored("c").iter().filter_map(|block| block.get_i32("count").ok()).sum();
    assert_eq!(i64::from(in_blocks), channel.stored.load(SeqCst));
}
