//! Merges the samples of several partitions, so that MongoDB mostly appends them.

use std::borrow::Cow;

use hvdf_common::Sample;
use itertools::Itertools;

/// Lists that rise by id give one that does. Any list keeps its own order.
pub(super) fn by_id(mut lists: Vec<Cow<'_, [Sample]>>) -> Cow<'_, [Sample]> {
    if lists.len() == 1 {
        return lists.remove(0);
    }
    let mut merged = Vec::with_capacity(lists.iter().map(|list| list.len()).sum());
    let is_before = |a: &&Sample, b: &&Sample| (a.ts(), a.generated_id()) < (b.ts(), b.generated_id());
    merged.extend(lists.iter().map(|list| list.iter()).kmerge_by(is_before).cloned());
    merged.into()
}

#[cfg(test)]
mod tests {
    use bson::doc;
    use bson::oid::ObjectId;
    use hvdf_common::Position;

    use super::*;

    #[test]
    fn lists_are_merged_by_time_and_keep_their_own_order() {
        let sample = |ts: &i64| {
            let bytes = doc! {"_id": ObjectId::new(), "ts": ts}.to_vec().unwrap();
            Sample::new(bytes.into(), Position::default()).unwrap()
        };
        let lists = [&[1, 4, 9, 2][..], &[], &[3, 5, 10]].map(|times| times.iter().map(sample).collect());
        let merged: Vec<_> = by_id(lists.into()).iter().map(|sample| sample.ts().millis()).collect();
        assert_eq!(merged, [1, 3, 4, 5, 9, 2, 10]);
    }
}
