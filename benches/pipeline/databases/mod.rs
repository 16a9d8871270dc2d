//! The time-series databases that hvdf is compared with. Each runs alone, on loopback and in a new folder, with its
//! defaults except where its file says otherwise, and gets the same bodies and the same reads as hvdf.

mod influxdb;
mod questdb;
mod victoria_metrics;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use hvdf_local::{Process, debian_package};

use self::influxdb::InfluxDb;
use self::questdb::QuestDb;
use self::victoria_metrics::VictoriaMetrics;
use crate::Bench;
use crate::harness::{Call, DEADLINE, Http, Signal, eventually, eventually_eq, free_port, scratch_dir};
use crate::lines::Lines;
use crate::load::Load;
use crate::meter::Meter;
use crate::options::Options;
use crate::packed::Space;
use crate::questions::Question;
use crate::reads::{self, ASKINGS, Reader};
use crate::report::{Figure, Report};
use crate::rig::LINE_CLIENTS;
use crate::workload::{BATCH_SAMPLES, Format, Shape, Workload};

/// The `db` of every write.
const DB: &str = "bench";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Database {
    QuestDb,
    VictoriaMetrics,
    InfluxDb,
}

impl Database {
    pub(crate) const ALL: [Self; 3] = [Self::QuestDb, Self::VictoriaMetrics, Self::InfluxDb];

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::QuestDb => "QuestDB",
            Self::VictoriaMetrics => "VictoriaMetrics",
            Self::InfluxDb => "InfluxDB",
        }
    }
}

/// What differs between the databases, beside their reads.
trait Server: Reader {
    /// The command that runs it in `dir`, on the port of [`Reader::http`].
    fn command(&self, dir: &Path) -> Command;

    /// Leaves it with no samples, and ready for writes.
    fn clear(&self);

    /// Once every write is answered, waits until `samples` can be read. This is timed, so it must be cheap.
    fn await_readable(&self, samples: usize);

    /// Has it finish the work that brings its files to their final size.
    fn compact(&self, dir: &Path, pid: u32);

    /// Counts the samples in earnest.
    fn count(&self) -> usize;

    /// The files and folders that hold the samples and their indexes.
    fn data_paths(&self, dir: &Path) -> Vec<PathBuf>;
}

/// The installed databases.
pub(crate) struct Databases {
    questdb_jars: PathBuf,
    victoria_metrics: PathBuf,
    influxd: PathBuf,
    warm_up: Option<WarmUp>,
}

struct WarmUp {
    workload: Workload,
    batches: usize,
}

impl Databases {
    pub(crate) fn install(options: &Options) -> Self {
        let victoria_metrics = debian_package("victoria-metrics").unwrap();
        let influxdb = debian_package("influxdb").unwrap();
        println!(
            "The databases are QuestDB {}, VictoriaMetrics {} and InfluxDB {}.",
            questdb::VERSION,
            victoria_metrics.version,
            influxdb.version
        );
        let batches = (options.batches() * BATCH_SAMPLES).div_ceil(Format::Lines.batch_samples());
        let warm_up = || WarmUp { workload: Workload::generate(Shape::FEW_SOURCES, Format::Lines, batches), batches };
        Self {
            questdb_jars: questdb::install(),
            victoria_metrics: victoria_metrics.root.join("usr/bin/victoria-metrics"),
            influxd: influxdb.root.join("usr/bin/influxd"),
            warm_up: (options.warm_ups > 0).then(warm_up),
        }
    }

    /// Runs those databases that hvdf's figures may be compared with.
    pub(crate) fn measure(&self, bench: &Bench, lines: &Lines, report: &mut Report) {
        for database in report.contenders(lines.sources) {
            let http = Http::new(&format!("http://127.0.0.1:{}", free_port().unwrap()));
            let server: &dyn Server = match database {
                Database::QuestDb => &QuestDb { jars: &self.questdb_jars, http },
                Database::VictoriaMetrics => &VictoriaMetrics { program: &self.victoria_metrics, http },
                Database::InfluxDb => &InfluxDb { program: &self.influxd, http },
            };
            self.measure_server(bench, lines, server, Figure::Database(lines.sources, database), report);
        }
    }

    fn measure_server(&self, bench: &Bench, lines: &Lines, server: &dyn Server, figure: Figure, report: &mut Report) {
        let dir = scratch_dir();
        let mut process = start(server, dir.path());
        if let Some(warm_up) = &self.warm_up {
            warm_up.run(server);
        }
        let workload = &lines.workload;
        let timed_samples = workload.samples(lines.batches);
        post_first_batch(server, workload);

        let watched = [("database", process.pid())];
        let meter = Meter::start(&bench.services, &watched);
        post_batches(server, workload, lines.batches);
        let mut run = meter.stop(timed_samples);
        run.usage.retain(|usage| matches!(usage.process, "database" | "client"));
        let meter = Meter::start_at_once(&bench.services, &watched);
        server.compact(dir.path(), process.pid());
        run.add_finishing(&meter.stop(timed_samples), &["database"]);
        eventually_eq("the database's samples", lines.loaded_samples(), || server.count());
        report.add(figure, run);
        let times = reads::at_rest(server, workload, lines.loaded_samples(), &Question::DASHBOARD, ASKINGS);
        report.add_reads(figure, times);

        // A database that shuts down gives back the space that it had set aside in its files.
        process.signal(Signal::TERM);
        process.wait(DEADLINE).expect("the database did not end on SIGTERM");
        let bytes: u64 = server.data_paths(dir.path()).iter().map(|path| disk_bytes(path)).sum();
        let bytes_a_sample = bytes as f64 / lines.loaded_samples() as f64;
        report.add_space(figure, Space { in_use: bytes_a_sample, on_disk: bytes_a_sample });
    }
}

impl WarmUp {
    fn run(&self, server: &dyn Server) {
        let samples = self.workload.samples(self.batches + 1);
        post_first_batch(server, &self.workload);
        post_batches(server, &self.workload, self.batches);
        reads::at_rest(server, &self.workload, samples, &Question::DASHBOARD, ASKINGS);
    }
}

fn start(server: &dyn Server, dir: &Path) -> Process {
    let mut process = Process::spawn(server.command(dir).current_dir(dir), &dir.join("log")).unwrap();
    eventually("the database to listen", || {
        assert!(process.exit_status().is_none(), "the database ended:\n{}", process.log_tail(30));
        server.http().request("GET", "/ping").try_call().ok().filter(|reply| reply.status == 204)
    });
    process
}

/// Starts anew with the one batch that is not timed.
fn post_first_batch(server: &dyn Server, workload: &Workload) {
    server.clear();
    server.http().request("POST", &format!("/write?db={DB}")).body(workload.first_body().to_vec()).call().expect(204);
    server.await_readable(workload.samples(1));
}

fn post_batches(server: &dyn Server, workload: &Workload, batches: usize) {
    Load::post(server.http(), &format!("/write?db={DB}"), workload.bodies(batches), LINE_CLIENTS).run();
    server.await_readable(workload.samples(batches + 1));
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The size of a file, or of the files in a folder, without their holes. What has gone meanwhile takes nothing.
fn disk_bytes(path: &Path) -> u64 {
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => entries(path).map(|entry| disk_bytes(&entry)).sum(),
        Ok(metadata) => metadata.len().min(metadata.blocks() * 512),
        Err(_) => 0,
    }
}
