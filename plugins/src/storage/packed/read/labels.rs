//! Which group each row of a block belongs to.
//!
//! Each row gets a **label**, a small number, from the columns alone. Rows with one label are of one group, so values are
//! looked at once a label. One group may have several labels, as `1` and `1.0` do.

use std::borrow::Cow;
use std::hash::Hash;

use bson::{RawBson, RawBsonRef};
use foldhash::HashMap;
use hvdf_columns::{FieldValues, Slot};
use hvdf_common::equality_key;
use hvdf_common::plugin::read::{Field, ReadError};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rows::BlockRows;
use crate::storage::packed::sort::grouped;

/// The same for groups whose values MongoDB holds equal.
pub(super) type GroupHash = u64;

/// Rows are sorted by label if it changes more often than once in this many.
const MIN_ROWS_A_CHANGE: usize = 32;

pub(super) struct Labels<'a> {
    rows: &'a BlockRows,
    paths: Vec<PathValues<'a>>,
    /// `None` where all rows are one group.
    codes: Option<Codes<'a>>,
    /// For each label, once it is known.
    hashes: Vec<Option<GroupHash>>,
}

enum PathValues<'a> {
    Source,
    InSource(&'a Field),
    Other(FieldValues),
}

/// A number below `count` for each row.
struct Codes<'a> {
    of_rows: Cow<'a, [u32]>,
    count: usize,
}

impl<'a> Labels<'a> {
    pub(super) fn new(rows: &'a BlockRows, by: &'a [Field]) -> Result<Self, ReadError> {
        let mut samples = Vec::new();
        let mut paths = Vec::with_capacity(by.len());
        for path in by {
            paths.push(match (path.is_in_source(), path.keys.len()) {
                (true, 1) => PathValues::Source,
                (true, _) => PathValues::InSource(path),
                (false, _) => PathValues::Other(rows.field_values(path, &mut samples)?),
            });
        }
        let codes = paths.iter().map(|path| path.codes(rows)).reduce(Codes::paired);
        let hashes = vec![None; codes.as_ref().map_or(0, |codes| codes.count)];
        Ok(Self { rows, paths, codes, hashes })
    }

    /// Each row's label. `None` where all rows are one group.
    pub(super) fn of_rows(&self) -> Option<&[u32]> {
        self.codes.as_ref().map(|codes| &*codes.of_rows)
    }

    pub(super) fn are_sources(&self) -> bool {
        matches!(self.paths[..], [PathValues::Source])
    }

    /// The selected rows, with those of one label mostly following each other. Within a label they keep their order.
    pub(super) fn gathered_rows(&self) -> Cow<'a, [u32]> {
        let selected = &self.rows.selected[..];
        // A run has each source's rows together already.
        let Some(codes) = self.codes.as_ref().filter(|_| !self.are_sources()) else { return selected.into() };
        let labels = &*codes.of_rows;
        let changes = labels.windows(2).filter(|pair| pair[0] != pair[1]).count();
        if changes < codes.count || changes * MIN_ROWS_A_CHANGE < labels.len() {
            return selected.into();
        }
        grouped(selected, codes.count, |row| labels[*row as usize] as usize).into()
    }

    #[inline]
    pub(super) fn hash(&mut self, row: u32) -> GroupHash {
        match &self.codes {
            None => 0,
            Some(_) if self.are_sources() => self.rows.source(row),
            Some(codes) => *self.hashes[codes.of_rows[row as usize] as usize].get_or_insert_with(|| {
                let values = self.paths.iter().map(|path| path.value(self.rows, row));
                values.fold(0, |hash, value| xxh3_64_with_seed(&equality_key(value.as_raw_bson_ref()), hash))
            }),
        }
    }

    /// A row's value at each path.
    pub(super) fn values(&self, row: u32) -> Vec<RawBson> {
        self.paths.iter().map(|path| path.value(self.rows, row)).collect()
    }
}

impl PathValues<'_> {
    fn value(&self, rows: &BlockRows, row: u32) -> RawBson {
        let source = || rows.block.sources.get(rows.source_indexes[row as usize] as usize);
        match self {
            Self::Source => source().into(),
            Self::InSource(path) => path.value_in_root_field(source()).unwrap_or(RawBson::Null),
            Self::Other(values) => values.get(row as usize).unwrap_or(RawBsonRef::Null).into(),
        }
    }

    fn codes<'a>(&self, rows: &'a BlockRows) -> Codes<'a> {
        match self {
            Self::Source | Self::InSource(_) => {
                Codes { of_rows: (&rows.source_indexes[..]).into(), count: rows.block.sources.len() }
            }
            Self::Other(FieldValues::Numbers { cells, .. }) => Codes::of_keys(cells.iter().copied()),
            Self::Other(FieldValues::Mixed { slots, values }) => {
                let missing = values.len() as u32;
                let mut numbers = HashMap::default();
                let code = |slot: &Slot| match *slot {
                    Slot::Listed(index) => index,
                    Slot::Missing => missing,
                    Slot::Number(kind, cell) => missing + 1 + code_of((kind as u8, cell), &mut numbers),
                };
                let of_rows = slots.iter().map(code).collect();
                Codes { of_rows, count: values.len() + 1 + numbers.len() }
            }
        }
    }
}

impl Codes<'_> {
    fn of_keys<K: Hash + Eq>(keys: impl Iterator<Item = K>) -> Self {
        let mut known = HashMap::default();
        let of_rows = keys.map(|key| code_of(key, &mut known)).collect();
        Self { of_rows, count: known.len() }
    }

    /// Codes that are equal where both these and the others are.
    fn paired(self, other: Self) -> Self {
        let pairs = self.of_rows.iter().zip(&*other.of_rows);
        let count = self.count * other.count;
        if count > self.of_rows.len() {
            return Self::of_keys(pairs.map(|(one, other)| (*one, *other)));
        }
        Self { of_rows: pairs.map(|(one, second)| one * other.count as u32 + second).collect(), count }
    }
}

/// Keys are numbered as they first come.
#[inline]
fn code_of<K: Hash + Eq>(key: K, known: &mut HashMap<K, u32>) -> u32 {
    let next = known.len() as u32;
    *known.entry(key).or_insert(next)
}
