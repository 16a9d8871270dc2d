//! `max` and `min`: the greatest and the least number.

use std::cmp::Ordering;

use bson::{Document, RawBsonRef};
use hvdf_common::plugin::{Registry, Summary};
use hvdf_common::{Number, Timestamp};

use super::{register_plain, stored_number};
use crate::number::required_number;

pub(super) fn register(registry: &mut Registry) {
    let (max, min) = (["max", "com.mongodb.hvdf.rollup.MaxRollup"], ["min", "com.mongodb.hvdf.rollup.MinRollup"]);
    register_plain(registry, &max, |results, _| start("max", Ordering::Greater, results));
    register_plain(registry, &min, |results, _| start("min", Ordering::Less, results));
}

fn start(key: &'static str, wins: Ordering, results: &Document) -> Result<Box<dyn Summary>, String> {
    // The original HVDF could store NaN, which no minimum would ever replace.
    let best = stored_number(results, key)?.filter(|best| !best.is_nan());
    Ok(Box::new(Extreme { key, wins, best }))
}

struct Extreme {
    key: &'static str,
    /// How a value compares with the one that it replaces.
    wins: Ordering,
    best: Option<Number>,
}

impl Summary for Extreme {
    fn check(&self, value: RawBsonRef<'_>) -> Result<(), String> {
        required_number(value).map(drop)
    }

    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        if let Some(number) = Number::of(value)
            && self.best.is_none_or(|best| number.compare(best) == self.wins)
        {
            self.best = Some(number);
        }
    }

    fn write(&self, results: &mut Document, _notes: &mut Document) {
        results.insert(self.key, self.best);
    }
}
