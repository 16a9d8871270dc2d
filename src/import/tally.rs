//! What has been loaded, and what about it the user should look at.

use std::collections::BTreeMap;
use std::fmt;

use bson::{RawBsonRef, RawDocument};
use hvdf_formats::Timestamp;

const FEBRUARY_1970_MILLIS: i64 = 31 * 86_400_000;

/// A count of samples, and the times that they span.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) samples: u64,
    span: Option<(Timestamp, Timestamp)>,
}

impl Tally {
    pub(super) fn add(&mut self, ts: Timestamp) {
        self.merge(Self { samples: 1, span: Some((ts, ts)) });
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.samples += other.samples;
        self.span =
            self.span.into_iter().chain(other.span).reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
    }

    /// Whether the first or the last time is in January 1970, where seconds land when they are read as a smaller unit.
    pub(super) fn has_an_end_in_january_1970(&self) -> bool {
        self.span.is_some_and(|(first, last)| {
            [first, last].iter().any(|ts| (0..FEBRUARY_1970_MILLIS).contains(&ts.millis()))
        })
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&counted(self.samples, "sample"))?;
        self.span.map_or(Ok(()), |(first, last)| write!(f, ", from {first} to {last}"))
    }
}

/// `1 sample`, `2 samples`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Finds the columns that hold both numbers and text, where `n/a` or `12 kg` was probably meant as a number.
#[derive(Default)]
pub(super) struct MixedColumns(BTreeMap<String, Column>);

#[derive(Default)]
struct Column {
    numbers: u64,
    texts: u64,
    /// The first text and its line.
    example: Option<(String, u64)>,
}

impl MixedColumns {
    pub(super) fn add(&mut self, sample: &RawDocument, line: u64) {
        for (key, value) in sample.get_document("data").into_iter().flatten().flatten() {
            let column = match self.0.get_mut(key.as_str()) {
                Some(column) => column,
                None => self.0.entry(key.as_str().to_owned()).or_default(),
            };
            match value {
                RawBsonRef::Int32(_) | RawBsonRef::Int64(_) | RawBsonRef::Double(_) => column.numbers += 1,
                RawBsonRef::String(text) => {
                    column.texts += 1;
                    column.example.get_or_insert_with(|| (text.chars().take(40).collect(), line));
                }
                _ => {}
            }
        }
    }

    pub(super) fn notes(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|(_, column)| column.numbers > 0).filter_map(|(name, column)| {
            let (text, line) = column.example.as_ref()?;
            let (numbers, texts) = (counted(column.numbers, "number"), counted(column.texts, "cell"));
            Some(format!("column {name:?} has {numbers}, and {texts} kept as text, such as {text:?} on line {line}"))
        })
    }
}
