//! Two ingests and two writers, and what can happen to them and to their services.

use std::os::unix::process::ExitStatusExt;
use std::thread::sleep;
use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;

use super::traffic::Traffic;
use crate::harness::*;

pub(super) const RAW: &str = "raw";
pub(super) const ROLLUP: &str = "rollup";
pub(super) const ROLLUP_PERIOD_MS: i64 = 60_000;
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    KillWriter,
    /// `kill -9` between a batch's write and its progress record.
    KillWriterBeforeProgress,
    /// SIGSTOP in the middle of a batch until its partitions have moved, then SIGCONT.
    FreezeWriter,
    KillIngest,
    KillMongo,
    /// Down for longer than `max.poll.interval.ms`, while ingest must go on accepting.
    MongoAway,
    KillKafka,
    /// The primary is killed, and stays away until the pipeline has caught up without it.
    LosePrimary,
    /// The same with one broker of three.
    LoseBroker,
}

pub(super) struct Pipeline<'a> {
    bed: &'a Bed,
    topics: Vec<String>,
    ingests: [Hvdf; 2],
    writers: [Hvdf; 2],
    writer: Launch,
}

impl<'a> Pipeline<'a> {
    pub(super) fn start(bed: &'a Bed, channels: &[&str], writer_failpoint: Option<&str>) -> Self {
        let ingests = [(); 2].map(|()| bed.start("ingest", &[&format!("http.port={}", free_port().unwrap())]));
        ingests.iter().for_each(Hvdf::await_ready);
        let ops = ["count", "total", "min", "max"].map(|op| json!({"type": op, "config": {"data.v": true}}));
        let rollup = json!({"type": "rollup", "config": {"document_period": ROLLUP_PERIOD_MS, "rollup_ops": ops}});
        for &channel in channels {
            let storage = if channel == ROLLUP { rollup.clone() } else { json!({"type": "raw"}) };
            let config = json!({"collection_period": 5 * ROLLUP_PERIOD_MS, "storage": storage});
            ingests[0].put(&bed.path(&format!("{channel}/config")), config).expect(204);
        }
        let poll_interval = format!("kafka.properties.max.poll.interval.ms={}", MAX_POLL_INTERVAL.as_millis());
        let writer = bed.command("writer").set(poll_interval);
        let writer = writer_failpoint.iter().fold(writer, |writer, failpoint| writer.env("FAILPOINT", failpoint));
        let topics = channels.iter().map(|channel| bed.topic(channel)).collect();
        let pipeline = Self { bed, topics, ingests, writers: [writer.start(), writer.start()], writer };
        pipeline.await_writers(2);
        pipeline
    }

    /// They stay the same across restarts.
    pub(super) fn ingest_addresses(&self) -> [Http; 2] {
        self.ingests.each_ref().map(|ingest| Http::new(&ingest.url))
    }

    /// Lets a fault strike, and brings back what it took.
    pub(super) fn strike(&mut self, fault: Fault, random: &mut StdRng, traffic: &Traffic) {
        let (services, victim) = (&self.bed.services, random.random_range(0..2));
        match fault {
            Fault::KillWriter => self.writers[victim].restart(),
            Fault::KillWriterBeforeProgress => self.kill_before_progress(victim, random.random_range(1..20)),
            Fault::FreezeWriter => self.freeze(victim),
            Fault::KillIngest => self.ingests[victim].restart(),
            Fault::KillMongo => kill_during(services.mongo(), || ()),
            Fault::MongoAway => kill_during(services.mongo(), || {
                sleep(MAX_POLL_INTERVAL + Duration::from_secs(1));
                traffic.await_acknowledgements();
            }),
            Fault::KillKafka => kill_during(services.kafka(), || ()),
            Fault::LosePrimary => kill_during(services.mongo(), || self.await_flow(traffic)),
            Fault::LoseBroker => {
                eventually("all replicas to be in sync", || self.bed.replicas_in_sync().then_some(()));
                kill_during(&services.kafka_brokers()[random.random_range(0..3)], || self.await_flow(traffic));
            }
        }
        for hvdf in self.ingests.iter().chain(&self.writers) {
            assert_eq!(hvdf.exit_status(), None, "a process ended by itself:\n{}", hvdf.log());
        }
    }

    fn kill_before_progress(&mut self, victim: usize, batch: u32) {
        self.writers[victim].stop();
        let doomed = self.writer.clone().env("FAILPOINT", format!("before-progress:{batch}")).spawn();
        let status = doomed.wait(DEADLINE).expect("the failpoint did not fire");
        assert_eq!(status.signal(), Some(Signal::KILL.as_raw()));
        self.writers[victim] = self.writer.start();
    }

    fn freeze(&self, victim: usize) {
        self.await_writers(2);
        // With MongoDB held still for a moment, the writer is certain to be frozen with a batch in hand.
        let mongo = self.bed.services.mongo();
        mongo.signal(Signal::STOP);
        sleep(Duration::from_millis(300));
        self.writers[victim].signal(Signal::STOP);
        mongo.signal(Signal::CONT);
        self.await_writers(1);
        self.await_caught_up();
        self.writers[victim].signal(Signal::CONT);
    }

    fn await_writers(&self, count: usize) {
        eventually_eq("the writers of the group", Some(count), || self.bed.settled_writers("default"));
    }

    fn await_flow(&self, traffic: &Traffic) {
        traffic.await_acknowledgements();
        self.await_caught_up();
    }

    /// Waits until the writers have stored all that Kafka holds now.
    pub(super) fn await_caught_up(&self) {
        for topic in &self.topics {
            let ends = self.bed.end_offsets(topic);
            let lags = || {
                let committed = self.bed.group_offsets("default", topic);
                ends.iter().zip(committed).map(|(end, at)| (end - at.unwrap_or(0)).max(0)).collect::<Vec<_>>()
            };
            eventually_eq(&format!("the lag of {topic}"), vec![0; ends.len()], lags);
        }
    }
}

fn kill_during(server: &hvdf_local::Server, meanwhile: impl FnOnce()) {
    server.kill();
    meanwhile();
    server.start().unwrap();
}
