//! The time of a run, and each process's CPU time and peak memory during it, from `/proc`.

use std::fs;
use std::time::{Duration, Instant};

use crate::harness::Services;

/// `/proc` counts in hundredths of a second, whatever the kernel's own tick.
const TICK: Duration = Duration::from_millis(10);

/// One run of one case.
pub(crate) struct Run {
    /// Samples a second; for `/ping`, requests.
    pub(crate) rate: f64,
    pub(crate) p99: Option<Duration>,
    pub(crate) usage: Vec<Usage>,
}

pub(crate) struct Usage {
    pub(crate) process: &'static str,
    pub(crate) cpu_micros_a_sample: f64,
    pub(crate) peak_mib: f64,
}

pub(crate) struct Meter {
    processes: Vec<(&'static str, u32, Duration)>,
    started: Instant,
}

impl Meter {
    /// Starts to watch the named processes, Kafka, MongoDB and the benchmark itself.
    pub(crate) fn start(services: &Services, named: &[(&'static str, u32)]) -> Self {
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
        Self { processes, started: Instant::now() }
    }

    pub(crate) fn stop(self, samples: usize) -> Run {
        let rate = samples as f64 / self.started.elapsed().as_secs_f64();
        let usage = self.processes.into_iter().map(|(process, pid, before)| Usage {
            process,
            cpu_micros_a_sample: (cpu_time(pid) - before).as_secs_f64() * 1e6 / samples as f64,
            peak_mib: peak_mib(pid),
        });
        Run { rate, p99: None, usage: usage.collect() }
    }
}

fn peak_mib(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kibibytes = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next());
    kibibytes.unwrap().parse::<f64>().unwrap() / 1024.0
}

fn cpu_time(pid: u32) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("the benchmark needs Linux's /proc");
    // After the name in brackets, user time and system time are the 12th and 13th fields.
    let times = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(11).take(2);
    TICK * times.map(|ticks| ticks.parse::<u32>().unwrap()).sum::<u32>()
}
