//! Which fields of each sample a read returns.

use bson::{Bson, Document, doc};

/// A MongoDB projection, as `find` takes it. The default returns every field.
#[derive(Debug, Clone, Default)]
pub struct Projection {
    spec: Document,
    /// It names what to return, and not what to leave out.
    inclusive: bool,
}

impl Projection {
    /// The `Err` says what is wrong with `spec`.
    pub fn new(spec: Document) -> Result<Self, String> {
        let is_fixed = |key: &str| matches!(root_of(key), "_id" | "ts");
        if let Some((key, _)) = spec.iter().find(|(key, to)| is_fixed(key) && (key.contains('.') || flag(to).is_none()))
        {
            return Err(format!("{key}: _id and ts can only be kept or left out, with 1 or 0"));
        }
        let others = || spec.iter().filter(|(key, _)| *key != "_id").filter_map(|(_, value)| includes(value));
        let inclusive = others().next().or_else(|| spec.get("_id").and_then(flag)).unwrap_or(false);
        if others().any(|includes| includes != inclusive) {
            return Err("can keep fields or leave fields out, but not both, except for _id".into());
        }
        Ok(Self { spec, inclusive })
    }

    /// The least that can be asked for, by a read that needs only the samples' keys or their number.
    pub fn only_id() -> Self {
        Self { spec: doc! { "_id": 1 }, inclusive: true }
    }

    /// Empty where every field is returned.
    pub fn spec(&self) -> &Document {
        &self.spec
    }

    /// Whether it returns a root field, or a part of it.
    pub fn shows(&self, field: &str) -> bool {
        match self.spec.get(field).and_then(flag) {
            Some(shown) => shown,
            None => field == "_id" || !self.inclusive || self.spec.keys().any(|key| root_of(key) == field),
        }
    }

    /// The spec, changed to return these root fields too. A reader needs that where it reads sort keys from them.
    pub fn spec_keeping(&self, fields: &[&str]) -> Document {
        let mut spec = self.spec.clone();
        for field in fields {
            if self.inclusive {
                spec.insert(*field, 1);
            } else {
                spec.remove(field);
            }
        }
        spec
    }
}

fn root_of(path: &str) -> &str {
    path.split_once('.').map_or(path, |(root, _)| root)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_id_is_fetched_also_where_it_is_not_shown() {
        for (asked, fetched, shown) in [
            (doc! {}, doc! {}, [true, true]),
            (doc! {"_id": 0}, doc! {}, [false, true]),
            (doc! {"_id": 1}, doc! {"_id": 1}, [true, false]),
            (doc! {"_id": 0, "data": {"v": 1}}, doc! {"_id": 1, "data": {"v": 1}}, [false, false]),
            (doc! {"_id": 1, "ts": 0}, doc! {"ts": 0}, [true, false]),
            (doc! {"data": {"$slice": 2}}, doc! {"data": {"$slice": 2}}, [true, true]),
        ] {
            let projection = Projection::new(asked.clone()).unwrap();
            assert_eq!(projection.spec_keeping(&["_id"]), fetched, "{asked}");
            assert_eq!(["_id", "ts"].map(|field| projection.shows(field)), shown, "{asked}");
        }
    }
}
