//! Compares what MongoDB holds with what was sent, by a plain calculation that shares nothing with the writer.

use std::collections::HashMap;

use bson::{Bson, Document};

use super::answers::ReadFindings;
use super::pipeline::{PACKED, RAW, ROLLUP, ROLLUP_PERIOD_MS};
use super::samples::{DELETED_SOURCE, Sample, latest_ts};
use super::traffic::Traffic;
use crate::harness::Bed;

/// The audit reads a packed channel in parts of this many samples, so that none outlasts a request's deadline.
const EXPORT_SAMPLES: usize = 100_000;

/// All zero where the promise held.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Findings {
    /// Raw and packed samples.
    pub(super) lost: u64,
    pub(super) stored_twice: u64,
    pub(super) changed: u64,
    pub(super) not_deleted: u64,
    /// Samples in rollups.
    pub(super) not_counted: i64,
    pub(super) counted_twice: i64,
    /// Rollup documents with any wrong figure.
    pub(super) wrong_rollups: u64,
    /// What the reader met while the faults struck.
    pub(super) reads: ReadFindings,
}

#[derive(Debug, Default, PartialEq)]
struct Summary {
    count: i64,
    total: i64,
    min: i64,
    max: i64,
}

pub(super) fn audit(bed: &Bed, traffic: &Traffic, channels: &[&str]) -> Findings {
    assert!(traffic.sent() > 0);
    let mut findings = Findings::default();
    if channels.contains(&RAW) {
        audit_samples(bed.stored(RAW), traffic, &mut findings);
    }
    if channels.contains(&PACKED) {
        audit_samples(read_samples(bed, PACKED, traffic.sent()), traffic, &mut findings);
    }
    if channels.contains(&ROLLUP) {
        audit_rollups(bed, traffic, &mut findings);
    }
    findings
}

/// A packed slice's documents are not its samples, so these come through a query service.
fn read_samples(bed: &Bed, channel: &str, sent: u64) -> impl Iterator<Item = Document> {
    let query = bed.start("query", &[]);
    // The first part and the last are open at their outer ends.
    let mut windows = vec![String::new()];
    for border in (0..sent).step_by(EXPORT_SAMPLES).map(latest_ts) {
        windows.last_mut().unwrap().push_str(&format!("&to={border}"));
        windows.push(format!("&from={border}"));
    }
    windows.into_iter().flat_map(move |window| {
        let answer = query.get(&bed.path(&format!("{channel}/data?format=ndjson{window}"))).expect(200);
        answer.text.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<_>>()
    })
}

fn audit_samples(documents: impl IntoIterator<Item = Document>, traffic: &Traffic, findings: &mut Findings) {
    let mut copies = vec![0u64; traffic.sent() as usize];
    for document in documents {
        if document.get_str("source").unwrap() == DELETED_SOURCE {
            findings.not_deleted += 1;
            continue;
        }
        let (n, source) = (integer(&document, "data.n"), document.get_str("source").unwrap().into());
        let stored = Sample { ts: integer(&document, "ts"), source, value: integer(&document, "data.v") };
        findings.changed += u64::from(stored != traffic.samples.get(n as u64));
        copies[n as usize] += 1;
    }
    findings.lost += copies.iter().filter(|&&copies| copies == 0).count() as u64;
    findings.stored_twice += copies.iter().map(|copies| copies.saturating_sub(1)).sum::<u64>();
}

fn audit_rollups(bed: &Bed, traffic: &Traffic, findings: &mut Findings) {
    let mut expected = HashMap::new();
    for Sample { ts, source, value } in (0..traffic.sent()).map(|n| traffic.samples.get(n)) {
        let empty = Summary { count: 0, total: 0, min: value, max: value };
        let sum = expected.entry((source, ts - ts % ROLLUP_PERIOD_MS)).or_insert(empty);
        *sum = Summary {
            count: sum.count + 1,
            total: sum.total + value,
            min: sum.min.min(value),
            max: sum.max.max(value),
        };
    }
    let mut compare = |expected: Summary, stored: Summary| {
        findings.not_counted += (expected.count - stored.count).max(0);
        findings.counted_twice += (stored.count - expected.count).max(0);
        findings.wrong_rollups += u64::from(stored != expected);
    };
    for document in bed.stored(ROLLUP) {
        let source = document.get_document("_id").unwrap().get_str("source").unwrap().to_owned();
        let [count, total, min, max] =
            ["count", "total", "min", "max"].map(|op| integer(&document, &format!("data.v.{op}")));
        let wanted = expected.remove(&(source, integer(&document, "_id.ts")));
        compare(wanted.unwrap_or_default(), Summary { count, total, min, max });
    }
    for missing in expected.into_values() {
        compare(missing, Summary::default());
    }
}

fn integer(document: &Document, path: &str) -> i64 {
    match (path.split_once('.'), document.get(path)) {
        (Some((first, rest)), _) => integer(document.get_document(first).unwrap(), rest),
        (None, Some(Bson::Int32(value))) => i64::from(*value),
        (None, Some(Bson::Int64(value))) => *value,
        (None, _) => panic!("{path} is no integer in {document}"),
    }
}
