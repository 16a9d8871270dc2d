//! The parameters `fields` and `ops`.

use hvdf_common::BOOKKEEPING_FIELD;
use hvdf_common::plugin::read::{AggregateOp, Field};
use hvdf_runtime::ApiError;

use crate::error::bad_parameter;
use crate::request::parse_choice;

const MAX_FIELDS: usize = 100;
const MAX_KEYS: usize = 32;
/// An interval has its own `ts` and `source`.
const RESERVED: [&str; 4] = ["_id", "ts", "source", BOOKKEEPING_FIELD];

pub(crate) fn parse_ops(text: &str) -> Result<Vec<AggregateOp>, ApiError> {
    let choices: Vec<_> = AggregateOp::ALL.iter().map(|op| (op.name(), *op)).collect();
    let mut ops = Vec::new();
    for word in text.split(',') {
        let op = parse_choice("ops", word, &choices)?;
        if !ops.contains(&op) {
            ops.push(op);
        }
    }
    Ok(ops)
}

/// Reads `data.a,data.b`. A backslash makes the next character part of a key.
pub(crate) fn parse_fields(text: &str) -> Result<Vec<Field>, ApiError> {
    let mut fields = Vec::new();
    for field in split(text) {
        if let Some(cause) = fault_of(&field, &fields) {
            return Err(bad_parameter("fields", format!("{:?} {cause}", field.to_string())));
        }
        if !fields.contains(&field) {
            fields.push(field);
        }
    }
    Ok(fields)
}

fn fault_of(field: &Field, earlier: &[Field]) -> Option<String> {
    let keys = &field.keys;
    let overlaps = |other: &&Field| *other != field && (other.keys.starts_with(keys) || keys.starts_with(&other.keys));
    if keys[0].starts_with('$') || keys.iter().any(|key| key.is_empty() || key.contains('\0')) {
        Some("is not a path such as data.v: it cannot start with $, and no key can be empty or hold a NUL".into())
    } else if RESERVED.contains(&keys[0].as_str()) {
        Some("cannot be summarised".into())
    } else if keys.len() > MAX_KEYS || earlier.len() == MAX_FIELDS {
        Some(format!("is past the limit of {MAX_FIELDS} fields, each of at most {MAX_KEYS} keys"))
    } else {
        let other = earlier.iter().find(overlaps)?;
        Some(format!("overlaps {:?}: one lies within the other", other.to_string()))
    }
}

/// Each field has at least one key.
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
                fields.push(Field { keys: std::mem::take(&mut keys) });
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
        let fields = parse_fields(r"data.adjusted CO2, data.a\.b\,c,x,x").unwrap();
        let keys: Vec<_> = fields.iter().map(|field| field.keys.clone()).collect();
        assert_eq!(keys, [vec!["data", "adjusted CO2"], vec!["data", "a.b,c"], vec!["x"]]);
    }

    #[test]
    fn what_is_no_field_is_refused() {
        for text in ["", "data.", "a,,b", "$$ROOT", "$x.v", "ts", "_hvdf.positions", "data,data.v", "a\0"] {
            assert!(parse_fields(text).is_err(), "{text}");
        }
    }
}
