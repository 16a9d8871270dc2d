//! The samples, like those of TSBS `cpu-only`: each source has ten integers that walk at random between 0 and 100, and
//! sends one sample a tick. All are made before any clock starts, and are the same in every run.

use std::io::Write;

use bson::oid::ObjectId;
use bson::{RawDocumentBuf, rawdoc};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// The channel, and in line protocol the measurement.
pub(crate) const CHANNEL: &str = "cpu";
/// The samples in a body of JSON.
pub(crate) const BATCH_SAMPLES: usize = 1000;
pub(crate) const HOUR_MS: i64 = 3_600_000;
/// The field that rollups summarise, and that reads ask about.
pub(crate) const ROLLED_UP: &str = FIELDS[0];
/// A byte that the JSON of a sample has exactly once, in `usage_iowait`. Counting it counts samples cheaply.
pub(crate) const ONCE_A_SAMPLE: u8 = b'w';

/// The start of an hour.
const START_MS: i64 = 1_704_067_200_000;
const LINES_A_BODY: usize = 5000;
pub(crate) const FIELDS: [&str; 10] = [
    "usage_user",
    "usage_system",
    "usage_idle",
    "usage_nice",
    "usage_iowait",
    "usage_irq",
    "usage_softirq",
    "usage_steal",
    "usage_guest",
    "usage_guest_nice",
];

/// How many sources there are, and how often each sends. An hour is a whole number of ticks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) sources: usize,
    pub(crate) tick_ms: i64,
}

impl Shape {
    pub(crate) const FEW_SOURCES: Self = Self { sources: 100, tick_ms: 10_000 };
    pub(crate) const MANY_SOURCES: Self = Self { sources: 10_000, tick_ms: 180_000 };

    pub(crate) fn samples_an_hour(self) -> usize {
        self.sources * (HOUR_MS / self.tick_ms) as usize
    }

    /// The time of the sample with this number.
    pub(crate) fn ts(self, n: usize) -> i64 {
        START_MS + (n / self.sources) as i64 * self.tick_ms
    }

    /// The number of its source.
    pub(crate) fn source(self, n: usize) -> usize {
        n % self.sources
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Json,
    Lines,
}

impl Format {
    pub(crate) fn batch_samples(self) -> usize {
        match self {
            Self::Json => BATCH_SAMPLES,
            Self::Lines => LINES_A_BODY,
        }
    }
}

/// Batches, and one more before them that a run sends before its clock starts.
pub(crate) struct Workload {
    pub(crate) shape: Shape,
    pub(crate) format: Format,
    values: Vec<[u8; FIELDS.len()]>,
    bodies: Vec<Vec<u8>>,
}

impl Workload {
    pub(crate) fn generate(shape: Shape, format: Format, batches: usize) -> Self {
        let mut random = SmallRng::seed_from_u64(1);
        let first_tick = (0..shape.sources).map(|_| FIELDS.map(|_| random.random_range(0..=100)));
        let mut values: Vec<[u8; 10]> = first_tick.collect();
        for n in 0..((batches + 1) * format.batch_samples()).saturating_sub(shape.sources) {
            values.push(values[n].map(|value| value.saturating_add_signed(random.random_range(-1..=1)).min(100)));
        }
        let mut workload = Self { shape, format, values, bodies: Vec::new() };
        workload.bodies = (0..=batches).map(|batch| workload.body(batch)).collect();
        workload
    }

    /// The samples in so many batches.
    pub(crate) fn samples(&self, batches: usize) -> usize {
        batches * self.format.batch_samples()
    }

    /// The batch that warms a pipeline up.
    pub(crate) fn first_body(&self) -> &[u8] {
        &self.bodies[0]
    }

    /// The batches after it.
    pub(crate) fn bodies(&self, batches: usize) -> &[Vec<u8>] {
        &self.bodies[1..=batches]
    }

    /// The sum of [`ROLLED_UP`] over the first `samples`, those of the first batch among them.
    pub(crate) fn total(&self, samples: usize) -> i64 {
        self.values[..samples].iter().map(|values| i64::from(values[0])).sum()
    }

    /// A sample's [`ROLLED_UP`].
    pub(crate) fn value(&self, n: usize) -> u8 {
        self.values[n][0]
    }

    pub(crate) fn write_json(&self, n: usize, out: &mut Vec<u8>) {
        write!(out, r#"{{"ts":{},"source":"host_{}","data":"#, self.shape.ts(n), self.shape.source(n)).unwrap();
        for (index, (field, value)) in FIELDS.iter().zip(self.values[n]).enumerate() {
            write!(out, r#"{}"{field}":{value}"#, if index == 0 { '{' } else { ',' }).unwrap();
        }
        out.extend(b"}}");
    }

    pub(crate) fn write_line(&self, measurement: &str, n: usize, out: &mut Vec<u8>) {
        write!(out, "{measurement},host=host_{}", self.shape.source(n)).unwrap();
        for (index, (field, value)) in FIELDS.iter().zip(self.values[n]).enumerate() {
            write!(out, "{}{field}={value}i", if index == 0 { ' ' } else { ',' }).unwrap();
        }
        writeln!(out, " {}000000", self.shape.ts(n)).unwrap();
    }

    /// The sample as hvdf stores it, with an id that rises.
    pub(crate) fn bson(&self, n: usize) -> RawDocumentBuf {
        let ts = self.shape.ts(n);
        let id = [&ts.to_be_bytes()[2..], &(n as u64).to_be_bytes()[2..]].concat();
        let mut data = RawDocumentBuf::new();
        for (field, value) in FIELDS.into_iter().zip(self.values[n]) {
            data.append(<&bson::raw::CStr>::try_from(field).unwrap(), i32::from(value));
        }
        let source = host(self.shape.source(n));
        rawdoc! {"_id": ObjectId::from_bytes(id.try_into().unwrap()), "ts": ts, "source": source, "data": data}
    }

    fn body(&self, batch: usize) -> Vec<u8> {
        let numbers = self.samples(batch)..self.samples(batch + 1);
        let mut body = Vec::with_capacity(numbers.len() * 240);
        match self.format {
            Format::Json => {
                for n in numbers {
                    body.push(if body.is_empty() { b'[' } else { b',' });
                    self.write_json(n, &mut body);
                }
                body.push(b']');
            }
            Format::Lines => numbers.for_each(|n| self.write_line(CHANNEL, n, &mut body)),
        }
        body
    }
}

/// The name of the source with this number.
pub(crate) fn host(source: usize) -> String {
    format!("host_{source}")
}

/// The number at the end of a source's name.
pub(crate) fn source_number(name: &str) -> usize {
    let number = name.rsplit_once("host_").and_then(|(_, number)| number.parse().ok());
    number.unwrap_or_else(|| panic!("{name} is none of the sources"))
}
