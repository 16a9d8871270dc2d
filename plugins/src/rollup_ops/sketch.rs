//! `sketch`: what an aggregate needs for percentiles and the standard deviation. The result is the distribution of the
//! numbers, and the notes have their moments. Both are binary.

use bson::spec::BinarySubtype;
use bson::{Binary, Bson, Document, RawBsonRef};
use hvdf_common::plugin::read::{Distribution, Moments};
use hvdf_common::plugin::{Registry, Summary};
use hvdf_common::{Number, Timestamp};

use super::{register_plain, unusable};
use crate::number::required_number;

const KEY: &str = "sketch";
/// Up to this many numbers are stored as they are. Buckets would take hardly less room.
const MAX_EXACT: usize = 128;

pub(super) fn register(registry: &mut Registry) {
    register_plain(registry, &[KEY], |results, notes| {
        let (distribution, moments) = (stored(results, Distribution::decode)?, stored(notes, Moments::decode)?);
        Ok(Box::new(Sketch { distribution, moments }))
    });
}

fn stored<T: Default>(document: &Document, decode: fn(&[u8]) -> Option<T>) -> Result<T, String> {
    match document.get(KEY) {
        Some(Bson::Binary(binary)) if let Some(decoded) = decode(&binary.bytes) => Ok(decoded),
        Some(other) => Err(unusable(other)),
        None => Ok(T::default()),
    }
}

struct Sketch {
    distribution: Distribution,
    moments: Moments,
}

impl Summary for Sketch {
    fn check(&self, value: RawBsonRef<'_>) -> Result<(), String> {
        required_number(value).map(drop)
    }

    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        if let Some(number) = Number::of(value) {
            self.distribution.add(&[number.as_f64()]);
            self.moments.add(&[number.as_f64()]);
        }
    }

    fn write(&self, results: &mut Document, notes: &mut Document) {
        let binary = |bytes| Binary { subtype: BinarySubtype::Generic, bytes };
        results.insert(KEY, binary(self.distribution.encode(MAX_EXACT)));
        notes.insert(KEY, binary(self.moments.encode()));
    }
}
