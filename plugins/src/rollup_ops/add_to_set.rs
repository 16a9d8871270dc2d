//! `add_to_set`: the distinct values, by MongoDB's equality, in order of arrival. Once a value finds no room,
//! `set_capped: true` stands beside the set.

use std::collections::BTreeMap;
use std::sync::Arc;

use bson::{Bson, Document, RawBson, RawBsonRef};
use foldhash::HashSet;
use hvdf_common::plugin::{Registry, RollupOp, RollupPaths, Setup, Summary};
use hvdf_common::{Timestamp, append_equality_key, equality_key};
use serde_json::{Map, Value, json};

use super::unusable;
use crate::count::Count;

const KEY: &str = "set";
const CAPPED: &str = "set_capped";
const DEFAULT_MAX_VALUES: usize = 1000;
/// Keeps long values from filling the document, which would refuse every later sample of its period.
const MAX_SET_BYTES: usize = 1 << 20;

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["add_to_set", "com.mongodb.hvdf.rollup.AddToSetRollup"], build);
}

/// What a path may have in place of `true`.
#[derive(serde::Deserialize)]
struct Options {
    max_values: Count<1, 100_000>,
}

fn build(config: Map<String, Value>, setup: &Setup<'_>) -> Result<Arc<dyn RollupOp>, String> {
    let mut caps = BTreeMap::new();
    for (path, options) in config {
        if options.is_object() {
            caps.extend(setup.at(&path).read(&options).map(|Options { max_values }| (path, max_values.get())));
        } else if let Some(RollupPaths(paths)) = setup.read(&json!({ path: options })) {
            caps.extend(paths.into_iter().map(|path| (path, DEFAULT_MAX_VALUES)));
        }
    }
    Ok(Arc::new(AddToSet(caps)))
}

/// For each path, the most values that its set holds.
struct AddToSet(BTreeMap<String, usize>);

impl RollupOp for AddToSet {
    fn key(&self) -> &str {
        KEY
    }

    fn paths(&self) -> Vec<String> {
        self.0.keys().cloned().collect()
    }

    fn start(&self, path: &str, results: &Document, _notes: &Document) -> Result<Box<dyn Summary>, String> {
        let values = match results.get(KEY) {
            Some(Bson::Array(stored)) => stored.clone(),
            Some(other) => return Err(unusable(other)),
            None => Vec::new(),
        };
        let raw = values.iter().filter_map(|value| RawBson::try_from(value.clone()).ok());
        let seen: HashSet<_> = raw.map(|value| equality_key(value.as_raw_bson_ref())).collect();
        Ok(Box::new(Set {
            max_values: self.0.get(path).copied().unwrap_or(DEFAULT_MAX_VALUES),
            bytes: seen.iter().map(Vec::len).sum(),
            capped: results.get_bool(CAPPED).unwrap_or(false),
            key: Vec::new(),
            values,
            seen,
        }))
    }
}

struct Set {
    max_values: usize,
    values: Vec<Bson>,
    /// The equality keys of the values, and their size.
    seen: HashSet<Vec<u8>>,
    bytes: usize,
    capped: bool,
    /// A buffer for the key of the value that is being added.
    key: Vec<u8>,
}

impl Summary for Set {
    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        self.key.clear();
        append_equality_key(value, &mut self.key);
        if self.seen.contains(&self.key) {
            return;
        }
        let fits = self.values.len() < self.max_values && self.bytes + self.key.len() <= MAX_SET_BYTES;
        match fits.then(|| Bson::try_from(value)) {
            Some(Ok(value)) => {
                self.values.push(value);
                self.bytes += self.key.len();
                self.seen.insert(self.key.clone());
            }
            _ => self.capped = true,
        }
    }

    fn write(&self, results: &mut Document, _notes: &mut Document) {
        results.insert(KEY, self.values.clone());
        if self.capped {
            results.insert(CAPPED, true);
        }
    }
}
