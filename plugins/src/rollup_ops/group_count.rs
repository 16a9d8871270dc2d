//! `group_count`: a histogram. A value counts under the greatest bound that is not above it, or under `low`.

use std::collections::BTreeMap;
use std::sync::Arc;

use bson::{Bson, Document, RawBsonRef};
use hvdf_common::plugin::{Registry, RollupOp, Setup, Summary};
use hvdf_common::{Number, Timestamp};

use super::{stored_count, unusable};
use crate::number::required_number;

const KEY: &str = "group_count";
const MAX_BOUNDS: usize = 1000;

pub(super) fn register(registry: &mut Registry) {
    registry.register(&[KEY, "com.mongodb.hvdf.rollup.GroupCountRollup"], build);
}

/// For each path its bounds, in any order.
type Config = BTreeMap<String, Vec<serde_json::Number>>;

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn RollupOp>, String> {
    let fields = config.into_iter().map(|(path, bounds)| {
        if !(1..=MAX_BOUNDS).contains(&bounds.len()) {
            setup.at(&path).refuse(format!("takes 1 to {MAX_BOUNDS} bounds, and has {}", bounds.len()));
        }
        let mut bounds: Vec<_> = bounds.iter().map(Number::from).collect();
        bounds.sort_by(|left, right| left.compare(*right));
        bounds.dedup_by(|left, right| left.compare(*right).is_eq());
        let keys = ["low".to_owned()].into_iter().chain(bounds.iter().map(|bound| key_of(*bound))).collect();
        (path, Arc::new(Groups { bounds, keys }))
    });
    Ok(Arc::new(GroupCount(fields.collect())))
}

/// A key with a dot could not be named in a query or an index, so 2.5 is `2_5`.
fn key_of(bound: Number) -> String {
    match bound {
        Number::Integer(bound) => bound.to_string(),
        // Adding zero turns -0 into 0.
        Number::Double(bound) => (bound + 0.0).to_string().replace('.', "_"),
    }
}

struct GroupCount(BTreeMap<String, Arc<Groups>>);

struct Groups {
    /// Rising.
    bounds: Vec<Number>,
    /// `low`, then one for each bound.
    keys: Vec<String>,
}

impl RollupOp for GroupCount {
    fn key(&self) -> &str {
        KEY
    }

    fn paths(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    fn start(&self, path: &str, results: &Document, _notes: &Document) -> Result<Box<dyn Summary>, String> {
        let groups = self.0.get(path).ok_or("has no bounds for this field")?.clone();
        let stored = match results.get(KEY) {
            Some(Bson::Document(stored)) if stored.values().all(|count| Number::of_bson(count).is_some()) => {
                stored.clone()
            }
            Some(other) => return Err(unusable(other)),
            None => Document::new(),
        };
        let counts = groups.keys.iter().map(|key| stored_count(&stored, key)).collect::<Result<_, _>>()?;
        Ok(Box::new(Histogram { groups, counts, stored }))
    }
}

struct Histogram {
    groups: Arc<Groups>,
    /// One for each key.
    counts: Vec<i64>,
    /// May hold the counts of an earlier configuration's bounds, which stay.
    stored: Document,
}

impl Summary for Histogram {
    fn check(&self, value: RawBsonRef<'_>) -> Result<(), String> {
        required_number(value).map(drop)
    }

    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        if let Some(number) = Number::of(value) {
            let count = &mut self.counts[self.groups.bounds.partition_point(|bound| bound.compare(number).is_le())];
            *count = count.saturating_add(1);
        }
    }

    fn write(&self, results: &mut Document, _notes: &mut Document) {
        let used = self.groups.keys.iter().zip(&self.counts).filter(|(_, count)| **count > 0);
        let mut counts: Document = used.map(|(key, count)| (key.clone(), Number::Integer(*count).into())).collect();
        for (key, count) in &self.stored {
            counts.entry(key).or_insert_with(|| count.clone());
        }
        results.insert(KEY, counts);
    }
}
