//! The `rollup_ops` slot: how the values of a field become part of a summary.
//!
//! The storage reads a rollup, starts a [`Summary`] from what it holds, adds a batch's values and writes the result
//! back. It skips replays itself, so an operation is plain arithmetic.

use bson::{Document, RawBsonRef};
use hvdf_formats::Timestamp;
use serde::de::Error as _;
use serde_json::{Map, Value};

pub trait RollupOp: Send + Sync {
    /// Where a field's result stands: with `max`, that of `data.v` is `data.v.max`.
    fn key(&self) -> &str;

    /// The fields that it summarises, such as `data.v`. Each number in a field that holds a document gets a summary of
    /// its own.
    fn paths(&self) -> Vec<String>;

    /// Takes up the summary of one of [`paths`](Self::paths), from what [`Summary::write`] left in `results` and
    /// `notes`, if anything. An `Err` refuses the sample that needed it.
    fn start(&self, path: &str, results: &Document, notes: &Document) -> Result<Box<dyn Summary>, String>;
}

/// One operation's running result for one field of one rollup.
pub trait Summary {
    /// Says why a value cannot be added. Its sample is then a dead letter, and no operation adds any of it.
    fn check(&self, _value: RawBsonRef<'_>) -> Result<(), String> {
        Ok(())
    }

    /// Adds a value that passed the check: never null, NaN or a document. Times come in any order.
    fn add(&mut self, value: RawBsonRef<'_>, ts: Timestamp);

    /// Puts the result into `results`, under the operation's key. What else it needs to go on later, and readers are
    /// not to see, goes into `notes` under the same key.
    fn write(&self, results: &mut Document, notes: &mut Document);
}

/// The usual `config` of an operation, `{"data.v": true, …}`, read into the paths that it turns on.
#[derive(Debug, Clone)]
pub struct RollupPaths(pub Vec<String>);

impl<'de> serde::Deserialize<'de> for RollupPaths {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut paths = Vec::new();
        for (path, switch) in Map::<String, Value>::deserialize(deserializer)? {
            match switch.as_bool().or_else(|| switch.as_f64().map(|number| number != 0.0)) {
                Some(true) => paths.push(path),
                Some(false) => {}
                None => {
                    let expected = r#"expected true or false, as in {"data.v": true}"#;
                    return Err(D::Error::custom(format!("invalid type: {switch} for {path:?}, {expected}")));
                }
            }
        }
        Ok(Self(paths))
    }
}
