//! The time of a run, and each process's CPU time and peak memory during it, from `/proc`.

use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::harness::Services;

/// `/proc` counts in hundredths of a second, whatever the kernel's own tick.
const TICK: Duration = Duration::from_millis(10);

/// Processes are at rest once they take no more than this in such a time.
const RESTING_CPU: Duration = Duration::from_millis(40);
const REST_TIME: Duration = Duration::from_millis(400);
const MAX_RESTS: usize = 25;

/// One run of one case.
pub(crate) struct Run {
    /// Samples a second; for `/ping`, requests.
    pub(crate) rate: f64,
    pub(crate) latency: Option<Latency>,
    pub(crate) usage: Vec<Usage>,
    /// The share of the cores' time that a virtual machine's host gave to others.
    pub(crate) stolen: f64,
    /// The part of `usage` that went on packing or merging after the clock had stopped, where the case waits for that.
    pub(crate) finishing_micros_a_sample: Option<f64>,
    /// Of the query process that counted the samples afterwards, if one did.
    pub(crate) query_peak_mib: Option<f64>,
}

impl Run {
    /// The CPU time of all processes but the benchmark's own.
    pub(crate) fn cpu_micros_a_sample(&self) -> f64 {
        self.usage.iter().filter(|usage| usage.process != "client").map(|usage| usage.cpu_micros_a_sample).sum()
    }

    /// Adds what these processes spent after the clock had stopped.
    pub(crate) fn add_finishing(&mut self, finishing: &Run, processes: &[&str]) {
        let mut micros_a_sample = 0.0;
        for later in finishing.usage.iter().filter(|usage| processes.contains(&usage.process)) {
            let usage = self.usage.iter_mut().find(|usage| usage.process == later.process).unwrap();
            usage.cpu_micros_a_sample += later.cpu_micros_a_sample;
            usage.peak_mib = usage.peak_mib.max(later.peak_mib);
            micros_a_sample += later.cpu_micros_a_sample;
        }
        self.finishing_micros_a_sample = Some(micros_a_sample);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Latency {
    pub(crate) median: Duration,
    pub(crate) p99: Duration,
}

impl Latency {
    pub(crate) fn of(mut times: Vec<Duration>) -> Self {
        times.sort();
        let percentile = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1];
        Self { median: percentile(50), p99: percentile(99) }
    }
}

pub(crate) struct Usage {
    pub(crate) process: &'static str,
    pub(crate) cpu_micros_a_sample: f64,
    pub(crate) peak_mib: f64,
}

pub(crate) struct Meter {
    processes: Vec<(&'static str, u32, Duration)>,
    stolen_before: Duration,
    started: Instant,
}

impl Meter {
    /// Waits until the work that earlier runs have left to the disk, Kafka and MongoDB is done, and then starts.
    pub(crate) fn start(services: &Services, named: &[(&'static str, u32)]) -> Self {
        assert!(Command::new("sync").status().unwrap().success(), "sync failed");
        await_rest(&[services.kafka().pid().unwrap(), services.mongo().pid().unwrap()]);
        Self::start_at_once(services, named)
    }

    /// Starts to watch the named processes, Kafka, MongoDB and the benchmark itself.
    pub(crate) fn start_at_once(services: &Services, named: &[(&'static str, u32)]) -> Self {
        let always = [
            ("kafka", services.kafka().pid().unwrap()),
            ("mongod", services.mongo().pid().unwrap()),
            ("client", std::process::id()),
        ];
        for (_, pid) in always {
            // These outlive a run, so their peak starts anew.
            fs::write(format!("/proc/{pid}/clear_refs"), "5").ok();
        }
        let processes = named.iter().chain(&always).map(|&(name, pid)| (name, pid, cpu_time(pid))).collect();
        Self { processes, stolen_before: stolen_time(), started: Instant::now() }
    }

    pub(crate) fn stop(self, samples: usize) -> Run {
        let (elapsed, cores) = (self.started.elapsed(), std::thread::available_parallelism().unwrap().get());
        let rate = samples as f64 / elapsed.as_secs_f64();
        let stolen = (stolen_time() - self.stolen_before).div_duration_f64(elapsed) / cores as f64;
        let usage = self.processes.into_iter().map(|(process, pid, before)| Usage {
            process,
            cpu_micros_a_sample: (cpu_time(pid) - before).as_secs_f64() * 1e6 / samples as f64,
            peak_mib: peak_mib(pid),
        });
        Run {
            rate,
            latency: None,
            usage: usage.collect(),
            stolen,
            finishing_micros_a_sample: None,
            query_peak_mib: None,
        }
    }
}

/// Waits until these processes are at rest, or for some seconds if they never are.
pub(crate) fn await_rest(pids: &[u32]) {
    let busy = || pids.iter().copied().map(cpu_time).sum::<Duration>();
    for _ in 0..MAX_RESTS {
        let before = busy();
        std::thread::sleep(REST_TIME);
        if busy() - before <= RESTING_CPU {
            return;
        }
    }
}

pub(crate) fn peak_mib(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kibibytes = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next());
    kibibytes.unwrap().parse::<f64>().unwrap() / 1024.0
}

fn stolen_time() -> Duration {
    // The eighth number of the first line, which sums up all cores.
    let ticks = fs::read_to_string("/proc/stat").unwrap().split_whitespace().nth(8).unwrap().parse::<u64>();
    TICK.mul_f64(ticks.unwrap() as f64)
}

fn cpu_time(pid: u32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("the benchmark needs Linux's /proc");
    // After the name in brackets, user time and system time are the 12th and 13th fields.
    let times = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    TICK * times.map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
}
