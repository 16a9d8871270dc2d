//! The summaries of one step of an aggregate: one for each interval and group.

use bson::RawBson;
use foldhash::HashMap;
use hvdf_columns::FieldValues;
use hvdf_common::plugin::read::{
    AggregateRequest, FieldSummary, IntervalGrid, IntervalSummary, ReadError, Window, values_bytes,
};

use super::labels::{GroupHash, Labels};
use super::rows::BlockRows;
use super::summary::UnorderedSummary;

#[derive(Default)]
pub(super) struct Groups {
    groups: Vec<Group>,
    indexes: HashMap<GroupKey, u32>,
    /// About how much memory they take, without what counters add to them.
    bytes: usize,
    /// Room for the numbers of some rows.
    doubles: Vec<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct GroupKey {
    interval: i64,
    hash: GroupHash,
}

/// The samples of one group in one interval.
struct Group {
    key: GroupKey,
    /// Its values as its earliest sample spells them, and that one's time.
    values: Vec<RawBson>,
    earliest_ts: i64,
    fields: Vec<UnorderedSummary>,
}

impl Groups {
    /// Adds a block's selected rows, given the values of each field. `row_groups` gets the index of each one's group.
    pub(super) fn add(
        &mut self,
        wanted: &AggregateRequest,
        grid: &IntervalGrid,
        rows: &BlockRows,
        fields: &[FieldValues],
        mut row_groups: Option<&mut [u32]>,
    ) -> Result<(), ReadError> {
        let mut labels = Labels::new(rows, &wanted.by)?;
        let gathered = labels.gathered_rows();
        let mut rest = &gathered[..];
        while let Some(&first_row) = rest.first() {
            let interval = grid.number_of(rows.times[first_row as usize]);
            let same;
            (same, rest) = rest.split_at(count_alike(rest, &rows.times, grid.window_of(interval), labels.of_rows()));

            let index = self.index_of(GroupKey { interval, hash: labels.hash(first_row) }, fields.len());
            let group = &mut self.groups[index as usize];
            let bytes_before = group.memory_bytes();
            if !wanted.by.is_empty() {
                group.spell(&labels, rows, same);
            }
            for (summary, values) in group.fields.iter_mut().zip(fields) {
                summary.add(&wanted.measures, values, rows, same, &mut self.doubles);
            }
            self.bytes = self.bytes + group.memory_bytes() - bytes_before;
            if let Some(row_groups) = &mut row_groups {
                same.iter().for_each(|row| row_groups[*row as usize] = index);
            }
        }
        Ok(())
    }

    #[inline]
    fn index_of(&mut self, key: GroupKey, fields: usize) -> u32 {
        *self.indexes.entry(key).or_insert_with(|| {
            let fields = std::iter::repeat_with(UnorderedSummary::default).take(fields).collect();
            let group = Group { key, values: Vec::new(), earliest_ts: i64::MAX, fields };
            self.bytes += group.memory_bytes();
            self.groups.push(group);
            self.groups.len() as u32 - 1
        })
    }

    /// The summary of a field in the group that has this index.
    #[inline]
    pub(super) fn totals(&mut self, index: usize, field: usize) -> &mut FieldSummary {
        &mut self.groups[index].fields[field].totals
    }

    pub(super) fn len(&self) -> usize {
        self.groups.len()
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.bytes
    }

    /// The last interval of the earlier half. There must be a group.
    pub(super) fn middle_interval(&self) -> i64 {
        let mut intervals: Vec<i64> = self.groups.iter().map(|group| group.key.interval).collect();
        intervals.sort_unstable();
        intervals.dedup();
        intervals[(intervals.len() - 1) / 2]
    }

    /// The groups that stay get other indexes.
    pub(super) fn drop_after(&mut self, interval: i64) {
        self.groups.retain(|group| group.key.interval <= interval);
        self.indexes.clear();
        self.indexes.extend(self.groups.iter().map(|group| group.key).zip(0..));
        self.bytes = self.groups.iter().map(Group::memory_bytes).sum();
    }

    /// Oldest interval first.
    pub(super) fn into_summaries(mut self) -> Vec<IntervalSummary> {
        self.groups.sort_unstable_by_key(|group| group.key.interval);
        let summary = |Group { key, values, fields, .. }| {
            IntervalSummary::of_fields(key.interval, values, fields.into_iter().map(UnorderedSummary::finish).collect())
        };
        self.groups.into_iter().map(summary).collect()
    }
}

/// How many of the first rows lie in the window and have the same label.
#[inline]
fn count_alike(rows: &[u32], times: &[i64], window: Window, labels: Option<&[u32]>) -> usize {
    let is_outside = |row: &u32| !window.contains(times[*row as usize]);
    let other = match labels {
        Some(labels) => {
            let label = labels[rows[0] as usize];
            rows.iter().position(|row| is_outside(row) || labels[*row as usize] != label)
        }
        None => rows.iter().position(is_outside),
    };
    other.unwrap_or(rows.len())
}

impl Group {
    /// Takes the values of some rows of one label, if they have its earliest sample.
    fn spell(&mut self, labels: &Labels<'_>, block: &BlockRows, rows: &[u32]) {
        // One source's rows are mostly in the order of time.
        let candidates = if labels.are_sources() { &rows[..1] } else { rows };
        let earliest_ts = candidates.iter().map(|row| block.times[*row as usize]).fold(i64::MAX, i64::min);
        if earliest_ts < self.earliest_ts {
            self.earliest_ts = earliest_ts;
            self.values = labels.values(rows[0]);
        }
    }

    #[inline]
    fn memory_bytes(&self) -> usize {
        let fields = self.fields.iter().map(UnorderedSummary::memory_bytes);
        size_of::<Self>() + values_bytes(&self.values) + fields.sum::<usize>()
    }
}
