//! Judges the answers of reads that ran beside writers and packers.
//!
//! An answer may lack a sample that is still on its way. It must have each that was stored before the read began, and
//! each that an earlier answer had. It must have none twice, and none that was not sent.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use serde::Deserialize;

use super::samples::{DELETED_SOURCE, Sample, Samples, numbers_around};
use crate::harness::*;

/// The length of an aggregate's intervals. They are short, so that most have all their samples and must be exact.
pub(super) const INTERVAL_MS: i64 = 1000;

/// All zero where every answer was right.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct ReadFindings {
    /// Samples, added up over all answers.
    pub(super) missing: u64,
    pub(super) repeated: u64,
    /// Samples, or an interval's sum.
    pub(super) wrong: u64,
    /// Errors that no outage explains, such as a block that is gone.
    pub(super) unexpected_errors: u64,
}

/// What was known around one read.
pub(super) struct Read {
    /// Whole intervals.
    pub(super) window: Range<i64>,
    /// The samples below this number were stored before it began.
    pub(super) stored_below: u64,
    /// No sample from this number on was sent before it ended.
    pub(super) sent: u64,
}

pub(super) struct Answers {
    pub(super) findings: ReadFindings,
    samples: Samples,
    /// By a sample's number, whether an export has had it.
    seen: Vec<bool>,
    /// By the start of an interval, the most samples that an answer has had in it.
    counts: HashMap<i64, u64>,
}

#[derive(Deserialize)]
struct Line {
    ts: i64,
    source: String,
    data: Option<Data>,
}

#[derive(Deserialize)]
struct Data {
    n: u64,
    v: i64,
}

/// What was sent for one interval.
#[derive(Default)]
struct Interval {
    count: u64,
    sum: i64,
    /// How many of them an answer must have.
    known: u64,
}

impl Answers {
    pub(super) fn new(samples: Samples) -> Self {
        Self { findings: ReadFindings::default(), samples, seen: Vec::new(), counts: HashMap::new() }
    }

    /// No export has had a sample from this number on.
    pub(super) fn seen_below(&self) -> u64 {
        self.seen.len() as u64
    }

    pub(super) fn check_export(&mut self, read: &Read, ndjson: &str) {
        let sent: BTreeMap<u64, Sample> = self.sent_in(read).collect();
        let mut copies = HashMap::<u64, u64>::new();
        for line in ndjson.lines() {
            let Line { ts, source, data } = serde_json::from_str(line).unwrap();
            match data {
                None if source == DELETED_SOURCE => {}
                Some(Data { n, v }) if sent.get(&n) == Some(&Sample { ts, source, value: v }) => {
                    *copies.entry(n).or_default() += 1;
                }
                _ => self.findings.wrong += 1,
            }
        }

        let mut counts = HashMap::<i64, u64>::new();
        for (&n, sample) in &sent {
            let copies = copies.get(&n).copied().unwrap_or(0);
            self.findings.repeated += copies.saturating_sub(1);
            let is_missing = copies == 0 && self.is_known(read, n);
            self.findings.missing += u64::from(is_missing);
            // One that is reported as missing here is not reported again for its interval.
            *counts.entry(interval_of(sample.ts)).or_default() += u64::from(copies > 0 || is_missing);
            if copies > 0 {
                self.seen.resize(self.seen.len().max(n as usize + 1), false);
                self.seen[n as usize] = true;
            }
        }
        for (start, count) in counts {
            self.check_count(start, count, 0);
        }
    }

    /// `rows` have the count and the sum of `data.v` in each interval.
    pub(super) fn check_aggregate(&mut self, read: &Read, rows: &[Value]) {
        let mut intervals = HashMap::<i64, Interval>::new();
        for (n, sample) in self.sent_in(read) {
            let interval = intervals.entry(interval_of(sample.ts)).or_default();
            interval.count += 1;
            interval.sum += sample.value;
            interval.known += u64::from(self.is_known(read, n));
        }
        for row in rows {
            let start = row["ts"].as_i64().unwrap();
            // An interval with nothing but a sample of `DELETED_SOURCE` has no figures.
            let count = row["data"]["v"]["count"].as_u64().unwrap_or(0);
            let sum = row["data"]["v"]["sum"].as_f64().unwrap_or(0.0);
            let sent = intervals.remove(&start).unwrap_or_default();
            self.findings.repeated += count.saturating_sub(sent.count);
            self.findings.wrong += u64::from(count == sent.count && sum != sent.sum as f64);
            self.check_count(start, count.min(sent.count), sent.known);
        }
        for (start, unanswered) in intervals {
            self.check_count(start, 0, unanswered.known);
        }
    }

