//! VictoriaMetrics, from Debian, with its cache of answers off. It keeps each field as a series of its own, so it has no
//! read that gives whole samples.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;

use super::Server;
use crate::harness::{Http, encode, eventually, eventually_eq};
use crate::meter::await_rest;
use crate::questions::{Asking, Question, Row};
use crate::reads::Reader;
use crate::rig::await_samples;
use crate::workload::{CHANNEL, FIELDS, ROLLED_UP, host, source_number};

pub(super) struct VictoriaMetrics<'a> {
    pub(super) program: &'a Path,
    pub(super) http: Http,
}

impl VictoriaMetrics<'_> {
    /// The sum of its own metrics whose line starts with `prefix`.
    fn metric(&self, prefix: &str) -> usize {
        let text = self.http.get("/metrics").expect(200).text;
        let series = text.lines().filter(|line| line.starts_with(prefix));
        series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum::<f64>() as usize
    }

    /// The values that a search can find, of all fields.
    fn searchable_values(&self) -> usize {
        self.metric(r#"vm_rows{type="storage/"#)
    }

    /// Starts to merge each month's parts into one.
    fn start_merge(&self) {
        self.http.get("/internal/force_merge").expect(200);
    }

    fn await_merge(&self) {
        eventually_eq("the merge", 0, || self.metric("vm_active_force_merges"));
    }
}

impl Server for VictoriaMetrics<'_> {
    fn command(&self, _: &Path) -> Command {
        let mut command = Command::new(self.program);
        command.arg(format!("-httpListenAddr={}", self.http.address()));
        command.args(["-storageDataPath=storage", "-retentionPeriod=100y", "-search.disableCache"]);
        command
    }

    fn clear(&self) {
        let all = encode(format!(r#"{{__name__=~"{CHANNEL}_.*"}}"#));
        self.http.post(&format!("/api/v1/admin/tsdb/delete_series?match[]={all}"), "").expect(204);
        // Only a merge removes the values, and it passes over parts that another merge has.
        eventually("the deleted values to go", || {
            self.start_merge();
            self.await_merge();
            (self.searchable_values() == 0).then_some(())
        });
    }

    /// A write is answered once it is in a buffer that no search sees.
    fn await_readable(&self, samples: usize) {
        self.http.get("/internal/force_flush").expect(200);
        await_samples(samples, || self.searchable_values() / FIELDS.len());
    }

    fn compact(&self, _: &Path, pid: u32) {
        await_rest(&[pid]);
        self.start_merge();
        await_rest(&[pid]);
        self.await_merge();
    }

    fn count(&self) -> usize {
        let query = encode(format!("sum(count_over_time({CHANNEL}_{ROLLED_UP}[50y]))"));
        let answer = self.http.get(&format!("/api/v1/query?query={query}")).expect(200).json();
        answer["data"]["result"][0]["value"][1].as_str().map_or(0, |count| count.parse().unwrap())
    }

    fn data_paths(&self, dir: &Path) -> Vec<PathBuf> {
        vec![dir.join("storage/data"), dir.join("storage/indexdb")]
    }
}

#[derive(Deserialize)]
struct Answer {
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    result: Vec<Series>,
}

#[derive(Deserialize)]
struct Series {
    metric: Labels,
    /// Seconds, and a number as text.
    values: Vec<(f64, String)>,
}

#[derive(Deserialize)]
struct Labels {
    host: String,
}

/// A point summarises the interval that ends at it, that time included. So each point is at an interval's last millisecond.
impl Reader for VictoriaMetrics<'_> {
    fn http(&self) -> &Http {
        &self.http
    }

    fn request(&self, asking: &Asking) -> Option<String> {
        let series = format!("{CHANNEL}_{ROLLED_UP}");
        let query = match asking.question {
            Question::OneSource => format!(r#"max_over_time({series}{{host="{}"}}[1m])"#, host(asking.source)),
            Question::AllSources => format!("avg_over_time({series}[1h])"),
            Question::Latest | Question::AboveValue | Question::OverallMean => return None,
        };
        let interval_ms = asking.interval_ms()?;
        let seconds = |ms: i64| format!("{}.{:03}", ms / 1000, ms % 1000);
        let [start, end, step] = [asking.from_ms + interval_ms - 1, asking.to_ms - 1, interval_ms].map(seconds);
        Some(format!("/api/v1/query_range?query={}&start={start}&end={end}&step={step}", encode(query)))
    }

    fn rows(&self, asking: &Asking, body: &[u8]) -> Vec<Row> {
        let interval_ms = asking.interval_ms().unwrap();
        let mut rows = Vec::new();
        for series in serde_json::from_slice::<Answer>(body).unwrap().data.result {
            let source = Some(source_number(&series.metric.host));
            for (seconds, value) in series.values {
                let last_ms = (seconds * 1000.0).round() as i64;
                rows.push(Row { ts: last_ms + 1 - interval_ms, source, value: value.parse().unwrap() });
            }
        }
        rows
    }
}
