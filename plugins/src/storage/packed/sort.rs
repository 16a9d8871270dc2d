//! Brings the rows of each source, or of each group of an aggregate, together.

/// A counting sort, which keeps the order within each group. `group_of` gives numbers below `groups`.
pub(super) fn grouped<T: Copy>(rows: &[T], groups: usize, group_of: impl Fn(&T) -> usize) -> Vec<T> {
    let mut next = vec![0_u32; groups + 1];
    rows.iter().for_each(|row| next[group_of(row) + 1] += 1);
    for group in 1..groups {
        next[group] += next[group - 1];
    }
    let mut sorted = rows.to_vec();
    for row in rows {
        let place = &mut next[group_of(row)];
        sorted[*place as usize] = *row;
        *place += 1;
    }
    sorted
}
