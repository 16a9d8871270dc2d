//! A field that is summarised. Its keys are always names, whatever they hold, and never part of an expression.

use std::fmt;

use bson::{Bson, bson};
use hvdf_common::BOOKKEEPING_FIELD;
use hvdf_runtime::ApiError;

use crate::error::bad_parameter;

const MAX_FIELDS: usize = 100;
const MAX_KEYS: usize = 32;
/// An interval has its own `ts` and `source`.
const RESERVED: [&str; 4] = ["_id", "ts", "source", BOOKKEEPING_FIELD];

/// The keys that lead from a sample's root to a value: at least one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Field(pub(super) Vec<String>);

impl Field {
    /// Reads `data.a,data.b`. A backslash makes the next character part of a key.
    pub(crate) fn parse_list(text: &str) -> Result<Vec<Self>, ApiError> {
        let mut fields: Vec<Self> = Vec::new();
        for field in split(text) {
            if let Some(cause) = field.fault(&fields) {
                return Err(bad_parameter("fields", format!("{:?} {cause}", field.to_string())));
            }
            if !fields.contains(&field) {
                fields.push(field);
            }
        }
        Ok(fields)
    }

    fn fault(&self, earlier: &[Self]) -> Option<String> {
        let overlaps = |other: &&Self| *other != self && (other.0.starts_with(&self.0) || self.0.starts_with(&other.0));
        if self.0.iter().any(|key| key.is_empty() || key.starts_with('$') || key.contains('\0')) {
            Some("is not a path such as data.v: no key can be empty, start with $ or hold a NUL".into())
        } else if RESERVED.contains(&self.0[0].as_str()) {
            Some("cannot be summarised".into())
        } else if self.0.len() > MAX_KEYS || earlier.len() == MAX_FIELDS {
            Some(format!("is past the limit of {MAX_FIELDS} fields, each of at most {MAX_KEYS} keys"))
        } else {
            earlier
                .iter()
                .find(overlaps)
                .map(|other| format!("overlaps {:?}: one lies within the other", other.to_string()))
        }
    }

    /// The expression for the value at `before`, then this field, then `after`.
    pub(super) fn value(&self, before: &[&str], after: &[&str]) -> Bson {
        let keys = [before, &self.0.iter().map(String::as_str).collect::<Vec<_>>(), after].concat();
        let (plain, dotted) = keys.split_at(keys.iter().position(|key| key.contains('.')).unwrap_or(keys.len()));
        let start = Bson::from(if plain.is_empty() { "$$ROOT".to_owned() } else { format!("${}", plain.join(".")) });
        dotted.iter().fold(start, |parent, key| {
            let is_document = bson!({ "$eq": [{ "$type": "$$parent" }, "object"] });
            let child =
                bson!({ "$cond": [is_document, { "$getField": { "field": *key, "input": "$$parent" } }, null] });
            bson!({ "$let": { "vars": { "parent": parent }, "in": child } })
        })
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

fn split(text: &str) -> Vec<Field> {
    let (mut fields, mut keys, mut key) = (Vec::new(), Vec::new(), String::new());
    let mut characters = text.chars();
    loop {
        match characters.next() {
            Some('\\') => key.push(characters.next().unwrap_or('\\')),
            Some('.') => keys.push(std::mem::take(&mut key)),
            // As in `data.a, data.b`.
            Some(' ') if keys.is_empty() && key.is_empty() => {}
            end @ (Some(',') | None) => {
                keys.push(std::mem::take(&mut key));
                fields.push(Field(std::mem::take(&mut keys)));
                if end.is_none() {
                    return fields;
                }
            }
            Some(other) => key.push(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backslash_keeps_a_dot_or_a_comma_in_its_key() {
        let fields = Field::parse_list(r"data.adjusted CO2, data.a\.b\,c,x,x").unwrap();
        let keys: Vec<_> = fields.iter().map(|field| field.0.clone()).collect();
        assert_eq!(keys, [vec!["data", "adjusted CO2"], vec!["data", "a.b,c"], vec!["x"]]);
    }

    #[test]
    fn what_is_no_field_is_refused() {
        for text in ["", "data.", "a,,b", "$$ROOT", "data.$x", "ts", "_hvdf.positions", "data,data.v", "a\0"] {
            assert!(Field::parse_list(text).is_err(), "{text}");
        }
    }
}
