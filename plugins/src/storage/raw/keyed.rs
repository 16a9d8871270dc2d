//! Samples under ids that two of them can share, such as `{source, ts}`. Each document keeps its position, as text
//! that sorts in order of arrival. One that was corrected from several partitions has the last position of each, with
//! commas between them and the latest first.

use bson::raw::CStr;
use bson::{Document, RawBsonRef, RawDocument, RawDocumentBuf, doc};
use hvdf_common::{BOOKKEEPING_FIELD, Position, Sample, equality_key};

use super::DuplicateOutcome;
use crate::excerpt::excerpt;

pub(super) fn append_positions(document: &mut RawDocumentBuf, positions: &[Position]) {
    let key = <&CStr>::try_from(BOOKKEEPING_FIELD).expect("the name has no NUL");
    document.append(key, Vec::from_iter(positions.iter().map(Position::to_string)).join(","));
}

/// The original HVDF's documents have none.
pub(super) fn positions(stored: &RawDocument) -> Vec<Position> {
    let text = stored.get_str(BOOKKEEPING_FIELD).unwrap_or_default();
    text.split(',').filter_map(|position| position.parse().ok()).collect()
}

/// A later position of its partition shows that a sample was dealt with before, and then corrected or deleted.
pub(super) fn has_passed(kept: &[Position], own: Position) -> bool {
    kept.iter().any(|kept| kept.partition == own.partition && *kept >= own)
}

pub(super) fn compare_with_stored(sample: &Sample, stored: &RawDocument) -> DuplicateOutcome {
    if has_passed(&positions(stored), sample.position()) || content(sample.document()) == content(stored) {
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

/// Matches a document unless it came at or after a range delete's cut.
pub(super) fn not_after(cut: &[Position]) -> Document {
    let from = |first: &Position| {
        doc! { BOOKKEEPING_FIELD: { "$gte": first.to_string(), "$lt": first.partition.end_of_positions() } }
    };
    if cut.is_empty() {
        Document::new()
    } else {
        doc! { "$nor": Vec::from_iter(cut.iter().map(from)) }
    }
}
