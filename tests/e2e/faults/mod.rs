//! The proof of the promise: producers load a raw, a packed and a rollup channel while faults strike real processes
//! and their network, and at the end every sample is there once and every rollup is exact.
//!
//! `FAULT_SEED` (1) fixes the samples and the order, victims and pauses of the faults. `FAULT_SECONDS` (300) is the
//! length of the runs on demand: `cargo test --test e2e faults::long_run -- --ignored --nocapture`.

mod audit;
mod pipeline;
mod traffic;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::audit::Findings;
use self::pipeline::{Fault, PACKED, Pipeline, RAW, ROLLUP};
use self::traffic::Traffic;
use crate::harness::*;

const PROCESS_FAULTS: [Fault; 4] =
    [Fault::KillWriter, Fault::KillWriterBeforeProgress, Fault::FreezeWriter, Fault::KillIngest];
const STANDALONE_FAULTS: [Fault; 3] = [Fault::KillMongo, Fault::MongoAway, Fault::KillKafka];
/// These need a proxy in front of their server, which a replica set and a cluster of brokers do not have.
const MONGO_LINK_FAULTS: [Fault; 6] = [
    Fault::SilenceMongo,
    Fault::SilenceMongoWrite,
    Fault::LoseSamplesReply,
    Fault::LoseBlocksReply,
    Fault::LoseRollupsReply,
    Fault::LoseProgressReply,
];
const KAFKA_LINK_FAULTS: [Fault; 2] = [Fault::SilenceKafka, Fault::LoseProduceReply];

struct Plan {
    faults: Vec<Fault>,
    channels: &'static [&'static str],
    /// Every fault strikes once, and then again in a new order until this has passed.
    duration: Duration,
    request_samples: u64,
    writer_failpoint: Option<&'static str>,
}

impl Plan {
    fn short(faults: &[&[Fault]]) -> Self {
        let faults = faults.concat();
        Self {
            faults,
            channels: &[RAW, PACKED, ROLLUP],
            duration: Duration::ZERO,
            request_samples: 10,
            writer_failpoint: None,
        }
    }

    fn long(faults: &[&[Fault]]) -> Self {
        let duration = Duration::from_secs(number_from_env("FAULT_SECONDS", 300));
        Self { duration, request_samples: 50, ..Self::short(faults) }
    }

    fn run(mut self, bed: &Bed) -> Findings {
        let (seed, started) = (number_from_env("FAULT_SEED", 1), Instant::now());
        let mut random = StdRng::seed_from_u64(seed);
        let mut pipeline = Pipeline::start(bed, self.channels, self.writer_failpoint);
        let traffic = Traffic::new(bed, seed, self.channels, self.request_samples, pipeline.ingest_addresses());
        let mut struck = BTreeMap::<Fault, u32>::new();
        traffic.during(|| {
            while struck.is_empty() || started.elapsed() < self.duration {
                self.faults.shuffle(&mut random);
                for &fault in &self.faults {
                    std::thread::sleep(Duration::from_millis(random.random_range(100..1500)));
                    println!("{:4} s: {fault:?}", started.elapsed().as_secs());
                    pipeline.strike(fault, &mut random, &traffic);
                    *struck.entry(fault).or_default() += 1;
                    // Otherwise the next fault meets the recovery from this one.
                    if random.random() {
                        pipeline.await_caught_up();
                    }
                }
            }
        });
        pipeline.await_caught_up();
        let findings = audit::audit(bed, &traffic, self.channels);
        println!("seed {seed}, {} s, {struck:?}\n{traffic}\n{findings:?}", started.elapsed().as_secs());
        findings
    }
}

fn number_from_env(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|error| panic!("{name}: {error}")))
}

fn bed_behind_proxies() -> Bed {
    Bed::on(Services::at("", "").with_proxied_kafka().with_proxied_mongo())
}

#[test]
fn every_process_fault_once() {
    assert_eq!(Plan::short(&[&PROCESS_FAULTS, &STANDALONE_FAULTS]).run(&Bed::private()), Findings::default());
}

#[test]
fn every_network_fault_once() {
    assert_eq!(Plan::short(&[&MONGO_LINK_FAULTS, &KAFKA_LINK_FAULTS]).run(&bed_behind_proxies()), Findings::default());
}

#[test]
fn without_the_rollup_guard_the_audit_finds_double_counts() {
    let plan = Plan::short(&[&[Fault::KillWriterBeforeProgress]]);
    let plan = Plan { channels: &[ROLLUP], writer_failpoint: Some("no-rollup-guard"), ..plan };
    let findings = plan.run(&Bed::new());
    assert!(findings.counted_twice > 0 && findings.wrong_rollups > 0, "{findings:?}");
}

#[test]
#[ignore = "takes FAULT_SECONDS"]
fn long_run() {
    let plan = Plan::long(&[&PROCESS_FAULTS, &STANDALONE_FAULTS, &MONGO_LINK_FAULTS, &KAFKA_LINK_FAULTS]);
    assert_eq!(plan.run(&bed_behind_proxies()), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS, and three MongoDB servers"]
fn replica_set_run() {
    let bed = Bed::on(Services::at("", "").with_proxied_kafka().with_replica_set());
    let plan = Plan::long(&[&PROCESS_FAULTS, &[Fault::LosePrimary; 3], &KAFKA_LINK_FAULTS]);
    assert_eq!(plan.run(&bed), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS, and three brokers"]
fn kafka_cluster_run() {
    let bed = Bed::on(Services::at("", "").with_kafka(|kafka| kafka.cluster = true).with_proxied_mongo());
    let plan = Plan::long(&[&PROCESS_FAULTS, &[Fault::LoseBroker; 3], &MONGO_LINK_FAULTS]);
    assert_eq!(plan.run(&bed), Findings::default());
}