    /// An interval's count never falls. So an aggregate that counts a sample twice while others are on their way shows
    /// as well: the next answer seems to be short.
    fn check_count(&mut self, start: i64, count: u64, known: u64) {
        let most = self.counts.entry(start).or_default();
        self.findings.missing += known.max(*most).saturating_sub(count);
        *most = count.max(*most);
    }

    fn is_known(&self, read: &Read, n: u64) -> bool {
        n < read.stored_below || self.seen.get(n as usize) == Some(&true)
    }

    fn sent_in(&self, read: &Read) -> impl Iterator<Item = (u64, Sample)> {
        let numbers = numbers_around(&read.window).take_while(|n| *n < read.sent);
        numbers.map(|n| (n, self.samples.get(n))).filter(|(_, sample)| read.window.contains(&sample.ts))
    }
}

pub(super) fn interval_of(ts: i64) -> i64 {
    ts - ts % INTERVAL_MS
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::faults::samples::latest_ts;

    const SAMPLES: Samples = Samples { seed: 1 };

    fn export(numbers: &[u64]) -> String {
        numbers.iter().map(|n| format!("{}\n", SAMPLES.json(*n))).collect()
    }

    fn aggregate(numbers: &[u64]) -> Vec<Value> {
        let mut values = BTreeMap::<i64, Vec<i64>>::new();
        for sample in numbers.iter().map(|n| SAMPLES.get(*n)) {
            values.entry(interval_of(sample.ts)).or_default().push(sample.value);
        }
        let figures = |values: &[i64]| json!({"count": values.len(), "sum": values.iter().sum::<i64>()});
        values.iter().map(|(ts, values)| json!({"ts": ts, "data": {"v": figures(values)}})).collect()
    }

    /// The missing, repeated and wrong samples of a second answer, after an export of the samples 0 to 2.
    fn findings(check: impl FnOnce(&mut Answers, &Read)) -> [u64; 3] {
        let read = Read { window: latest_ts(0) - 10_000..latest_ts(0) + 10_000, stored_below: 2, sent: 4 };
        let mut answers = Answers::new(SAMPLES);
        answers.check_export(&read, &export(&[0, 1, 2]));
        check(&mut answers, &read);
        [answers.findings.missing, answers.findings.repeated, answers.findings.wrong]
    }

    #[test]
    fn an_answer_that_is_short_or_repeats_a_sample_is_found() {
        let cases: [(&[u64], [u64; 3]); 5] = [
            (&[0, 1, 2], [0, 0, 0]),
            (&[0, 1, 2, 3], [0, 0, 0]),
            (&[1, 2], [1, 0, 0]),
            (&[0, 1], [1, 0, 0]),
            (&[0, 1, 1, 2, 3], [0, 1, 0]),
        ];
        for (numbers, expected) in cases {
            assert_eq!(findings(|answers, read| answers.check_export(read, &export(numbers))), expected);
            assert_eq!(findings(|answers, read| answers.check_aggregate(read, &aggregate(numbers))), expected);
        }
    }

    #[test]
    fn a_sample_that_was_stored_and_never_read_is_missed() {
        let all_stored = |read: &Read| Read { window: read.window.clone(), stored_below: 4, sent: 4 };
        let (export, rows) = (export(&[0, 1, 2]), aggregate(&[0, 1, 2]));
        assert_eq!(findings(|answers, read| answers.check_export(&all_stored(read), &export)), [1, 0, 0]);
        assert_eq!(findings(|answers, read| answers.check_aggregate(&all_stored(read), &rows)), [1, 0, 0]);
    }

    #[test]
    fn a_sample_that_was_not_sent_and_a_wrong_sum_are_found() {
        assert_eq!(findings(|answers, read| answers.check_export(read, &export(&[0, 1, 2, 4]))), [0, 0, 1]);
        let mut rows = aggregate(&[0, 1, 2, 3]);
        rows[0]["data"]["v"]["sum"] = json!(0.5);
        assert_eq!(findings(|answers, read| answers.check_aggregate(read, &rows)), [0, 0, 1]);
    }
}
