//! `first` and `last`: the value of the earliest and the latest sample, by `ts`. Among equal times, arrival decides.
//! Each notes the time of its value.

use bson::{Bson, Document, RawBson, RawBsonRef};
use hvdf_common::Timestamp;
use hvdf_common::plugin::{Registry, Summary};

use super::{register_plain, unusable};

pub(super) fn register(registry: &mut Registry) {
    register_plain(registry, &["first"], |results, notes| start("first", i64::lt, results, notes));
    register_plain(registry, &["last"], |results, notes| start("last", i64::ge, results, notes));
}

/// Whether a new time takes the place of the one that is held.
type Wins = fn(&i64, &i64) -> bool;

fn start(key: &'static str, wins: Wins, results: &Document, notes: &Document) -> Result<Box<dyn Summary>, String> {
    let value = match results.get(key) {
        Some(stored @ Bson::Document(_)) => return Err(unusable(stored)),
        stored => RawBson::try_from(stored.cloned().unwrap_or_default()).map_err(|error| error.to_string())?,
    };
    Ok(Box::new(Edge { key, wins, value, ts_ms: notes.get_i64(key).ok() }))
}

struct Edge {
    key: &'static str,
    wins: Wins,
    value: RawBson,
    ts_ms: Option<i64>,
}

impl Summary for Edge {
    fn add(&mut self, value: RawBsonRef<'_>, ts: Timestamp) {
        if self.ts_ms.is_none_or(|held| (self.wins)(&ts.millis(), &held)) {
            self.ts_ms = Some(ts.millis());
            match (&mut self.value, value) {
                (RawBson::String(held), RawBsonRef::String(text)) => text.clone_into(held),
                (held, _) => *held = value.into(),
            }
        }
    }

    fn write(&self, results: &mut Document, notes: &mut Document) {
        results.insert(self.key, Bson::try_from(self.value.clone()).ok());
        notes.insert(self.key, self.ts_ms);
    }
}
