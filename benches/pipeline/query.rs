//! A new query process, and the questions in hvdf's routes.

use serde::Deserialize;
use serde_json::Value;

use crate::harness::{Bed, Http, Hvdf, encode, eventually_eq};
use crate::questions::{Asking, Question, Row, THRESHOLD};
use crate::reads::Reader;
use crate::workload::{CHANNEL, Format, ROLLED_UP, host, source_number};
use crate::{Bench, meter, rig};

pub(crate) struct Query<'a> {
    process: Hvdf,
    bed: &'a Bed,
    format: Format,
}

impl<'a> Query<'a> {
    /// For samples that were sent in `format`. It has its connections to MongoDB, and has read no sample.
    pub(crate) fn start(bench: &Bench, bed: &'a Bed, format: Format) -> Self {
        let process = rig::start(bench, bed, "query");
        process.await_ready();
        for route in ["data?".to_owned(), format!("aggregate?every=1h&fields=data.{ROLLED_UP}&")] {
            process.get(&bed.path(&format!("{CHANNEL}/{route}to=0"))).expect(200);
        }
        Self { process, bed, format }
    }

    pub(crate) fn peak_mib(&self) -> f64 {
        meter::peak_mib(self.process.pid())
    }

    /// Checks how many samples a channel has, and the sum of their [`ROLLED_UP`].
    pub(crate) fn check_channel(&self, channel: &str, samples: usize, total: i64) {
        let path = self.bed.path(&format!("{channel}/aggregate?every=1y&fields=data.{ROLLED_UP}&ops=count,sum"));
        // A writer's metric counts a batch again where it was retried, so the last may still be on their way.
        eventually_eq("the stored samples and their total", (samples as i64, total), || {
            let years = self.process.get(&path).expect(200).array();
            let sum = |op: &str| years.iter().map(|year| year["data"][ROLLED_UP][op].as_i64().unwrap()).sum::<i64>();
            (sum("count"), sum("sum"))
        });
    }
}

/// A sample or a summary, as query gives it.
#[derive(Deserialize)]
struct Item {
    ts: i64,
    source: Option<String>,
    data: Data,
}

#[derive(Deserialize)]
struct Data {
    /// [`ROLLED_UP`].
    usage_user: Value,
}

impl Reader for Query<'_> {
    fn http(&self) -> &Http {
        &self.process
    }

    fn request(&self, asking: &Asking) -> Option<String> {
        let source = match self.format {
            Format::Json => host(asking.source),
            Format::Lines => encode(format!("host={}", host(asking.source))),
        };
        let field = format!("data.{ROLLED_UP}");
        let route = match asking.question {
            Question::OneSource => format!("aggregate?every=1m&fields={field}&ops=max&by=source&source={source}&"),
            Question::AllSources => format!("aggregate?every=1h&fields={field}&ops=mean&by=source&"),
            Question::Latest => "latest?".to_owned(),
            Question::AboveValue => {
                format!("data?limit={}&query={{{field}:{{$gt:{THRESHOLD}}}}}&", asking.samples.len())
            }
            Question::OverallMean => format!("aggregate?every=1h&fields={field}&ops=mean&"),
        };
        Some(self.bed.path(&format!("{CHANNEL}/{route}from={}&to={}", asking.from_ms, asking.to_ms)))
    }

    fn rows(&self, asking: &Asking, body: &[u8]) -> Vec<Row> {
        let row = |item: Item| {
            let field = &item.data.usage_user;
            let value = match asking.question {
                Question::OneSource => &field["max"],
                Question::AllSources | Question::OverallMean => &field["mean"],
                Question::Latest | Question::AboveValue => field,
            };
            Row { ts: item.ts, source: item.source.as_deref().map(source_number), value: value.as_f64().unwrap() }
        };
        serde_json::from_slice::<Vec<Item>>(body).unwrap().into_iter().map(row).collect()
    }
}
