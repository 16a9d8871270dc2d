//! Times reads, in the same way for hvdf and for each database: one at a time on one open connection, from the request
//! to the last byte of the answer. The answers are parsed and checked after the last read.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use reqwest::blocking::Client;

use crate::harness::{DEADLINE, Http};
use crate::questions::{Asking, Question, Row};
use crate::workload::Workload;

pub(crate) const ASKINGS: usize = 9;
/// A slow question is asked no more once it has had these askings, and has taken this time in all.
const MIN_ASKINGS: usize = 3;
const TIME_A_QUESTION: Duration = Duration::from_secs(4);

/// The time of each asking, in the order that they were made.
pub(crate) type ReadTimes = BTreeMap<Question, Vec<Duration>>;

/// A server that answers the questions, in its own language.
pub(crate) trait Reader {
    fn http(&self) -> &Http;

    /// The path and query of a GET, or `None` where it cannot answer such a question.
    fn request(&self, asking: &Asking) -> Option<String>;

    fn rows(&self, asking: &Asking, body: &[u8]) -> Vec<Row>;
}

/// Asks the questions in turn, about the first `samples` of the workload.
pub(crate) fn at_rest(
    reader: &dyn Reader,
    workload: &Workload,
    samples: usize,
    questions: &[Question],
    askings: usize,
) -> ReadTimes {
    let mut session = Session::open(reader);
    for turn in 0..askings {
        for &question in questions {
            let time_so_far: Duration = session.times_of(question).sum();
            if turn < MIN_ASKINGS || time_so_far < TIME_A_QUESTION {
                session.ask(Asking::new(question, turn, workload.shape, samples));
            }
        }
    }
    session.check(workload)
}

/// Spreads the same askings over a load that should take `duration`. A read that outlasts the load does not count.
pub(crate) fn during(
    reader: &dyn Reader,
    workload: &Workload,
    samples: usize,
    duration: Duration,
    load: impl FnOnce() + Send,
) -> ReadTimes {
    let mut session = Session::open(reader);
    let of_turn = |turn| Question::DASHBOARD.map(|question| Asking::new(question, turn, workload.shape, samples));
    std::thread::scope(|scope| {
        let started = Instant::now();
        let load = scope.spawn(load);
        for turn in 0..ASKINGS {
            let due = duration.mul_f64((turn + 1) as f64 / (ASKINGS + 2) as f64);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
            for asking in of_turn(turn) {
                session.ask(asking);
                if load.is_finished() {
                    session.answers.pop();
                    return;
                }
            }
        }
    });
    session.check(workload)
}

struct Answer {
    asking: Asking,
    time: Duration,
    body: Vec<u8>,
}

struct Session<'a> {
    reader: &'a dyn Reader,
    client: Client,
    answers: Vec<Answer>,
}

impl<'a> Session<'a> {
    fn open(reader: &'a dyn Reader) -> Self {
        let client = Client::builder().no_proxy().tls_built_in_root_certs(false).timeout(DEADLINE).build().unwrap();
        client.get(format!("{}/ping", reader.http().url)).send().unwrap().error_for_status().unwrap();
        Self { reader, client, answers: Vec::new() }
    }

    fn ask(&mut self, asking: Asking) {
        let Some(path) = self.reader.request(&asking) else { return };
        let request = self.client.get(format!("{}{path}", self.reader.http().url)).build().unwrap();
        let started = Instant::now();
        let response = self.client.execute(request).unwrap();
        let status = response.status();
        let body = response.bytes().unwrap();
        let time = started.elapsed();
        assert!(status.is_success(), "{path} got {status}: {:.1000}", String::from_utf8_lossy(&body));
        self.answers.push(Answer { asking, time, body: body.into() });
    }

    fn times_of(&self, question: Question) -> impl Iterator<Item = Duration> {
        self.answers.iter().filter(move |answer| answer.asking.question == question).map(|answer| answer.time)
    }

    fn check(self, workload: &Workload) -> ReadTimes {
        let mut times = ReadTimes::new();
        for Answer { asking, time, body } in self.answers {
            asking.check(workload, self.reader.rows(&asking, &body));
            times.entry(asking.question).or_default().push(time);
        }
        times
    }
}
