//! Sorts a batch's samples by the rollup that each belongs in.

use bson::{RawBson, RawBsonRef};
use foldhash::HashMap;
use hvdf_common::{Refusal, Sample, Timestamp, append_equality_key};

use super::input::{Columns, Input};
use crate::ids::source_time_document;

/// The samples of a batch that belong in one document.
pub(super) struct Group<'a> {
    pub(super) id: RawBson,
    pub(super) samples: Vec<Input<'a>>,
    /// Why MongoDB refused to insert the document as a duplicate.
    pub(super) duplicate: Option<String>,
}

impl Group<'_> {
    pub(super) fn refusals(&self, reason: &str) -> impl Iterator<Item = Refusal> {
        self.samples.iter().map(move |sample| sample.refusal(format!("its rollup cannot be stored: {reason}")))
    }
}

/// `document_time` gives the start of a time's period.
pub(super) fn of_samples(samples: &[Sample], document_time: impl Fn(Timestamp) -> Timestamp) -> Vec<Group<'_>> {
    let mut groups = Groups::default();
    for sample in samples {
        groups.add(Input::Sample(sample), document_time(sample.ts()));
    }
    groups.all
}

/// The same for columns, where a sample mostly belongs with the one before of its source.
pub(super) fn of_columns<'a>(
    columns: &'a Columns<'a>,
    document_time: impl Fn(Timestamp) -> Timestamp,
) -> Vec<Group<'a>> {
    let mut groups = Groups::default();
    let mut latest_of_source: Vec<Option<(Timestamp, usize)>> = vec![None; columns.batch.table().sources().len()];
    for (row, index) in columns.batch.rows().iter().zip(0..) {
        let sample = Input::InColumns(columns, index);
        let time = document_time(sample.ts());
        match &mut latest_of_source[row.source as usize] {
            Some((latest_time, group)) if *latest_time == time => groups.all[*group].samples.push(sample),
            latest => *latest = Some((time, groups.add(sample, time))),
        }
    }
    groups.all
}

#[derive(Default)]
struct Groups<'a> {
    all: Vec<Group<'a>>,
    /// By the document's time and its source's equality key.
    indexes: HashMap<Vec<u8>, usize>,
    key: Vec<u8>,
}

impl<'a> Groups<'a> {
    /// Answers the index of the sample's group.
    #[inline]
    fn add(&mut self, sample: Input<'a>, document_time: Timestamp) -> usize {
        let source = sample.source();
        self.key.clear();
        self.key.extend_from_slice(&document_time.millis().to_le_bytes());
        append_equality_key(source.unwrap_or(RawBsonRef::Null), &mut self.key);
        if let Some(&index) = self.indexes.get(&self.key) {
            self.all[index].samples.push(sample);
            return index;
        }
        self.indexes.insert(self.key.clone(), self.all.len());
        self.all.push(Group {
            id: source_time_document::id(source, document_time),
            samples: vec![sample],
            duplicate: None,
        });
        self.all.len() - 1
    }
}
