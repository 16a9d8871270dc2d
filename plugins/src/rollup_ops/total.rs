//! `total`: the sum. It is an exact integer until a double is added, and refuses a value that would overflow it.

use bson::{Document, RawBsonRef};
use hvdf_common::plugin::{Registry, Summary};
use hvdf_common::{Number, Timestamp};

use super::{register_plain, stored_number};
use crate::excerpt::excerpt;
use crate::number::required_number;

const KEY: &str = "total";

pub(super) fn register(registry: &mut Registry) {
    register_plain(registry, &[KEY, "com.mongodb.hvdf.rollup.TotalRollup"], |results, _| {
        Ok(Box::new(Total(stored_number(results, KEY)?.unwrap_or(Number::Integer(0)))))
    });
}

struct Total(Number);

impl Total {
    #[inline]
    fn plus(&self, number: Number) -> Option<Number> {
        match (self.0, number) {
            (Number::Integer(total), Number::Integer(number)) => total.checked_add(number).map(Number::Integer),
            _ => Some(self.0.as_f64() + number.as_f64()).filter(|sum| sum.is_finite()).map(Number::Double),
        }
    }
}

impl Summary for Total {
    fn check(&self, value: RawBsonRef<'_>) -> Result<(), String> {
        let sum = self.plus(required_number(value)?);
        sum.map(drop).ok_or_else(|| format!("would overflow its 64 bits with {}", excerpt(value)))
    }

    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        self.0 = Number::of(value).and_then(|number| self.plus(number)).unwrap_or(self.0);
    }

    fn write(&self, results: &mut Document, _notes: &mut Document) {
        results.insert(KEY, self.0);
    }
}
