//! Merges the summaries of an interval, which come from any number of slice windows in time order.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bson::{RawBson, RawBsonRef};
use hvdf_common::plugin::read::{IntervalSummary, LastNumbers, ReadError, check_interval_size};
use hvdf_common::{Number, append_equality_key};

/// Bytes that are equal for equal groups, and sort them.
pub(super) type GroupKey = Vec<u8>;

/// The summary of each group of one interval.
pub(super) type Groups = BTreeMap<GroupKey, IntervalSummary>;

#[derive(Default)]
pub(super) struct Merger {
    /// The number of the interval that is being merged.
    number: Option<i64>,
    groups: Groups,
    held_bytes: usize,
    last_numbers: LastNumbers,
}

impl Merger {
    /// Takes a summary. If it is the first of an interval, the interval before it is complete, and is answered.
    pub(super) fn add(&mut self, mut summary: IntervalSummary) -> Result<Option<Groups>, ReadError> {
        let mut complete = None;
        if self.number.replace(summary.number).is_some_and(|number| number != summary.number) {
            complete = Some(std::mem::take(&mut self.groups));
            self.held_bytes = 0;
        }
        self.last_numbers.join(&mut summary)?;
        match self.groups.entry(group_key(&summary.group)) {
            Entry::Vacant(entry) => self.held_bytes += entry.key().len() + entry.insert(summary).size_bytes(),
            Entry::Occupied(earlier) => {
                for (earlier, later) in earlier.into_mut().fields.iter_mut().zip(summary.fields) {
                    self.held_bytes -= earlier.heap_bytes();
                    earlier.merge(later);
                    self.held_bytes += earlier.heap_bytes();
                }
            }
        }
        check_interval_size(self.groups.len(), self.held_bytes)?;
        Ok(complete)
    }

    /// The last interval.
    pub(super) fn finish(self) -> Groups {
        self.groups
    }
}

/// Values that MongoDB holds equal have one key. Null sorts first, then numbers, then text, then the rest.
fn group_key(values: &[RawBson]) -> GroupKey {
    const USUAL_VALUE_BYTES: usize = 48;
    let mut key = Vec::with_capacity(values.len() * USUAL_VALUE_BYTES);
    for value in values.iter().map(RawBson::as_raw_bson_ref) {
        match (value, Number::except_nan(value)) {
            (RawBsonRef::Null, _) => key.push(0),
            (_, Some(number)) => {
                // Adding zero turns -0 into 0.
                let bits = (number.as_f64() + 0.0).to_bits();
                key.push(1);
                key.extend_from_slice(&(if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }).to_be_bytes());
            }
            (RawBsonRef::String(text), _) => {
                key.push(2);
                key.extend_from_slice(text.as_bytes());
                key.push(0);
            }
            _ => key.push(3),
        }
        append_equality_key(value, &mut key);
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_sort_as_people_expect() {
        let values: [RawBson; 8] =
            [RawBson::Null, (-2.5).into(), 0.into(), 9.into(), 10_i64.into(), "a".into(), "ab".into(), "b".into()];
        let pairs = values.iter().flat_map(|one| values.iter().map(|other| group_key(&[one.clone(), other.clone()])));
        assert!(pairs.is_sorted_by(|left, right| left < right));
        assert_eq!(group_key(&[0.into()]), group_key(&[(-0.0).into()]));
    }
}
