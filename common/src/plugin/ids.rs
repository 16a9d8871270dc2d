//! The `id_factory` slot: the `_id` that a sample is stored under.

use bson::oid::ObjectId;
use bson::{Bson, Document, RawBson};
use hvdf_formats::{Timestamp, json};

use crate::Sample;

/// What readers may assume of a factory's ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IdShape {
    /// The sample's generated id, which starts with its time.
    TimeOnly,
    /// The document `{source, ts}`.
    SourceTime,
    /// Anything else. Reads go by the root field `ts`, and two samples with one id are a clash.
    Custom,
}

pub trait IdFactory: Send + Sync {
    /// The id. Ingest and the writer both ask, and so does every replay: it must depend on the sample's `ts`, `source`
    /// and generated id alone.
    fn id(&self, sample: &Sample) -> RawBson;

    /// Text that differs whenever the ids would. A channel that has data cannot change it.
    fn layout(&self) -> String;

    /// The time in an id. Without it, a delete looks in every slice.
    fn time_of(&self, _id: &Bson) -> Option<Timestamp> {
        None
    }

    fn shape(&self) -> IdShape {
        IdShape::Custom
    }
}

impl IdShape {
    /// Reads an id of this shape from a URL, into the form in which it is stored.
    pub(super) fn parse(self, text: &str) -> Result<Bson, String> {
        let id = match ObjectId::parse_str(text) {
            Ok(id) => id.into(),
            Err(_) => json::read_source(text).map_err(|fault| fault.to_string())?,
        };
        if has_operator(&id) {
            return Err("no key of an id starts with $".into());
        }
        match self {
            Self::TimeOnly => {
                let id = id.as_object_id().or_else(|| ObjectId::parse_str(id.as_str()?).ok());
                id.map(Bson::from).ok_or_else(|| r#"on this channel it is 24 hex digits, or {"$oid": "…"}"#.into())
            }
            Self::SourceTime => {
                let id = id.as_document().and_then(as_stored);
                id.map(Bson::from).ok_or_else(|| r#"on this channel it is {"source": …, "ts": MILLISECONDS}"#.into())
            }
            Self::Custom => Ok(id),
        }
    }
}

/// MongoDB compares documents key by key, in order. The original HVDF left `source` out of some rollups' ids.
fn as_stored(id: &Document) -> Option<Document> {
    let ts = id.get("ts").and_then(|ts| ts.as_i64().or(ts.as_i32().map(i64::from)))?;
    let mut stored: Document =
        id.get("source").map(|source| ("source".to_owned(), source.clone())).into_iter().collect();
    stored.insert("ts", ts);
    (stored.len() == id.len()).then_some(stored)
}

fn has_operator(value: &Bson) -> bool {
    match value {
        Bson::Document(fields) => fields.iter().any(|(key, value)| key.starts_with('$') || has_operator(value)),
        Bson::Array(items) => items.iter().any(has_operator),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn a_generated_id_is_read_as_post_and_get_spell_it() {
        let hex = "000000000064000000000001";
        for text in [hex.to_owned(), format!("\"{hex}\""), format!(r#"{{"$oid":"{hex}"}}"#)] {
            assert_eq!(IdShape::TimeOnly.parse(&text), Ok(ObjectId::parse_str(hex).unwrap().into()));
        }
        assert!(IdShape::TimeOnly.parse("64").is_err());
    }

    #[test]
    fn a_document_id_gets_its_stored_order_and_types() {
        let read = |text| IdShape::SourceTime.parse(text).map(|id| bson::doc! {"id": id}.to_vec().unwrap());
        assert_eq!(read("{ts: 5, source: 'a'}"), Ok(bson::doc! {"id": {"source": "a", "ts": 5i64}}.to_vec().unwrap()));
        assert_eq!(IdShape::SourceTime.parse("{ts: 5}"), Ok(bson!({"ts": 5i64})));
        assert!(read("{source: 'a'}").is_err() && read("{ts: 5, other: 1}").is_err());
    }

    #[test]
    fn an_id_is_never_a_filter() {
        assert!(IdShape::Custom.parse("{$ne: null}").is_err());
        assert_eq!(IdShape::Custom.parse("plain"), Ok(bson!("plain")));
    }
}
