//! A rollup as it is stored, and the rules by which its bookkeeping tells a replay from something new.
//!
//! Under `_hvdf` it keeps `revision`, new with each write; `positions`, the last of each partition that it includes;
//! `notes`, the operations' own; `deletes`, the latest requests that cleared it; and `deleted`, while it is hidden.

use bson::oid::ObjectId;
use bson::{Bson, Document, doc};
use hvdf_common::{BOOKKEEPING_FIELD, PartitionId, Position, failpoint};
use serde::{Deserialize, Serialize};

use super::input::Input;

const DELETES_KEPT: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub(super) struct RollupDocument {
    id: Bson,
    /// Every root field but `_id` and `_hvdf`.
    pub(super) results: Document,
    pub(super) kept: Bookkeeping,
    /// Whether MongoDB has it.
    pub(super) exists: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Bookkeeping {
    revision: Option<ObjectId>,
    positions: Vec<Position>,
    #[serde(skip_serializing_if = "Document::is_empty")]
    pub(super) notes: Document,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    deletes: Vec<ObjectId>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) deleted: bool,
}

impl RollupDocument {
    pub(super) fn new(id: Bson) -> Self {
        Self { id, results: Document::new(), kept: Bookkeeping::default(), exists: false }
    }

    /// Also reads the original's, which have no bookkeeping and may have no results.
    pub(super) fn read(mut stored: Document) -> bson::error::Result<Self> {
        let id = stored.remove("_id").unwrap_or_default();
        let kept = stored.remove(BOOKKEEPING_FIELD).map(bson::deserialize_from_bson).transpose()?;
        Ok(Self { id, results: stored, kept: kept.unwrap_or_default(), exists: true })
    }

    /// The document under a new revision.
    pub(super) fn revised(self) -> bson::error::Result<Document> {
        let mut document = doc! { "_id": self.id };
        document.extend(self.results);
        let kept = Bookkeeping { revision: Some(ObjectId::new()), ..self.kept };
        document.insert(BOOKKEEPING_FIELD, bson::serialize_to_bson(&kept)?);
        Ok(document)
    }

    /// An insert of the document, or else an update that matches only the revision that was read.
    pub(super) fn into_statement(self) -> bson::error::Result<Vec<u8>> {
        if !self.exists {
            return self.revised()?.to_vec();
        }
        let guard = doc! { "_id": { "$eq": &self.id }, format!("{BOOKKEEPING_FIELD}.revision"): self.kept.revision };
        doc! { "q": guard, "u": self.revised()? }.to_vec()
    }

    fn position_of(&self, partition: PartitionId) -> Option<Position> {
        self.kept.positions.iter().copied().find(|kept| kept.partition == partition)
    }

    /// Whether the sample at this position has been dealt with.
    pub(super) fn includes(&self, position: Position) -> bool {
        guard_is_on() && self.position_of(position.partition).is_some_and(|kept| kept >= position)
    }

    /// How many of these samples, which come in order from one partition, it includes.
    pub(super) fn included(&self, samples: &[Input<'_>]) -> usize {
        samples.partition_point(|sample| self.includes(sample.position()))
    }

    pub(super) fn advance(&mut self, position: Position) {
        match self.kept.positions.iter_mut().find(|kept| kept.partition == position.partition) {
            Some(kept) => *kept = position,
            None => self.kept.positions.push(position),
        }
    }

    /// The document after one partition's copy of a delete; `None` where that copy does not apply.
    pub(super) fn after_delete(mut self, request: ObjectId, position: Position) -> Option<Self> {
        let PartitionId { topic, .. } = position.partition;
        let own = self.position_of(position.partition);
        match own {
            Some(kept) if kept >= position => return None,
            Some(_) => self.advance(position),
            None if self.kept.positions.iter().any(|kept| kept.partition.topic == topic) => return None,
            None => {}
        }
        // Another partition may have added samples from after the delete, which a second clearing would lose.
        let shared = self.kept.positions.iter().any(|kept| kept.partition != position.partition);
        if !self.kept.deletes.contains(&request) {
            self.kept.deletes.insert(0, request);
            self.kept.deletes.truncate(DELETES_KEPT);
        } else if shared || self.kept.deleted {
            return own.map(|_| self);
        }
        Some(self.cleared())
    }

    /// `None` where it includes a sample from after the delete's cut.
    pub(super) fn after_range_delete(self, cut: &[Position]) -> Option<Self> {
        let is_passed = |first: &Position| self.position_of(first.partition).is_some_and(|kept| kept >= *first);
        if cut.iter().any(is_passed) { None } else { Some(self.cleared()) }
    }

    fn cleared(mut self) -> Self {
        self.results.clear();
        self.kept.notes.clear();
        self.kept.deleted = true;
        self
    }
}

/// The fault test switches the check for replays off, to show that it notices.
fn guard_is_on() -> bool {
    !failpoint::is_set("no-rollup-guard")
}

#[cfg(test)]
mod tests {
    use hvdf_common::TopicId;

    use super::*;

    fn at(topic: u8, number: i32, offset: i64) -> Position {
        Position { partition: PartitionId { topic: TopicId([topic; 16]), number }, offset, index: 0 }
    }

    fn with_sample(mut document: RollupDocument, position: Position) -> RollupDocument {
        (document.results, document.kept.deleted) = (doc! {"data": 1}, false);
        document.advance(position);
        document
    }

    fn of_the_original() -> RollupDocument {
        RollupDocument::read(doc! {"_id": 1, "data": 1}).unwrap()
    }

    #[test]
    fn a_delete_applies_only_behind_the_samples_of_its_own_partition() {
        let (document, request) = (with_sample(of_the_original(), at(1, 0, 5)), ObjectId::new());
        assert_eq!(document.clone().after_delete(request, at(1, 0, 4)), None);
        assert_eq!(document.clone().after_delete(request, at(1, 1, 9)), None);
        let deleted = document.after_delete(request, at(1, 0, 6)).unwrap();
        assert!(deleted.kept.deleted && deleted.results.is_empty() && deleted.includes(at(1, 0, 5)));
        assert_eq!(with_sample(deleted, at(1, 0, 7)).after_delete(request, at(1, 0, 6)), None);
    }

    #[test]
    fn a_request_clears_a_shared_document_once() {
        let request = ObjectId::new();
        let shared = with_sample(with_sample(of_the_original(), at(1, 0, 1)), at(1, 1, 1));
        let revived = with_sample(shared.after_delete(request, at(1, 0, 2)).unwrap(), at(1, 0, 3));
        assert!(!revived.after_delete(request, at(1, 1, 2)).unwrap().kept.deleted);

        let forwarded = with_sample(of_the_original(), at(2, 0, 1));
        let revived = with_sample(forwarded.after_delete(request, at(1, 0, 0)).unwrap(), at(2, 0, 2));
        assert_eq!(revived.after_delete(request, at(1, 1, 0)), None);
    }

    #[test]
    fn a_sample_that_a_quicker_partition_overtook_is_deleted_too() {
        let request = ObjectId::new();
        let overtaken = with_sample(of_the_original().after_delete(request, at(1, 3, 0)).unwrap(), at(1, 0, 0));
        assert!(overtaken.after_delete(request, at(1, 0, 1)).unwrap().kept.deleted);
    }
}
