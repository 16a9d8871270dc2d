//! The proof of the promise: producers load a raw, a packed and a rollup channel while faults strike real processes
//! and their network. No read of the packed channel is short or repeats a sample, and at the end every sample is there
//! once and every rollup is exact.
//!
//! `FAULT_SEED` (1) fixes the samples and the order, victims and pauses of the faults. The runs on demand last at least
//! `FAULT_SECONDS` (300), and strike at least `FAULT_COUNT` (0) faults:
//! `FAULT_COUNT=300 cargo test --test e2e faults::long_run -- --ignored --nocapture`.

mod answers;
mod audit;
mod background;
mod conversions;
mod pipeline;
mod reader;
mod samples;
mod traffic;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use self::audit::Findings;
use self::pipeline::{Fault, PACKED, Pipeline, RAW, ROLLUP};
use self::reader::Reader;
use self::samples::Samples;
use self::traffic::Traffic;
use crate::harness::*;

const PROCESS_FAULTS: [Fault; 4] =
    [Fault::KillWriter, Fault::KillWriterBeforeProgress, Fault::FreezeWriter, Fault::KillIngest];
const CONVERSION_FAULTS: [Fault; 2] = [Fault::KillConverter, Fault::FreezeConverter];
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
/// How often a round of the long run has each fault that is not slow.
const QUICK_FAULT_WEIGHT: usize = 4;
/// The reader must have had at least this many answers for each fault.
const READS_A_FAULT: u64 = 4;

fn packer_faults() -> Vec<Fault> {
    PackerStep::ALL.into_iter().flat_map(|step| [Fault::KillPacker(step), Fault::FreezePacker(step)]).collect()
}

struct Plan {
    /// One round. Further rounds follow, each in a new order, until both `duration` and `count` are reached.
    faults: Vec<Fault>,
    duration: Duration,
    count: u64,
    channels: &'static [&'static str],
    writer_failpoint: Option<&'static str>,
}

impl Plan {
    fn short(faults: &[&[Fault]]) -> Self {
        let faults = faults.concat();
        Self { faults, duration: Duration::ZERO, count: 0, channels: &[RAW, PACKED, ROLLUP], writer_failpoint: None }
    }

    fn long(faults: &[&[Fault]]) -> Self {
        let duration = Duration::from_secs(number_from_env("FAULT_SECONDS", 300));
        Self { duration, count: number_from_env("FAULT_COUNT", 0), ..Self::short(faults) }
    }

    fn with_more_quick_faults(self) -> Self {
        let copies = |fault: &Fault| vec![*fault; if fault.is_slow() { 1 } else { QUICK_FAULT_WEIGHT }];
        Self { faults: self.faults.iter().flat_map(copies).collect(), ..self }
    }

    fn run(self, bed: &Bed) -> Findings {
        let seed = number_from_env("FAULT_SEED", 1);
        let started = Instant::now();
        let mut pipeline = Pipeline::start(bed, self.channels, self.writer_failpoint);
        let traffic = Traffic::new(bed, Samples { seed }, self.channels, pipeline.ingest_addresses());
        let reader = Reader::start(bed, &traffic);
        let has_reads = self.channels.contains(&PACKED);
        let mut struck = BTreeMap::new();
        traffic.during(|| {
            let mut faults = || {
                struck = self.strike(&mut pipeline, &traffic, &reader, seed);
                pipeline.await_conversions();
            };
            if has_reads { reader.during(faults) } else { faults() }
        });
        pipeline.await_caught_up();
        let findings = Findings { reads: reader.findings(), ..audit::audit(bed, &traffic, self.channels) };

        let total: u64 = struck.values().sum();
        println!("seed {seed}, {} s, {total} faults: {struck:?}", started.elapsed().as_secs());
        println!("{traffic}\n{reader}\n{findings:?}");
        assert!(!has_reads || reader.answered() >= READS_A_FAULT * total, "too few reads: {reader}");
        findings
    }

    /// Answers how often each fault has struck.
    fn strike(&self, pipeline: &mut Pipeline, traffic: &Traffic, reader: &Reader, seed: u64) -> BTreeMap<Fault, u64> {
        let started = Instant::now();
        let mut random = StdRng::seed_from_u64(seed);
        let mut struck = BTreeMap::new();
        let mut round = Vec::new();
        let count = self.count.max(self.faults.len() as u64);
        for number in (1..).take_while(|number| *number <= count || started.elapsed() < self.duration) {
            if round.is_empty() {
                round.clone_from(&self.faults);
                round.shuffle(&mut random);
            }
            let fault = round.pop().unwrap();
            std::thread::sleep(Duration::from_millis(random.random_range(50..500)));
            println!("{:6.1} s: fault {number}, {fault:?}", started.elapsed().as_secs_f64());
            pipeline.strike(fault, &mut random, traffic, reader);
            *struck.entry(fault).or_default() += 1;
            // Otherwise the next fault meets the recovery from this one.
            if random.random() {
                let acknowledged = traffic.acknowledged_below();
                pipeline.await_caught_up();
                reader.note_stored_below(acknowledged);
            }
        }
        struck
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
fn every_packer_fault_once() {
    assert_eq!(Plan::short(&[&packer_faults()]).run(&Bed::new()), Findings::default());
}

#[test]
fn every_conversion_fault_once() {
    let plan = Plan::short(&[&CONVERSION_FAULTS, &[Fault::KillWriterBeforeProgress, Fault::FreezeWriter]]);
    assert_eq!(plan.run(&Bed::private()), Findings::default());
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
    let plan =
        Plan::long(&[&PROCESS_FAULTS, &packer_faults(), &STANDALONE_FAULTS, &MONGO_LINK_FAULTS, &KAFKA_LINK_FAULTS]);
    assert_eq!(plan.with_more_quick_faults().run(&bed_behind_proxies()), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS"]
fn conversion_run() {
    let plan = Plan::long(&[&CONVERSION_FAULTS, &CONVERSION_FAULTS, &PROCESS_FAULTS, &STANDALONE_FAULTS]);
    assert_eq!(plan.run(&Bed::private()), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS, and three MongoDB servers"]
fn replica_set_run() {
    let bed = Bed::on(Services::at("", "").with_proxied_kafka().with_replica_set());
    let plan = Plan::long(&[&PROCESS_FAULTS, &packer_faults(), &[Fault::LosePrimary; 3], &KAFKA_LINK_FAULTS]);
    assert_eq!(plan.run(&bed), Findings::default());
}

#[test]
#[ignore = "takes FAULT_SECONDS, and three brokers"]
fn kafka_cluster_run() {
    let bed = Bed::on(Services::at("", "").with_kafka(|kafka| kafka.cluster = true).with_proxied_mongo());
    let plan = Plan::long(&[&PROCESS_FAULTS, &packer_faults(), &[Fault::LoseBroker; 3], &MONGO_LINK_FAULTS]);
    assert_eq!(plan.run(&bed), Findings::default());
}
