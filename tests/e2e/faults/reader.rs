//! A query service, and a thread that reads the packed channel through it while the faults strike.
//!
//! Each read is of a window of one size, so its cost does not grow with the channel.

use std::fmt;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rand::Rng;

use super::answers::{Answers, INTERVAL_MS, Read, ReadFindings, interval_of};
use super::background::repeat_during;
use super::pipeline::PACKED;
use super::samples::latest_ts;
use super::traffic::Traffic;
use crate::harness::*;

const PAUSE: Duration = Duration::from_millis(100);
/// A window reaches this many samples to each side of its middle.
const REACH_SAMPLES: u64 = 750;
/// An older window is read after one recent window in this many.
const OLDER_EVERY: u32 = 4;

pub(super) struct Reader<'a> {
    bed: &'a Bed,
    traffic: &'a Traffic<'a>,
    query: Hvdf,
    answers: Mutex<Answers>,
    stored_below: AtomicU64,
    /// Those for which both the export and the aggregate were answered.
    recent_windows: AtomicU64,
    answered: AtomicU64,
    failed: AtomicU64,
}

impl<'a> Reader<'a> {
    pub(super) fn start(bed: &'a Bed, traffic: &'a Traffic<'a>) -> Self {
        // A read that meets a silent connection must not keep the reader away for long.
        let query = bed.start("query", &["query.timeout=3s"]);
        query.await_ready();
        let answers = Mutex::new(Answers::new(traffic.samples));
        let [stored_below, recent_windows, answered, failed] = Default::default();
        Self { bed, traffic, query, answers, stored_below, recent_windows, answered, failed }
    }

    pub(super) fn during(&self, faults: impl FnOnce()) {
        repeat_during(&[&|| self.read_windows()], PAUSE, faults);
    }

    /// Every later answer must have the samples below this number.
    pub(super) fn note_stored_below(&self, n: u64) {
        self.stored_below.fetch_max(n, SeqCst);
    }

    /// Waits until an export and an aggregate of the recent window that began after now have been checked.
    #[track_caller]
    pub(super) fn await_reads(&self) {
        let enough = self.recent_windows.load(SeqCst) + 2;
        eventually("the reader to get answers", || (self.recent_windows.load(SeqCst) >= enough).then_some(()));
    }

    pub(super) fn answered(&self) -> u64 {
        self.answered.load(SeqCst)
    }

    pub(super) fn findings(&self) -> ReadFindings {
        assert_eq!(self.query.exit_status(), None, "query ended by itself");
        self.answers.lock().unwrap().findings.clone()
    }

    fn read_windows(&self) {
        let mut answers = self.answers.lock().unwrap();
        let newest = answers.seen_below().max(self.stored_below.load(SeqCst));
        if self.read_around(newest, &mut answers).is_some() {
            self.recent_windows.fetch_add(1, SeqCst);
        }
        let mut random = rand::rng();
        if random.random_ratio(1, OLDER_EVERY) {
            self.read_around(random.random_range(0..=newest), &mut answers);
        }
    }

    /// `None` where a read failed.
    fn read_around(&self, n: u64, answers: &mut Answers) -> Option<()> {
        let [from, to] = [n.saturating_sub(REACH_SAMPLES), n + REACH_SAMPLES].map(|n| interval_of(latest_ts(n)));
        let aggregate = format!("aggregate?every={INTERVAL_MS}ms&fields=data.v&ops=count,sum");
        self.read(&aggregate, from..to, answers, |answers, read, reply| answers.check_aggregate(read, &reply.array()))?;
        self.read("data?format=ndjson", from..to, answers, |answers, read, reply| {
            answers.check_export(read, &reply.text)
        })
    }

    fn read(
        &self,
        route: &str,
        window: Range<i64>,
        answers: &mut Answers,
        check: impl FnOnce(&mut Answers, &Read, &Reply),
    ) -> Option<()> {
        let path = self.bed.path(&format!("{PACKED}/{route}&from={}&to={}", window.start, window.end));
        let stored_below = self.stored_below.load(SeqCst);
        // A stream that breaks off is an error here, and so no answer.
        match self.query.request("GET", &path).try_call() {
            Ok(reply) if reply.status == 200 => {
                let before = answers.findings.clone();
                check(answers, &Read { window, stored_below, sent: self.traffic.sent() }, &reply);
                if answers.findings != before {
                    println!("a wrong answer to {path}: {:?}", answers.findings);
                }
                self.answered.fetch_add(1, SeqCst);
                return Some(());
            }
            Ok(reply) if ![503, 504].contains(&reply.status) => {
                println!("an unexpected {} for {path}: {}", reply.status, reply.text);
                answers.findings.unexpected_errors += 1;
            }
            Ok(_) | Err(_) => {}
        }
        self.failed.fetch_add(1, SeqCst);
        None
    }
}

impl fmt::Display for Reader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} reads checked, {:?} failed", self.answered, self.failed)
    }
}
