//! `on_duplicate`: a later sample replaces the stored one of its id, or is merged with it.
//!
//! The document is written back only if its positions are still those that were read. They rise with each correction, so
//! neither a replay nor a frozen writer can bring an earlier value back.

use std::collections::BTreeMap;

use bson::{Bson, Document, RawBson, RawDocument, RawDocumentBuf, doc, rawdoc};
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::Refusals;
use hvdf_common::{BOOKKEEPING_FIELD, Outage, Refusal, Sample, equality_key};

use super::{DuplicateOutcome, OnDuplicate, keyed};
use crate::storage::Found;

/// Lost races in a row, after which the round starts again.
const MAX_ATTEMPTS: usize = 20;

pub(super) fn compare_with_stored(sample: &Sample, stored: &RawDocument) -> DuplicateOutcome {
    if keyed::has_passed(&keyed::positions(stored), sample.position()) {
        DuplicateOutcome::Stored
    } else {
        DuplicateOutcome::Corrects
    }
}

/// The corrections of some documents, by their ids.
pub(super) struct Corrections<'a> {
    on_duplicate: OnDuplicate,
    by_id: BTreeMap<Vec<u8>, Correction<'a>>,
}

struct Correction<'a> {
    id: RawBson,
    stored: RawDocumentBuf,
    /// In the order of their positions.
    samples: Vec<&'a Sample>,
}

impl<'a> Corrections<'a> {
    pub(super) fn new(on_duplicate: OnDuplicate) -> Self {
        Self { on_duplicate, by_id: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, sample: &'a Sample, id: &RawBson, stored: &RawDocument) {
        let new = || Correction { id: id.clone(), stored: stored.to_owned(), samples: Vec::new() };
        self.by_id.entry(equality_key(id.as_raw_bson_ref())).or_insert_with(new).samples.push(sample);
    }

    pub(super) async fn write(
        self,
        slice: &Slice,
        refusals: &dyn Refusals,
        refused: &mut Vec<Refusal>,
    ) -> Result<(), Outage> {
        let mut left: Vec<_> = self.by_id.into_values().collect();
        for _ in 0..MAX_ATTEMPTS {
            let (mut due, mut statements) = (Vec::new(), Vec::new());
            for correction in left {
                if correction.is_due(refusals).await? {
                    statements.push(correction.statement(self.on_duplicate)?);
                    due.push(correction);
                }
            }
            let written =
                slice.update(&Vec::from_iter(statements.iter().map(|statement| statement.as_bytes()))).await?;
            for error in written.errors.iter().rev() {
                let samples = due.remove(error.index).samples;
                refused.extend(samples.iter().map(|sample| sample.refusal(error.to_string())));
            }
            if written.count == due.len() as u64 {
                return Ok(());
            }
            left = read_again(slice, due).await?;
        }
        Err(Outage::stale("other writers keep correcting the same samples"))
    }
}

/// The reply does not say which documents had changed.
async fn read_again<'a>(slice: &Slice, mut corrections: Vec<Correction<'a>>) -> Result<Vec<Correction<'a>>, Outage> {
    let mut rest = &mut corrections[..];
    while !rest.is_empty() {
        let ids_of_first = |count: usize| rest[..count].iter().map(|correction| correction.id.clone()).collect();
        let (found, count) = Found::read_leading(slice, rest.len(), ids_of_first).await?;
        let (leading, later) = rest.split_at_mut(count);
        for correction in leading {
            let stored = found.get(&correction.id).ok_or_else(|| Outage::stale("a sample was deleted meanwhile"))?;
            let kept = keyed::positions(stored);
            correction.samples.retain(|sample| !keyed::has_passed(&kept, sample.position()));
            correction.stored = stored.clone();
        }
        rest = later;
    }
    Ok(corrections)
}

impl Correction<'_> {
    /// A document that has no position of their partition cannot tell a replay, as when it took the place of a deleted one.
    async fn is_due(&self, refusals: &dyn Refusals) -> Result<bool, Outage> {
        let Some(last) = self.samples.last().map(|sample| sample.position()) else { return Ok(false) };
        let knows_partition = keyed::positions(&self.stored).iter().any(|kept| kept.partition == last.partition);
        Ok(knows_partition || !refusals.is_replay(last).await?)
    }

    fn statement(&self, on_duplicate: OnDuplicate) -> Result<RawDocumentBuf, Outage> {
        let last = self.samples.last().expect("a correction that is due has a sample");
        let mut document = last.with_id(self.stored.get("_id")?.unwrap_or(self.id.as_raw_bson_ref()));
        if on_duplicate == OnDuplicate::Merge {
            let mut all_data = Vec::new();
            for sample in [&*self.stored].into_iter().chain(self.samples.iter().map(|sample| sample.document())) {
                all_data.extend(sample.get("data")?.map(Bson::try_from).transpose()?);
            }
            let mut merged = Document::try_from(&*document)?;
            merged.extend(all_data.into_iter().reduce(merge).map(|data| ("data".to_owned(), data)));
            document = RawDocumentBuf::try_from(&merged)?;
        }
        let mut positions = keyed::positions(&self.stored);
        positions.retain(|kept| kept.partition != last.position().partition);
        positions.insert(0, last.position());
        keyed::append_positions(&mut document, &positions);

        let as_read = self.stored.get_str(BOOKKEEPING_FIELD).ok();
        let guard = doc! { "_id": { "$eq": Bson::try_from(self.id.clone())? }, BOOKKEEPING_FIELD: as_read };
        Ok(rawdoc! { "q": RawDocumentBuf::try_from(&guard)?, "u": document })
    }
}

/// Documents are merged at any depth. Of any other two values the later one counts.
fn merge(earlier: Bson, later: Bson) -> Bson {
    match (earlier, later) {
        (Bson::Document(mut fields), Bson::Document(later)) => {
            for (key, value) in later {
                let earlier = fields.get_mut(&key).map(std::mem::take).unwrap_or_default();
                fields.insert(key, merge(earlier, value));
            }
            fields.into()
        }
        (_, later) => later,
    }
}

#[cfg(test)]
mod tests {
    use bson::bson;

    use super::*;

    #[test]
    fn a_merge_keeps_the_fields_that_the_later_sample_lacks() {
        let earlier = bson!({"a": 1, "b": {"x": 1, "y": 1}, "c": [1, 2], "d": {"x": 1}, "e": 1});
        let later = bson!({"b": {"y": 2}, "c": [3], "d": 5, "e": null, "f": 6});
        assert_eq!(merge(earlier, later), bson!({"a": 1, "b": {"x": 1, "y": 2}, "c": [3], "d": 5, "e": null, "f": 6}));
    }
}
