//! InfluxDB 1, from Debian, with its reporting and logs of requests off. It is asked in InfluxQL.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;
use serde_json::Value;

use super::{DB, Server, disk_bytes};
use crate::harness::{Http, encode, eventually_eq, free_port};
use crate::meter::await_rest;
use crate::questions::{Asking, Question, Row, THRESHOLD};
use crate::reads::Reader;
use crate::workload::{CHANNEL, ROLLED_UP, host, source_number};

pub(super) struct InfluxDb<'a> {
    pub(super) program: &'a Path,
    pub(super) http: Http,
}

fn path_of(statement: &str) -> String {
    format!("/query?db={DB}&epoch=ms&q={}", encode(statement))
}

impl Server for InfluxDb<'_> {
    fn command(&self, dir: &Path) -> Command {
        let (address, backup_port) = (self.http.address(), free_port().unwrap());
        // Debian's build has the first key, and InfluxData's the second.
        let config = format!(
            r#"reporting-enabled = false
reporting-disabled = true
bind-address = "127.0.0.1:{backup_port}"
[meta]
dir = "meta"
[data]
dir = "data"
wal-dir = "wal"
cache-snapshot-write-cold-duration = "5s"
query-log-enabled = false
[coordinator]
write-timeout = "60s"
[monitor]
store-enabled = false
[http]
bind-address = "{address}"
log-enabled = false
"#
        );
        fs::write(dir.join("influxdb.conf"), config).unwrap();
        let mut command = Command::new(self.program);
        command.args(["-config", "influxdb.conf"]);
        command
    }

    fn clear(&self) {
        self.http.post(&path_of(&format!("drop database {DB}; create database {DB}")), "").expect(200);
    }

    /// A write is readable once it is answered.
    fn await_readable(&self, _: usize) {}

    fn compact(&self, dir: &Path, pid: u32) {
        eventually_eq("InfluxDB to empty its log", 0, || disk_bytes(&dir.join("wal")));
        await_rest(&[pid]);
    }

    fn count(&self) -> usize {
        let answer = self.http.get(&path_of(&format!("select count({ROLLED_UP}) from {CHANNEL}"))).expect(200).json();
        answer["results"][0]["series"][0]["values"][0][1].as_u64().unwrap() as usize
    }

    fn data_paths(&self, dir: &Path) -> Vec<PathBuf> {
        vec![dir.join("data").join(DB)]
    }
}

#[derive(Deserialize)]
struct Answer {
    results: [Statement; 1],
}

#[derive(Deserialize)]
struct Statement {
    #[serde(default)]
    series: Vec<Series>,
    error: Option<String>,
}

#[derive(Deserialize)]
struct Series {
    #[serde(default)]
    tags: HashMap<String, String>,
    columns: Vec<String>,
    values: Vec<Vec<Value>>,
}

impl Reader for InfluxDb<'_> {
    fn http(&self) -> &Http {
        &self.http
    }

    fn request(&self, asking: &Asking) -> Option<String> {
        let window = format!("from {CHANNEL} where time >= {}ms and time < {}ms", asking.from_ms, asking.to_ms);
        let summary = |op: &str| format!("select {op}({ROLLED_UP}) as {ROLLED_UP} {window}");
        Some(path_of(&match asking.question {
            Question::OneSource => {
                format!("{} and host = '{}' group by time(1m), host fill(none)", summary("max"), host(asking.source))
            }
            Question::AllSources => format!("{} group by time(1h), host fill(none)", summary("mean")),
            Question::Latest => format!("select * {window} group by host order by time desc limit 1"),
            Question::AboveValue => format!("select * {window} and {ROLLED_UP} > {THRESHOLD} group by host"),
            Question::OverallMean => return None,
        }))
    }

    fn rows(&self, _: &Asking, body: &[u8]) -> Vec<Row> {
        let [statement] = serde_json::from_slice::<Answer>(body).unwrap().results;
        assert_eq!(statement.error, None, "InfluxDB refused a read");
        let mut rows = Vec::new();
        for series in statement.series {
            let source = Some(source_number(&series.tags["host"]));
            let position = |name: &str| series.columns.iter().position(|column| column == name).unwrap();
            let [ts, value] = ["time", ROLLED_UP].map(position);
            for cells in series.values {
                rows.push(Row { ts: cells[ts].as_i64().unwrap(), source, value: cells[value].as_f64().unwrap() });
            }
        }
        rows
    }
}
