//! The reads of a dashboard, on a loaded channel. Each is asked with several windows and sources, so that no answer is
//! asked for twice, and each answer is compared with a plain calculation.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::rig::{self, CHANNEL, Rig};
use crate::workload::{ROLLED_UP, SAMPLES_AN_HOUR, SOURCES, Workload, ts};

const ASKINGS: usize = 5;
const WINDOW_HOURS: usize = 12;
const THRESHOLD: u8 = 95;
const MINUTE_MS: i64 = 60_000;
const HOUR_MS: i64 = 3_600_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Question {
    OneSource,
    AllSources,
    Latest,
    AboveValue,
}

/// A number for each time and source.
type Answer = BTreeMap<(i64, String), f64>;

impl Question {
    const ALL: [Self; 4] = [Self::OneSource, Self::AllSources, Self::Latest, Self::AboveValue];

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::OneSource => "one source's maximum by the minute",
            Self::AllSources => "each source's mean by the hour",
            Self::Latest => "each source's latest sample",
            Self::AboveValue => "samples above a value",
        }
    }

    /// The samples that an asking is about, by number. Each asking moves them by an hour, if there are enough.
    fn window(self, asking: usize, samples: usize) -> Range<usize> {
        let end = samples.saturating_sub(asking * SAMPLES_AN_HOUR).max(SOURCES);
        if self == Self::Latest { 0..end } else { end.saturating_sub(WINDOW_HOURS * SAMPLES_AN_HOUR)..end }
    }

    fn request(self, window: &Range<usize>, source: &str) -> String {
        let route = match self {
            Self::OneSource => format!("aggregate?every=1m&fields=data.{ROLLED_UP}&ops=max&by=source&source={source}"),
            Self::AllSources => format!("aggregate?every=1h&fields=data.{ROLLED_UP}&ops=mean&by=source"),
            Self::Latest => "latest?".to_owned(),
            Self::AboveValue => format!("data?limit={}&query={{data.{ROLLED_UP}:{{$gt:{THRESHOLD}}}}}", window.len()),
        };
        format!("{CHANNEL}/{route}&from={}&to={}", ts(window.start), ts(window.end))
    }

    fn answer(self, rows: &[Value]) -> Answer {
        let cell = |row: &Value| {
            let field = &row["data"][ROLLED_UP];
            let number = match self {
                Self::OneSource => &field["max"],
                Self::AllSources => &field["mean"],
                Self::Latest | Self::AboveValue => field,
            };
            ((row["ts"].as_i64().unwrap(), row["source"].as_str().unwrap().to_owned()), number.as_f64().unwrap())
        };
        let answer: Answer = rows.iter().map(cell).collect();
        assert_eq!(answer.len(), rows.len(), "{self:?} repeats a row");
        answer
    }

    fn expected(self, workload: &Workload, window: Range<usize>, source: &str) -> Answer {
        let (interval_ms, numbers): (i64, Vec<usize>) = match self {
            Self::OneSource => (MINUTE_MS, window.filter(|&n| Workload::source(n) == source).collect()),
            Self::AllSources => (HOUR_MS, window.collect()),
            Self::Latest => (1, window.rev().take(SOURCES).collect()),
            Self::AboveValue => (1, window.filter(|&n| workload.value(n) > THRESHOLD).collect()),
        };
        let mut groups = BTreeMap::<_, Vec<f64>>::new();
        for n in numbers {
            let group = (ts(n) - ts(n) % interval_ms, Workload::source(n));
            groups.entry(group).or_default().push(workload.value(n).into());
        }
        let summary = |values: Vec<f64>| match self {
            Self::AllSources => values.iter().sum::<f64>() / values.len() as f64,
            _ => values.into_iter().fold(f64::MIN, f64::max),
        };
        groups.into_iter().map(|(group, values)| (group, summary(values))).collect()
    }
}

/// The time of each asking of each question, on a new query process.
pub(crate) fn ask(rig: &Rig, samples: usize) -> Vec<(Question, Duration)> {
    let query = rig::start(rig.bench, &rig.bed, "query");
    query.get(&rig.data_path()).expect(200);
    let mut times = Vec::new();
    for question in Question::ALL {
        for asking in 0..ASKINGS {
            let (window, source) = (question.window(asking, samples), Workload::source(asking * 17));
            let started = Instant::now();
            let reply = query.get(&rig.bed.path(&question.request(&window, &source)));
            times.push((question, started.elapsed()));
            let expected = question.expected(&rig.bench.workload, window, &source);
            assert!(question.answer(&reply.expect(200).array()) == expected, "{question:?} has a wrong answer");
        }
    }
    times
}
