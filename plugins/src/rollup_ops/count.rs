//! `count`: how many samples have the field, whatever its type.

use bson::{Document, RawBsonRef};
use hvdf_common::plugin::{Registry, Summary};
use hvdf_common::{Number, Timestamp};

use super::{register_plain, stored_count};

const KEY: &str = "count";

pub(super) fn register(registry: &mut Registry) {
    let names = [KEY, "com.mongodb.hvdf.rollup.CountRollup"];
    register_plain(registry, &names, |results, _| Ok(Box::new(Count(stored_count(results, KEY)?))));
}

struct Count(i64);

impl Summary for Count {
    fn add(&mut self, _value: RawBsonRef<'_>, _ts: Timestamp) {
        self.0 = self.0.saturating_add(1);
    }

    fn write(&self, results: &mut Document, _notes: &mut Document) {
        results.insert(KEY, Number::Integer(self.0));
    }
}
