//! The samples, in the shape of TSBS `cpu-only`: 100 sources, each with ten integers that walk at random between 0
//! and 100, one sample a source every 10 s. All are made before any clock starts, and are the same in every run.

use std::io::Write;

use bson::oid::ObjectId;
use bson::{RawDocumentBuf, rawdoc};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub(crate) const BATCH_SAMPLES: usize = 1000;
pub(crate) const SOURCES: usize = 100;
/// The field that rollups summarise, and that reads ask about.
pub(crate) const ROLLED_UP: &str = FIELDS[0];
/// A byte that the JSON of a sample has exactly once, in `usage_iowait`. Counting it counts samples cheaply.
pub(crate) const ONCE_A_SAMPLE: u8 = b'w';
pub(crate) const SAMPLES_AN_HOUR: usize = SOURCES * (3_600_000 / STEP_MS) as usize;

/// The start of an hour.
const START_MS: i64 = 1_704_067_200_000;
const STEP_MS: i64 = 10_000;
const FIELDS: [&str; 10] = [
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

/// Batches, and one more before them that a run sends before its clock starts.
pub(crate) struct Workload {
    values: Vec<[u8; FIELDS.len()]>,
    bodies: Vec<Vec<u8>>,
}

impl Workload {
    pub(crate) fn generate(batches: usize) -> Self {
        let mut random = SmallRng::seed_from_u64(1);
        let mut values: Vec<[u8; 10]> = (0..SOURCES).map(|_| FIELDS.map(|_| random.random_range(0..=100))).collect();
        for n in 0..(batches + 1) * BATCH_SAMPLES - SOURCES {
            values.push(values[n].map(|value| value.saturating_add_signed(random.random_range(-1..=1)).min(100)));
        }
        let mut workload = Self { values, bodies: Vec::new() };
        workload.bodies = (0..=batches).map(|batch| workload.body(batch)).collect();
        workload
    }

    /// The batch that warms a pipeline up, as a JSON array.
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

    pub(crate) fn source(n: usize) -> String {
        format!("host_{}", n % SOURCES)
    }

    pub(crate) fn write_json(&self, n: usize, out: &mut Vec<u8>) {
        write!(out, r#"{{"ts":{},"source":"host_{}","data":"#, ts(n), n % SOURCES).unwrap();
        for (index, (field, value)) in FIELDS.iter().zip(self.values[n]).enumerate() {
            write!(out, r#"{}"{field}":{value}"#, if index == 0 { '{' } else { ',' }).unwrap();
        }
        out.extend(b"}}");
    }

    /// The sample as hvdf stores it, with an id that rises.
    pub(crate) fn bson(&self, n: usize) -> RawDocumentBuf {
        let id = [&ts(n).to_be_bytes()[2..], &(n as u64).to_be_bytes()[2..]].concat();
        let mut data = RawDocumentBuf::new();
        for (field, value) in FIELDS.into_iter().zip(self.values[n]) {
            data.append(<&bson::raw::CStr>::try_from(field).unwrap(), i32::from(value));
        }
        rawdoc! {"_id": ObjectId::from_bytes(id.try_into().unwrap()), "ts": ts(n), "source": Self::source(n), "data": data}
    }

    fn body(&self, batch: usize) -> Vec<u8> {
        let mut body = Vec::with_capacity(BATCH_SAMPLES * 240);
        for n in batch * BATCH_SAMPLES..(batch + 1) * BATCH_SAMPLES {
            body.push(if body.is_empty() { b'[' } else { b',' });
            self.write_json(n, &mut body);
        }
        body.push(b']');
        body
    }
}

pub(crate) fn ts(n: usize) -> i64 {
    START_MS + (n / SOURCES) as i64 * STEP_MS
}
