//! The dotted path of a field in a sample, such as `data.v`, and a quick way to it through raw BSON.

use std::fmt;

use bson::{Bson, Document, RawBsonRef, RawDocument};
use hvdf_common::{BOOKKEEPING_FIELD, field};

const MAX_KEYS: usize = 32;
const FIXED_FIELDS: [&str; 4] = ["_id", "ts", "source", BOOKKEEPING_FIELD];

/// A path to a field that plugins may write: none under `_id`, `ts` or `source`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct FieldPath {
    parents: Vec<String>,
    name: String,
}

impl FieldPath {
    /// The path of a field to set or to remove.
    pub(crate) fn new(text: &str) -> Result<Self, String> {
        let path = Self::to_summarise(text)?;
        if !path.keys().all(is_storable_key) {
            return Err(format!("{text:?} is not a path such as data.v: no key can start with `$`"));
        }
        Ok(path)
    }

    /// The path of a field that a sample has already. Line protocol can give it a key that starts with `$`.
    pub(crate) fn to_summarise(text: &str) -> Result<Self, String> {
        let mut keys: Vec<String> = text.split('.').map(str::to_owned).collect();
        if keys.len() > MAX_KEYS || text.starts_with('$') || text.contains('\0') || keys.iter().any(String::is_empty) {
            return Err(format!(
                "{text:?} is not a path such as data.v: up to {MAX_KEYS} keys, none empty, and no `$` at the start"
            ));
        }
        if FIXED_FIELDS.contains(&keys[0].as_str()) {
            return Err(format!("{text:?} cannot be used: the root field {} is fixed", keys[0]));
        }
        let name = keys.pop().unwrap_or_default();
        Ok(Self { parents: keys, name })
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.parents.iter().chain([&self.name]).map(String::as_str)
    }

    /// Whether one of the two is the other, or lies inside it.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.keys().zip(other.keys()).all(|(own, other)| own == other)
    }

    #[inline]
    pub(crate) fn find<'a>(&self, sample: &'a RawDocument) -> Option<RawBsonRef<'a>> {
        let parent = self.parents.iter().try_fold(sample, |document, key| match field(document, key)? {
            // An array is a document whose keys are its indexes.
            RawBsonRef::Array(items) => RawDocument::from_bytes(items.as_bytes()).ok(),
            other => other.as_document(),
        })?;
        field(parent, &self.name)
    }

    /// Makes the documents on the way. An `Err` is the key that holds something else.
    pub(crate) fn set(&self, sample: &mut Document, value: Bson) -> Result<(), &str> {
        descend(sample, self.parents.iter().map(String::as_str))?.insert(&self.name, value);
        Ok(())
    }

    pub(crate) fn remove(&self, sample: &mut Document) {
        if let Ok(parent) = self.parents.iter().try_fold(sample, |document, key| document.get_document_mut(key)) {
            parent.remove(&self.name);
        }
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parents.iter().try_for_each(|key| write!(f, "{key}."))?;
        f.write_str(&self.name)
    }
}

/// Whether a POST would accept this key.
pub(crate) fn is_storable_key(key: &str) -> bool {
    !key.starts_with('$') && !key.contains('\0')
}

/// The document under these keys, made where it is missing. An `Err` is the key that holds something else.
pub(crate) fn descend<'d, 'k>(
    document: &'d mut Document,
    keys: impl IntoIterator<Item = &'k str>,
) -> Result<&'d mut Document, &'k str> {
    keys.into_iter().try_fold(document, |document, key| {
        if !document.contains_key(key) {
            document.insert(key, Document::new());
        }
        document.get_mut(key).and_then(Bson::as_document_mut).ok_or(key)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_through_documents_and_arrays() {
        let raw = bson::rawdoc! {"i": 1, "d": {"z": 1}, "a": [1]};
        assert_eq!(FieldPath::new("d.z").unwrap().find(&raw), Some(1.into()));
        assert_eq!(FieldPath::new("a.0").unwrap().find(&raw), Some(1.into()));
        assert_eq!(FieldPath::new("i.z").unwrap().find(&raw), None);
    }

    #[test]
    fn what_cannot_be_written_is_no_path() {
        for text in ["", "a..b", "a.$b", "ts", "source.x", "_id", "_hvdf.a", &["a"; 33].join(".")] {
            assert!(FieldPath::new(text).is_err(), "{text}");
        }
        assert!(FieldPath::to_summarise("data.$net").is_ok() && FieldPath::to_summarise("$data.net").is_err());
    }
}
