//! A field that an aggregate summarises or groups by.

use std::fmt;

use bson::{RawArrayBuf, RawBson, RawBsonRef, RawDocument};

use crate::field;

/// The keys that lead from a sample's root to a value. A key is always a name, even if it has a dot or starts with `$`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Field {
    pub keys: Vec<String>,
}

impl Field {
    /// How many of the first keys can be written as a MongoDB path, such as `$data.v`.
    pub fn plain_keys(&self) -> usize {
        self.keys.iter().take_while(|key| !key.contains('.') && !key.starts_with('$')).count()
    }

    /// The field's value in a sample. As in MongoDB, a path that crosses an array gives an array of what it finds.
    pub fn value_in(&self, sample: &RawDocument) -> Option<RawBson> {
        value_under(sample.into(), &self.keys, self.plain_keys() == self.keys.len())
    }

    /// The same, given the sample's value under the first key.
    pub fn value_in_root_field(&self, root_field: RawBsonRef<'_>) -> Option<RawBson> {
        value_under(root_field, self.keys.get(1..)?, self.plain_keys() == self.keys.len())
    }

    /// Whether it is the source, or lies inside it.
    pub fn is_in_source(&self) -> bool {
        self.keys.first().is_some_and(|root| root == "source")
    }
}

fn value_under(parent: RawBsonRef<'_>, keys: &[String], crosses_arrays: bool) -> Option<RawBson> {
    let Some((key, rest)) = keys.split_first() else { return Some(parent.into()) };
    match parent {
        RawBsonRef::Document(document) => value_under(field(document, key)?, rest, crosses_arrays),
        RawBsonRef::Array(items) if crosses_arrays => {
            let documents = items.into_iter().map_while(Result::ok).filter(|item| item.as_document().is_some());
            Some(documents.filter_map(|item| value_under(item, keys, true)).collect::<RawArrayBuf>().into())
        }
        _ => None,
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.keys.join("."))
    }
}
