//! Two ingests and two writers, and what can happen to them, to their services and to the network between.

use std::os::unix::process::ExitStatusExt;
use std::thread::sleep;
use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;

use super::conversions::Conversions;
use super::reader::Reader;
use super::traffic::Traffic;
use crate::harness::*;

/// Each channel is named after its storage.
pub(super) const RAW: &str = "raw";
pub(super) const PACKED: &str = "packed";
pub(super) const ROLLUP: &str = "rollup";
pub(super) const ROLLUP_PERIOD_MS: i64 = 60_000;
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(6);
/// How long the partitions of a killed or frozen writer wait, which is most of the time that such a fault takes.
const SESSION_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than a session in the group, so that a silent link to Kafka also costs the writers their partitions.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    KillWriter,
    /// `kill -9` between a batch's write and its progress record.
    KillWriterBeforeProgress,
    /// SIGSTOP in the middle of a batch until its partitions have moved, then SIGCONT.
    FreezeWriter,
    /// `kill -9` of a writer at a step of its packer.
    KillPacker(PackerStep),
    /// SIGSTOP at that step until the other writer has packed and swept in its place, then SIGCONT.
    FreezePacker(PackerStep),
    /// The packed channel is converted, to raw or back. Its writer is killed before a copy, after one, and before a drop.
    /// Then the rollups' slicing changes, beside the faults that follow.
    KillConverter,
    /// The same, with a writer that is frozen before its copy until the other has copied everything.
    FreezeConverter,
    KillIngest,
    KillMongo,
    /// Down for longer than `max.poll.interval.ms`, while ingest must go on accepting.
    MongoAway,
    KillKafka,
    /// The primary is killed, and stays away until the pipeline has caught up without it.
    LosePrimary,
    /// The same with one broker of three.
    LoseBroker,
    /// Every connection to MongoDB goes silent for good without closing, while ingest must go on accepting.
    SilenceMongo,
    /// The same with Kafka, where ingest cannot accept anything.
    SilenceKafka,
    /// MongoDB applies a write of rollups, and only that connection goes silent, which the driver's monitor cannot see.
    SilenceMongoWrite,
    /// MongoDB applies a write of raw samples, and the connection breaks before its reply arrives.
    LoseSamplesReply,
    /// The same with a write to a packed slice.
    LoseBlocksReply,
    /// The same with a write of rollups.
    LoseRollupsReply,
    /// The same with a write of progress.
    LoseProgressReply,
    /// Kafka appends ingest's records, and the connection breaks before its reply arrives.
    LoseProduceReply,
}

impl Fault {
    /// Whether the fault lasts for several seconds: until a timeout has passed, or a server has started.
    pub(super) fn is_slow(self) -> bool {
        use Fault::*;
        matches!(self, FreezeWriter | KillMongo | MongoAway | KillKafka | LosePrimary | LoseBroker)
            || matches!(self, SilenceMongo | SilenceKafka | SilenceMongoWrite | KillConverter | FreezeConverter)
    }
}

pub(super) struct Pipeline<'a> {
    bed: &'a Bed,
    topics: Vec<String>,
    ingests: [Hvdf; 2],
    writers: [Hvdf; 2],
    writer: Launch,
    packers: Packers<'a>,
    conversions: Conversions<'a>,
}

impl<'a> Pipeline<'a> {
    pub(super) fn start(bed: &'a Bed, channels: &[&str], writer_failpoint: Option<&str>) -> Self {
        let ingests = [(); 2].map(|()| bed.start("ingest", &[&format!("http.port={}", free_port().unwrap())]));
        ingests.iter().for_each(Hvdf::await_ready);
        for &channel in channels {
            ingests[0].put(&bed.path(&format!("{channel}/config")), config(channel, 5)).expect(204);
        }
        let poll_interval = format!("kafka.properties.max.poll.interval.ms={}", MAX_POLL_INTERVAL.as_millis());
        let packers = Packers::of(bed, PACKED);
        let session_timeout = format!("kafka.properties.session.timeout.ms={}", SESSION_TIMEOUT.as_millis());
        let writer = packers.writer().set(poll_interval).set(session_timeout);
        let writer = writer_failpoint.iter().fold(writer, |writer, failpoint| writer.env("FAILPOINT", failpoint));
        let topics = channels.iter().map(|channel| bed.topic(channel)).collect();
        let (writers, conversions) =
            ([writer.start(), writer.start()], Conversions::new(bed, Http::new(&ingests[0].url)));
        let pipeline = Self { bed, topics, ingests, writers, writer, packers, conversions };
        pipeline.await_writers(2);
        pipeline
    }

    /// They stay the same across restarts.
    pub(super) fn ingest_addresses(&self) -> [Http; 2] {
        self.ingests.each_ref().map(|ingest| Http::new(&ingest.url))
    }

