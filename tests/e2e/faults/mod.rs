//! The proof of the promise: producers load a raw and a rollup channel while faults strike real processes, and at
//! the end every sample is there once and every rollup is exact.
//!
//! `FAULT_SEED` (1) fixes the samples and the order, victims and pauses of the faults. `FAULT_SECONDS` (300) is the
//! length of the runs on demand: `cargo test --test e2e faults::long_run -- --ignored --nocapture`. Only a debug
//! build has the failpoints that these tests use.

mod audit;
mod pipeline;
mod traffic;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::audit::Findings;
use self::pipeline::{Fault, Pipeline, RAW, ROLLUP};
use self::traffic::Traffic;
use crate::harness::*;

const PROCESS_FAULTS: [Fault; 4] =
    [Fault::KillWriter, Fault::KillWriterBeforeProgress, Fault::FreezeWriter, Fault::KillIngest];
const STANDALONE_FAULTS: [Fault; 3] = [Fault::KillMongo, Fault::MongoAway, Fault::KillKafka];

struct Plan {
    faults: Vec<Fault>,
    channels: &'static [&'static str],
    /// Every fault strikes once, and then again in a new order until this has passed.
    duration: Duration,
    request_samples: u64,
    writer_failpoint: Option<&'static str>,
}

impl Plan {
    fn short(service_faults: &[Fault]) -> Self {
        let faults = [&PROCESS_FAULTS[..], service_faults].concat();
        Self { faults, channels: &[RAW, ROLLUP], duration: Duration::ZERO, request_samples: 10, writer_failpoint: None }
    }

    fn long(service_faults: &[Fault]) -> Self {
        let duration = Duration::from_secs(number_from_env("FAULT_SECONDS", 300));
        Self { duration, request_samples: 50, ..Self::short(service_faults) }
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

#[test]
fn every_fault_once() {
    assert_eq!(Plan::short(&STANDALONE_FAULTS).run(&Bed::private()), Findings::default());
}

#[test]
fn without_the_rollup_guard_the_audit_finds_double_counts() {
    let faults = vec![Fault::KillWriterBeforeProgress];
    let plan = Plan { faults, channels: &[ROLLUP], writer_failpoint: Some("no-rollup-guard"), ..Plan::short(&[]) };
    let findings = plan.run(&Bed::new());
    assert!(findings.counted_twice > 0 && findings.wrong_rollups > 0, "{findings:?}");
}

#[test]
#[ignore = "takes FAULT_SECONDS"]
fn long_run() {
    assert_eq!(Plan::long(&STANDALONE_FAULTS).run(&Bed::private()), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS, and three MongoDB servers"]
fn replica_set_run() {
    let bed = Bed::on(Services::at("", "").with_kafka(|_| ()).with_replica_set());
    assert_eq!(Plan::long(&[Fault::LosePrimary; 3]).run(&bed), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS, and three brokers"]
fn kafka_cluster_run() {
    let bed = Bed::on(Services::at("", "").with_kafka(|kafka| kafka.cluster = true).with_mongo(&[]));
    assert_eq!(Plan::long(&[Fault::LoseBroker; 3]).run(&bed), Findings::default());
}
