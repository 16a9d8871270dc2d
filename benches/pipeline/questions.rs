//! The reads of a dashboard, and their answers by a plain calculation.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::workload::{HOUR_MS, Shape, Workload};

pub(crate) const THRESHOLD: u8 = 95;
pub(crate) const MINUTE_MS: i64 = 60_000;
const WINDOW_HOURS: usize = 12;
/// Means are added up in any order.
const TOLERANCE: f64 = 1e-9;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Question {
    OneSource,
    AllSources,
    Latest,
    AboveValue,
    /// For where the sources are too many for a row each.
    OverallMean,
}

impl Question {
    pub(crate) const DASHBOARD: [Self; 4] = [Self::OneSource, Self::AllSources, Self::Latest, Self::AboveValue];

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::OneSource => "one source's maximum by the minute",
            Self::AllSources => "each source's mean by the hour",
            Self::Latest => "each source's latest sample",
            Self::AboveValue => "samples above a value",
            Self::OverallMean => "the mean of all sources by the hour",
        }
    }
}

/// A row of an answer: a sample, or the summary of an interval that starts at `ts`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Row {
    pub(crate) ts: i64,
    pub(crate) source: Option<usize>,
    pub(crate) value: f64,
}

/// A question about one window, which starts and ends on the hour.
#[derive(Debug)]
pub(crate) struct Asking {
    pub(crate) question: Question,
    pub(crate) from_ms: i64,
    pub(crate) to_ms: i64,
    /// The source that [`Question::OneSource`] is about.
    pub(crate) source: usize,
    /// The samples in the window, by number.
    pub(crate) samples: Range<usize>,
}

impl Asking {
    /// Each turn has another source, and a window that ends an hour earlier if there are enough samples.
    pub(crate) fn new(question: Question, turn: usize, shape: Shape, samples: usize) -> Self {
        let an_hour = shape.samples_an_hour();
        let end_hour = (samples / an_hour).saturating_sub(turn).max(1);
        let start_hour = if question == Question::Latest { 0 } else { end_hour.saturating_sub(WINDOW_HOURS) };
        let (start, end) = (start_hour * an_hour, end_hour * an_hour);
        Self {
            question,
            from_ms: shape.ts(start),
            to_ms: shape.ts(end),
            source: shape.source(7 + turn * shape.sources / 11),
            samples: start..end.min(samples),
        }
    }

    /// Ends the benchmark unless these are the right rows, in any order.
    pub(crate) fn check(&self, workload: &Workload, mut rows: Vec<Row>) {
        rows.sort_by_key(|row| (row.ts, row.source));
        let expected = self.expected(workload);
        for (row, expected) in rows.iter().zip(&expected) {
            let is_same_group = (row.ts, row.source) == (expected.ts, expected.source);
            let is_right = is_same_group && (row.value - expected.value).abs() < TOLERANCE;
            assert!(is_right, "{self:?} has {row:?} in place of {expected:?}");
        }
        assert_eq!(rows.len(), expected.len(), "the rows of {self:?}");
    }

    /// Sorted by time and source.
    fn expected(&self, workload: &Workload) -> Vec<Row> {
        let (shape, numbers) = (workload.shape, self.samples.clone());
        let sample = |n| Row { ts: shape.ts(n), source: Some(shape.source(n)), value: workload.value(n).into() };
        match self.question {
            Question::OneSource => maxima_by_minute(numbers.skip(self.source).step_by(shape.sources).map(sample)),
            Question::AllSources => self.hours(shape).flat_map(|hour| means_by_source(workload, hour)).collect(),
            Question::Latest => (numbers.end.saturating_sub(shape.sources)..numbers.end).map(sample).collect(),
            Question::AboveValue => numbers.filter(|&n| workload.value(n) > THRESHOLD).map(sample).collect(),
            Question::OverallMean => {
                let row =
                    |hour: Range<usize>| Row { ts: shape.ts(hour.start), source: None, value: mean(workload, hour) };
                self.hours(shape).map(row).collect()
            }
        }
    }

    /// The samples of each hour.
    fn hours(&self, shape: Shape) -> impl Iterator<Item = Range<usize>> {
        let an_hour = shape.samples_an_hour();
        self.samples.clone().step_by(an_hour).map(move |start| start..self.samples.end.min(start + an_hour))
    }

    /// The length of the intervals that the question summarises, if it does.
    pub(crate) fn interval_ms(&self) -> Option<i64> {
        match self.question {
            Question::OneSource => Some(MINUTE_MS),
            Question::AllSources | Question::OverallMean => Some(HOUR_MS),
            Question::Latest | Question::AboveValue => None,
        }
    }
}

fn maxima_by_minute(samples: impl Iterator<Item = Row>) -> Vec<Row> {
    let mut minutes = BTreeMap::new();
    for sample in samples {
        let ts = sample.ts - sample.ts % MINUTE_MS;
        let maximum = minutes.entry(ts).or_insert(Row { ts, ..sample });
        maximum.value = maximum.value.max(sample.value);
    }
    minutes.into_values().collect()
}

fn means_by_source(workload: &Workload, hour: Range<usize>) -> impl Iterator<Item = Row> {
    let shape = workload.shape;
    hour.clone().take(shape.sources).map(move |first| Row {
        ts: shape.ts(first),
        source: Some(shape.source(first)),
        value: mean(workload, (first..hour.end).step_by(shape.sources)),
    })
}

fn mean(workload: &Workload, numbers: impl ExactSizeIterator<Item = usize>) -> f64 {
    let count = numbers.len() as f64;
    numbers.map(|n| f64::from(workload.value(n))).sum::<f64>() / count
}