    /// Lets a fault strike, and brings back what it took.
    pub(super) fn strike(&mut self, fault: Fault, random: &mut StdRng, traffic: &Traffic, reader: &Reader) {
        let (services, victim) = (&self.bed.services, random.random_range(0..2));
        match fault {
            Fault::KillWriter => self.writers[victim].restart(),
            Fault::KillWriterBeforeProgress => self.kill_before_progress(victim, random.random_range(1..20)),
            Fault::FreezeWriter => self.freeze(victim),
            Fault::KillPacker(step) => {
                let killed = self.stop_packer(step, Stop::Kill, victim, traffic);
                reader.await_reads();
                self.writers[killed].restart();
            }
            Fault::FreezePacker(step) => {
                let frozen = self.stop_packer(step, Stop::Freeze, victim, traffic);
                // Otherwise it mostly wakes before it can know that anything has happened.
                if random.random_ratio(1, 4) {
                    self.await_writers(1);
                }
                reader.await_reads();
                self.packers.finish_work(&self.writers[1 - frozen]);
                self.writers[frozen].signal(Signal::CONT);
                reader.await_reads();
            }
            Fault::KillConverter => self.conversions.run_with_kills(&mut self.writers, reader),
            Fault::FreezeConverter => self.conversions.run_with_freeze(&self.writers, reader),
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
            Fault::SilenceMongo => self.silence(self.mongo_proxy(), traffic, || traffic.await_acknowledgements()),
            Fault::SilenceKafka => self.silence(self.kafka_proxy(), traffic, || ()),
            Fault::SilenceMongoWrite => {
                self.lose_mongo_reply(ConnectionFate::Silent, format!("{ROLLUP}_raw_"));
                self.await_flow(traffic);
            }
            Fault::LoseSamplesReply => self.lose_mongo_reply(ConnectionFate::Closed, format!("{RAW}_raw_")),
            Fault::LoseBlocksReply => self.lose_mongo_reply(ConnectionFate::Closed, format!("{PACKED}_raw_")),
            Fault::LoseRollupsReply => self.lose_mongo_reply(ConnectionFate::Closed, format!("{ROLLUP}_raw_")),
            Fault::LoseProgressReply => self.lose_mongo_reply(ConnectionFate::Closed, "progress".into()),
            Fault::LoseProduceReply => {
                self.kafka_proxy().lose_reply(ConnectionFate::Closed, |exchange| exchange.appended_records())
            }
        }
        for hvdf in self.processes() {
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

    /// Answers which writer has stopped.
    fn stop_packer(&self, step: PackerStep, stop: Stop, victim: usize, traffic: &Traffic) -> usize {
        let order = [victim, 1 - victim];
        let make_work = || {
            if step == PackerStep::BeforeRemovingDeletes {
                traffic.post_and_delete(PACKED);
            }
        };
        order[self.packers.stop_at(step, stop, &order.map(|index| &self.writers[index]), make_work)]
    }

    /// Waits for the whole recovery, since a later fault that restarts a process would hide one that hangs.
    fn silence(&self, proxy: &Proxy, traffic: &Traffic, meanwhile: impl FnOnce()) {
        self.processes().for_each(Hvdf::await_ready);
        proxy.silent_during(|| {
            let ends = self.bed.end_offsets(&self.topics[0]);
            meanwhile();
            sleep(SILENCE);
            // The direct producer has a link of its own, and has sent more since.
            let committed = self.bed.group_offsets("default", &self.topics[0]);
            let has_moved_on = committed.iter().zip(&ends).any(|(committed, end)| *committed > Some(*end));
            assert!(!has_moved_on, "writers reached {committed:?} over a silent link, past {ends:?}");
        });
        self.await_flow(traffic);
        self.processes().for_each(Hvdf::await_ready);
        self.await_writers(2);
    }

    fn lose_mongo_reply(&self, then: ConnectionFate, collection_prefix: String) {
        self.mongo_proxy().lose_reply(then, move |exchange| exchange.wrote_to_collection(&collection_prefix));
    }

    fn mongo_proxy(&self) -> &Proxy {
        self.bed.services.mongo_proxy.as_ref().expect("this fault needs a proxy in front of MongoDB")
    }

    fn kafka_proxy(&self) -> &Proxy {
        self.bed.services.kafka_proxy.as_ref().expect("this fault needs a proxy in front of Kafka")
    }

    fn processes(&self) -> impl Iterator<Item = &Hvdf> {
        self.ingests.iter().chain(&self.writers)
    }

    fn await_writers(&self, count: usize) {
        eventually_eq("the writers of the group", Some(count), || self.bed.settled_writers("default"));
    }

    fn await_flow(&self, traffic: &Traffic) {
        traffic.await_acknowledgements();
        self.await_caught_up();
    }

    pub(super) fn await_conversions(&self) {
        self.conversions.await_end();
    }

    /// Waits until the writers have stored all that Kafka holds now.
    pub(super) fn await_caught_up(&self) {
        let ends: Vec<_> = self.topics.iter().map(|topic| self.bed.end_offsets(topic)).collect();
        for (topic, ends) in self.topics.iter().zip(ends) {
            let lags = || {
                let committed = self.bed.group_offsets("default", topic);
                ends.iter().zip(committed).map(|(end, at)| (end - at.unwrap_or(0)).max(0)).collect::<Vec<_>>()
            };
            eventually_eq(&format!("the lag of {topic}"), vec![0; ends.len()], lags);
        }
    }
}

/// The configuration of a channel with this storage, whose slices each hold this many rollup periods.
pub(super) fn config(storage: &str, periods: i64) -> Value {
    let ops = ["count", "total", "min", "max"].map(|op| json!({"type": op, "config": {"data.v": true}}));
    let rollup = json!({"type": "rollup", "config": {"document_period": ROLLUP_PERIOD_MS, "rollup_ops": ops}});
    let topic = json!({"format": if storage == RAW { "bson" } else { "columns" }});
    let storage = if storage == ROLLUP { rollup } else { json!({"type": storage}) };
    json!({"collection_period": periods * ROLLUP_PERIOD_MS, "storage": storage, "topic": topic})
}

fn kill_during(server: &hvdf_local::Server, meanwhile: impl FnOnce()) {
    server.kill();
    meanwhile();
    server.start().unwrap();
}
