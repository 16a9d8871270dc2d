//! Samples under ids that two of them can share, such as `{source, ts}`. Each document keeps its position, as text
//! that sorts in order of arrival.

use bson::raw::CStr;
use bson::{Document, RawBsonRef, RawDocument, RawDocumentBuf, doc};
use hvdf_common::{BOOKKEEPING_FIELD, Position, Sample};

use super::DuplicateOutcome;
use crate::excerpt::excerpt;
use crate::storage::equality_key;

pub(super) fn append_position(document: &mut RawDocumentBuf, position: Position) {
    let key = <&CStr>::try_from(BOOKKEEPING_FIELD).expect("the name has no NUL");
    document.append(key, position.to_string());
}

pub(super) fn compare_with_stored(sample: &Sample, stored: &RawDocument) -> DuplicateOutcome {
    let own = sample.position();
    let kept = stored.get_str(BOOKKEEPING_FIELD).ok().and_then(|text| text.parse::<Position>().ok());
    // A later position of its partition shows that this sample was dealt with before, and its id freed by a delete.
    let replayed = kept.is_some_and(|kept| kept.partition == own.partition && kept >= own);
    if replayed || content(sample.document()) == content(stored) {
        return DuplicateOutcome::Stored;
    }
    let (source, ts) = (excerpt(sample.source().unwrap_or(RawBsonRef::Null)), sample.ts());
    DuplicateOutcome::Refused(format!(
        "another sample is stored under the id of source {source} and ts {} ({ts})",
        ts.millis()
    ))
}

/// The root fields that a client sent, in no order.
fn content(document: &RawDocument) -> Vec<(&str, Vec<u8>)> {
    let fields = document.iter().map_while(Result::ok).map(|(name, value)| (name.as_str(), value));
    let sent = fields.filter(|(name, _)| !["_id", BOOKKEEPING_FIELD].contains(name));
    let mut content: Vec<_> = sent.map(|(name, value)| (name, equality_key(value))).collect();
    content.sort_unstable();
    content
}

/// Matches a document that came earlier in the delete's own partition, or not through this topic at all.
pub(super) fn deletable_at(position: Position) -> Document {
    let topic = position.partition.topic;
    let earlier = doc! { "$gte": format!("{}-", position.partition), "$lt": position.to_string() };
    let of_topic = doc! { "$gte": format!("{topic}-"), "$lt": format!("{topic}.") };
    doc! { "$or": [{ BOOKKEEPING_FIELD: earlier }, { BOOKKEEPING_FIELD: { "$not": of_topic } }] }
}
