//! Seeded samples and filters that are as irregular as can be.

use bson::oid::ObjectId;
use bson::{Bson, Document, bson, doc};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::harness::*;

/// Times lie within this of 1970, before and after.
pub(super) const SPAN_MS: i64 = 30_000;
const PATHS: [&str; 10] =
    ["data.n", "data.x", "data.odd", "data.odd.a", "data.deep.a", "data.deep", "source", "tag", "ts", "data.none"];

pub(super) struct Generator(pub(super) StdRng);

impl Generator {
    pub(super) fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items.choose(&mut self.0).unwrap().clone()
    }

    /// A regular sample has numbers and text alone, so that columns can answer for it.
    pub(super) fn sample(&mut self, is_regular: bool) -> Document {
        // Many share a time.
        let ts = self.0.random_range(-SPAN_MS / 50..SPAN_MS / 50) * 50;
        let id = [&ts.to_be_bytes()[2..], &self.0.random::<[u8; 6]>()].concat();
        let mut sample = doc! {"_id": ObjectId::from_bytes(id.try_into().unwrap()), "ts": ts};
        let sources = [bson!("a"), bson!("b"), bson!("é"), bson!(7), Bson::Null, bson!({"k": 1}), bson!(["a", "z"])];
        if self.0.random_bool(0.9) {
            sample.insert("source", self.pick(&sources[..if is_regular { 5 } else { 7 }]));
        }
        // Sums of these doubles are exact in any order, and none equals an integer.
        let double = f64::from(self.0.random_range(-40..40)) + 0.25;
        let mut data = vec![
            ("n", bson!(self.0.random_range(-5..100))),
            ("x", if self.0.random() { bson!(double) } else { bson!(i64::from(self.0.random::<i8>()) << 33) }),
            ("odd", if is_regular { self.scalar() } else { self.odd_value() }),
            ("deep", bson!({"a": self.0.random_range(0..3)})),
        ];
        data[1..].shuffle(&mut self.0);
        data.truncate(self.0.random_range(1..=4));
        sample.insert("data", data.into_iter().map(|(key, value)| (key.to_owned(), value)).collect::<Document>());
        if self.0.random_bool(0.3) {
            sample.insert("tag", self.pick(&["", "red", "reed"]));
        }
        sample
    }

    fn scalar(&mut self) -> Bson {
        let date = bson::DateTime::from_millis(5);
        self.pick(&[
            bson!(1),
            bson!(2.5),
            bson!(50),
            bson!("red"),
            bson!(""),
            bson!(true),
            Bson::Null,
            bson!(date),
            bson!(f64::NAN),
        ])
    }

    fn odd_value(&mut self) -> Bson {
        match self.0.random_range(0..6) {
            0 => bson!([self.scalar(), {"a": self.scalar(), "b": 1}, [{"a": 1}]]),
            1 => bson!({"a": self.scalar(), "b": {}}),
            2 => bson!({format!("key{}", self.0.random::<u32>()): 1}),
            3 => bson!(ObjectId::from_bytes([9; 12])),
            _ => self.scalar(),
        }
    }

    pub(super) fn filter(&mut self, depth: u32) -> Value {
        if depth > 0 && self.0.random_bool(0.4) {
            return json!({self.pick(&["$and", "$or", "$nor"]): [self.filter(depth - 1), self.filter(depth - 1)]});
        }
        let condition = match self.0.random_range(0..10) {
            0 => self.operand(),
            1 => json!({"$not": self.test()}),
            2 => self.pick(&[
                json!({"$type": "double"}),
                json!({"$regex": "^re+d"}),
                json!({"$size": 3}),
                json!({"$mod": [2, 0]}),
            ]),
            _ => self.test(),
        };
        json!({self.pick(&PATHS): condition})
    }

    fn test(&mut self) -> Value {
        match self.0.random_range(0..5) {
            0 => json!({"$exists": self.0.random::<bool>()}),
            1 => json!({self.pick(&["$in", "$nin"]): [self.operand(), self.operand()]}),
            _ => json!({self.pick(&["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"]): self.operand()}),
        }
    }

    fn operand(&mut self) -> Value {
        let date = json!({"$date": {"$numberLong": "5"}});
        self.pick(&[
            json!(1),
            json!(1.0),
            json!(2.5),
            json!(50),
            json!(7),
            json!("red"),
            json!("a"),
            json!(true),
            json!(null),
            date,
        ])
    }
}
