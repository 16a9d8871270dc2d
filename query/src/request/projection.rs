//! A user's projection. It runs no code on the server and cannot reach a document's bookkeeping.

use bson::{Bson, Document};
use hvdf_common::BOOKKEEPING_FIELD;
use hvdf_runtime::ApiError;

use super::filter::{find, lift_expression, refuse_code, root_of};
use crate::error::bad_parameter;

#[derive(Debug, Clone, Default)]
pub(crate) struct Projection {
    spec: Document,
    /// It names what to return, and not what to leave out.
    inclusive: bool,
}

impl Projection {
    pub(crate) fn parse(text: &str) -> Result<Self, ApiError> {
        let spec = super::parse_document("proj", text)?;
        refuse_code("proj", &spec)?;
        if let Some(key) = find(&spec, &reaches_bookkeeping) {
            let cause = format!("an expression can use a sample's fields, but not all of it or {BOOKKEEPING_FIELD}");
            return Err(bad_parameter("proj", format!("{key}: {cause}")));
        }
        let is_fixed = |key: &str| matches!(root_of(key), "_id" | "ts");
        if let Some((key, _)) = spec.iter().find(|(key, to)| is_fixed(key) && (key.contains('.') || flag(to).is_none()))
        {
            return Err(bad_parameter("proj", format!("{key}: _id and ts can only be kept or left out, with 1 or 0")));
        }
        let others = || spec.iter().filter(|(key, _)| *key != "_id").filter_map(|(_, value)| includes(value));
        let inclusive = others().next().or_else(|| spec.get("_id").and_then(flag)).unwrap_or(false);
        if others().any(|includes| includes != inclusive) {
            return Err(bad_parameter("proj", "can keep fields or leave fields out, but not both, except for _id"));
        }
        Ok(Self { spec, inclusive })
    }

    /// Whether the reader wants a root field, or a part of it.
    pub(crate) fn shows(&self, field: &str) -> bool {
        match self.spec.get(field).and_then(flag) {
            Some(shown) => shown,
            None => field == "_id" || !self.inclusive || self.spec.keys().any(|key| root_of(key) == field),
        }
    }

    /// The projection to send, which returns the `needed` root fields whatever the reader wants.
    pub(crate) fn stored_form(&self, needed: &[&str], is_rollup: bool) -> Document {
        let mut spec = self.spec.clone();
        for field in needed {
            if self.inclusive {
                spec.insert(*field, 1)
            } else {
                spec.remove(field)
            };
        }
        if is_rollup {
            spec.iter_mut().for_each(|(_, value)| lift_expression(value));
        }
        spec
    }
}

fn flag(value: &Bson) -> Option<bool> {
    match value {
        Bson::Boolean(flag) => Some(*flag),
        Bson::Int32(number) => Some(*number != 0),
        Bson::Int64(number) => Some(*number != 0),
        Bson::Double(number) => Some(*number != 0.0),
        Bson::Decimal128(number) => Some(number.to_string().parse() != Ok(0.0)),
        _ => None,
    }
}

/// Whether a field's entry makes a projection inclusive. `None` for those that fit either kind.
fn includes(value: &Bson) -> Option<bool> {
    let Bson::Document(nested) = value else { return Some(flag(value).unwrap_or(true)) };
    nested.iter().find_map(|(key, value)| match (key.as_str(), value) {
        ("$slice", Bson::Array(operands)) if operands.first().and_then(flag).is_none() => Some(true),
        ("$slice" | "$meta", _) => None,
        (operator, _) if operator.starts_with('$') => Some(true),
        _ => includes(value),
    })
}

fn reaches_bookkeeping(key: &str, value: &Bson) -> bool {
    if key == "$getField" {
        // Without an input it reads the root, under a name that may be computed.
        return !value.as_document().is_some_and(|operands| operands.contains_key("input"));
    }
    let Some(path) = value.as_str().and_then(|text| text.strip_prefix('$')) else { return false };
    match path.split_once('.').unwrap_or((path, "")) {
        ("$ROOT" | "$CURRENT", rest) => rest.is_empty() || root_of(rest) == BOOKKEEPING_FIELD,
        (root, _) => root == BOOKKEEPING_FIELD,
    }
}

#[cfg(test)]
mod tests {
    use bson::doc;

    use super::*;

    #[test]
    fn the_id_is_fetched_also_where_it_is_not_shown() {
        for (text, stored, shown) in [
            ("{}", doc! {}, [true, true]),
            ("{_id: 0}", doc! {}, [false, true]),
            ("{_id: 1}", doc! {"_id": 1}, [true, false]),
            ("{_id: 0, data: {v: 1}}", doc! {"_id": 1, "data": {"v": 1}}, [false, false]),
            ("{_id: 1, ts: 0}", doc! {"ts": 0}, [true, false]),
            ("{data: {$slice: 2}}", doc! {"data": {"$slice": 2}}, [true, true]),
        ] {
            let projection = Projection::parse(text).unwrap();
            assert_eq!(projection.stored_form(&["_id"], false), stored, "{text}");
            assert_eq!(["_id", "ts"].map(|field| projection.shows(field)), shown, "{text}");
        }
    }

    #[test]
    fn no_expression_reaches_the_bookkeeping() {
        for expression in ["'$_hvdf.p'", "'$$ROOT'", "['$$CURRENT._hvdf']", "{$getField: '_hvdf'}"] {
            assert!(Projection::parse(&format!("{{x: {expression}}}")).is_err(), "{expression}");
        }
        assert!(Projection::parse("{x: '$$ROOT.data', y: {$getField: {field: 'a.b', input: '$data'}}}").is_ok());
    }
}
