//! The types of the `rollup_ops` slot, and what they share.

mod add_to_set;
mod count;
mod extreme;
mod first_last;
mod group_count;
mod sketch;
mod total;

use std::sync::Arc;

use bson::{Bson, Document};
use hvdf_common::Number;
use hvdf_common::plugin::{Registry, RollupOp, RollupPaths, Summary};

use crate::excerpt::shortened;

pub(crate) fn register(registry: &mut Registry) {
    extreme::register(registry);
    count::register(registry);
    total::register(registry);
    group_count::register(registry);
    add_to_set::register(registry);
    first_last::register(registry);
    sketch::register(registry);
}

/// Takes up a summary from the stored results and notes.
type Start = fn(&Document, &Document) -> Result<Box<dyn Summary>, String>;

/// An operation whose only option is its fields, and whose key is its short name.
struct Plain {
    key: &'static str,
    paths: Vec<String>,
    start: Start,
}

fn register_plain(registry: &mut Registry, names: &[&'static str], start: Start) {
    let key = names[0];
    registry.register::<dyn RollupOp, _>(names, move |RollupPaths(paths), _| Ok(Arc::new(Plain { key, paths, start })));
}

impl RollupOp for Plain {
    fn key(&self) -> &str {
        self.key
    }

    fn paths(&self) -> Vec<String> {
        self.paths.clone()
    }

    fn start(&self, _path: &str, results: &Document, notes: &Document) -> Result<Box<dyn Summary>, String> {
        (self.start)(results, notes)
    }
}

fn stored_number(results: &Document, key: &str) -> Result<Option<Number>, String> {
    results.get(key).map(|stored| Number::of_bson(stored).ok_or_else(|| unusable(stored))).transpose()
}

fn stored_count(results: &Document, key: &str) -> Result<i64, String> {
    Ok(match stored_number(results, key)? {
        Some(Number::Integer(count)) => count,
        Some(Number::Double(count)) => count as i64,
        None => 0,
    })
}

fn unusable(stored: &Bson) -> String {
    format!("cannot go on from what the rollup holds in its place: {}", shortened(&stored.to_string(), 80))
}
