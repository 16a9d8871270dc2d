//! QuestDB, from Maven. It makes its table from the first line, and is asked in SQL.

use std::path::{Path, PathBuf};
use std::process::Command;

use hvdf_local::maven_jars;
use serde::Deserialize;
use serde_json::Value;

use super::{Server, entries};
use crate::harness::{Http, encode};
use crate::questions::{Asking, Question, Row, THRESHOLD};
use crate::reads::Reader;
use crate::rig::await_samples;
use crate::workload::{CHANNEL, ROLLED_UP, host, source_number};

pub(super) const VERSION: &str = "9.3.4";
/// Its telemetry, and every listener but the one for HTTP.
const TURNED_OFF: [&str; 5] =
    ["QDB_TELEMETRY_ENABLED", "QDB_HTTP_MIN_ENABLED", "QDB_PG_ENABLED", "QDB_LINE_TCP_ENABLED", "QDB_LINE_UDP_ENABLED"];

pub(super) fn install() -> PathBuf {
    maven_jars(&format!("questdb-{VERSION}"), &[&format!("org.questdb:questdb:{VERSION}")], &[]).unwrap()
}

pub(super) struct QuestDb<'a> {
    pub(super) jars: &'a Path,
    pub(super) http: Http,
}

fn path_of(sql: &str) -> String {
    format!("/exec?query={}", encode(sql))
}

impl Server for QuestDb<'_> {
    fn command(&self, dir: &Path) -> Command {
        let mut java = Command::new("java");
        java.args(["-XX:+UseParallelGC", "-p"]).arg(self.jars);
        java.args(["-m", "io.questdb/io.questdb.ServerMain", "-d"]).arg(dir);
        java.env("QDB_HTTP_BIND_TO", self.http.address()).envs(TURNED_OFF.map(|name| (name, "false")));
        java
    }

    fn clear(&self) {
        self.http.get(&path_of(&format!("drop table if exists {CHANNEL}"))).expect(200);
    }

    /// A write is answered once it is in the log, and is applied to the table later.
    fn await_readable(&self, samples: usize) {
        await_samples(samples, || self.count());
    }

    /// Its columns are final as they are written.
    fn compact(&self, _: &Path, _: u32) {}

    fn count(&self) -> usize {
        let answer = self.http.get(&path_of(&format!("select count() from {CHANNEL}"))).expect(200).json();
        answer["dataset"][0][0].as_u64().unwrap() as usize
    }

    /// The newest table of that name, since a dropped one stays for a while, without its write-ahead logs.
    fn data_paths(&self, dir: &Path) -> Vec<PathBuf> {
        let name = |path: &PathBuf| path.file_name().unwrap().to_string_lossy().into_owned();
        let table_id = |path: &PathBuf| name(path).strip_prefix(&format!("{CHANNEL}~"))?.parse::<u32>().ok();
        let tables = entries(&dir.join("db")).filter(|path| table_id(path).is_some());
        let table = tables.max_by_key(table_id).expect("QuestDB has no folder for the table");
        entries(&table).filter(|path| !name(path).starts_with("wal") && name(path) != "txn_seq").collect()
    }
}

#[derive(Deserialize)]
struct Answer {
    columns: Vec<Column>,
    dataset: Vec<Vec<Value>>,
}

#[derive(Deserialize)]
struct Column {
    name: String,
}

impl Reader for QuestDb<'_> {
    fn http(&self) -> &Http {
        &self.http
    }

    fn request(&self, asking: &Asking) -> Option<String> {
        let (from_micros, to_micros) = (asking.from_ms * 1000, asking.to_ms * 1000);
        let window = format!("from {CHANNEL} where timestamp >= {from_micros} and timestamp < {to_micros}");
        let summary = |op: &str| format!("select timestamp, host, {op}({ROLLED_UP}) {ROLLED_UP} {window}");
        Some(path_of(&match asking.question {
            Question::OneSource => format!("{} and host = '{}' sample by 1m", summary("max"), host(asking.source)),
            Question::AllSources => format!("{} sample by 1h", summary("avg")),
            Question::Latest => format!("select * {window} latest on timestamp partition by host"),
            Question::AboveValue => format!("select * {window} and {ROLLED_UP} > {THRESHOLD}"),
            Question::OverallMean => return None,
        }))
    }

    fn rows(&self, _: &Asking, body: &[u8]) -> Vec<Row> {
        let answer: Answer = serde_json::from_slice(body).unwrap();
        let position = |name: &str| answer.columns.iter().position(|column| column.name == name).unwrap();
        let [ts, source, value] = ["timestamp", "host", ROLLED_UP].map(position);
        let row = |cells: &Vec<Value>| Row {
            ts: cells[ts].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond(),
            source: cells[source].as_str().map(source_number),
            value: cells[value].as_f64().unwrap(),
        };
        answer.dataset.iter().map(row).collect()
    }
}
