//! The fields of some samples and their types, for `GET …/fields`.
//!
//! A field is whatever is no document. Of a rollup it is what was summarised: `data.v`, and not `data.v.max`. Either way
//! its path is one that an aggregate takes.

use bson::spec::ElementType;
use bson::{RawBsonRef, RawDocument};

use super::names::{NameList, Names};
use super::{Documents, NamePage, NameSearch, Projection, ReadError, SliceSelection, StorageReader};
use crate::BOOKKEEPING_FIELD;
use crate::plugin::{RollupField, RollupShape};

/// The root fields that every sample may have.
const UNLISTED: [&str; 4] = ["_id", "ts", "source", BOOKKEEPING_FIELD];
/// The results of a rollup that have the type of the values that it summarises.
const RESULTS_LIKE_VALUES: [&str; 5] = ["min", "max", "first", "last", "total"];
/// The other results that are never documents. A document under any of these keys is a field of that name.
const OTHER_PLAIN_RESULTS: [&str; 2] = ["count", "set"];

/// Keeps the first fields that a search finds, however many are added and however often.
pub struct FieldList {
    names: NameList<ListedField>,
    /// Empty unless the samples are rollups.
    rollup_fields: Vec<RollupField>,
}

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ListedField {
    /// Its keys with dots between them. A backslash stands before a dot, a comma or a backslash within a key.
    pub path: String,
    /// The types that its values have, in no fixed order.
    pub types: Vec<ElementType>,
    /// Of a rollup, the keys of the results that are kept of it, in no fixed order.
    pub results: Vec<String>,
}

impl FieldList {
    /// `rollup` is given where the samples are rollups.
    pub fn new(search: NameSearch, rollup: Option<&RollupShape>) -> Self {
        let rollup_fields = rollup.map(|shape| shape.fields.clone()).unwrap_or_default();
        Self { names: NameList::new(search), rollup_fields }
    }

    /// Adds a field that is no document, by the keys that lead to it from a sample's root.
    pub fn add(&self, keys: &[&str], kind: ElementType) {
        if keys.first().is_some_and(|root| !UNLISTED.contains(root)) {
            let mut path = String::new();
            keys.iter().for_each(|key| push_key(&mut path, key));
            self.names.lock().add(&path[1..], |field| field.add_type(kind));
        }
    }

    /// Adds all the fields of some samples.
    pub fn add_samples<'a>(&self, samples: impl IntoIterator<Item = &'a RawDocument>) -> Result<(), ReadError> {
        let mut names = self.names.lock();
        let mut walk =
            Walk { names: &mut names, rollup_fields: &self.rollup_fields, keys: Vec::new(), path: String::new() };
        samples.into_iter().try_for_each(|sample| walk.add_fields_of(sample))
    }

    /// Adds a slice's fields by reading its selected samples.
    pub async fn add_from_samples<R: StorageReader + ?Sized>(
        &self,
        reader: &R,
        selection: &SliceSelection,
    ) -> Result<(), ReadError> {
        let add = |samples: &Documents| self.add_samples(samples.iter());
        self.names.read_samples(reader, selection, Projection::default(), add).await
    }

    /// Fails once the time has run out or the client has left. Ask it between the steps of a long read.
    pub fn check_open(&self) -> Result<(), ReadError> {
        self.names.check_open()
    }

    /// Ends the search.
    pub fn close(&self) -> NamePage<ListedField> {
        self.names.close(|path, field| ListedField { path, ..field })
    }
}

impl ListedField {
    fn add_type(&mut self, kind: ElementType) {
        if !self.types.contains(&kind) {
            self.types.push(kind);
        }
    }

    fn add_result(&mut self, key: &str, kind: ElementType) {
        if !self.results.iter().any(|known| known == key) {
            self.results.push(key.to_owned());
        }
        if RESULTS_LIKE_VALUES.contains(&key) {
            self.add_type(kind);
        }
    }
}

/// Goes through samples, depth first. MongoDB bounds their depth.
struct Walk<'a, 'sample> {
    names: &'a mut Names<ListedField>,
    rollup_fields: &'a [RollupField],
    /// What leads to the document at hand. `path` has a dot before each key.
    keys: Vec<&'sample str>,
    path: String,
}

impl<'sample> Walk<'_, 'sample> {
    fn add_fields_of(&mut self, document: &'sample RawDocument) -> Result<(), ReadError> {
        for element in document {
            let (key, value) = element?;
            let key = key.as_str();
            if self.keys.is_empty() && UNLISTED.contains(&key) {
                continue;
            }
            if self.is_result(key, value) {
                self.names.add(&self.path[1..], |field| field.add_result(key, value.element_type()));
                continue;
            }
            let parent_length = self.path.len();
            push_key(&mut self.path, key);
            self.keys.push(key);
            match value {
                RawBsonRef::Document(inner) => self.add_fields_of(inner)?,
                _ => self.names.add(&self.path[1..], |field| field.add_type(value.element_type())),
            }
            self.keys.pop();
            self.path.truncate(parent_length);
        }
        Ok(())
    }

    /// Whether a rollup operation has put this value into the document at hand.
    fn is_result(&self, key: &str, value: RawBsonRef<'_>) -> bool {
        let covers = |path: &str| path.split('.').enumerate().all(|(depth, key)| self.keys.get(depth) == Some(&key));
        let is_plain = || RESULTS_LIKE_VALUES.contains(&key) || OTHER_PLAIN_RESULTS.contains(&key);
        self.rollup_fields.iter().any(|kept| kept.key == key && covers(&kept.path))
            && !(value.as_document().is_some() && is_plain())
    }
}

/// Appends a dot and a key. An aggregate passes over the spaces that start a path, so the first gets a backslash too.
fn push_key(path: &mut String, key: &str) {
    let starts_with_space = path.is_empty() && key.starts_with(' ');
    path.push_str(if starts_with_space { ".\\" } else { "." });
    for character in key.chars() {
        if matches!(character, '.' | ',' | '\\') {
            path.push('\\');
        }
        path.push(character);
    }
}
