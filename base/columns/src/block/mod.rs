//! A block that has been read. Its columns stay compressed until one is asked for. Whatever it holds, reading it takes
//! bounded memory and ends in a result or in [`Damage`].

mod field;
mod outline;
mod parse;

use std::ops::Range;

use xxhash_rust::xxh3::Xxh3Default;

pub use self::field::{FieldValues, Slot};
pub use self::outline::Outline;
use crate::column::{Column, ColumnIndex, are_in_range};
use crate::element::{is_well_formed, split_value};
use crate::stream::{self, Wanted, frame};
use crate::{Damage, Values};

const UNIQUE_BITS: u32 = 48;

pub struct Block {
    pub count: usize,
    pub first: i64,
    pub last: i64,
    /// The size of its samples as BSON.
    pub bytes: usize,
    /// A sample without a source has null.
    pub sources: Values,
    pub(crate) columns: Vec<StoredColumn>,
    pub(crate) shapes: Vec<Vec<ColumnIndex>>,
    times: Range<usize>,
    uniques: Range<usize>,
    source_indexes: Range<usize>,
    shape_indexes: Range<usize>,
    data: Vec<u8>,
}

pub(crate) struct StoredColumn {
    pub(crate) column: Column,
    cells: Range<usize>,
    values: Range<usize>,
}

#[derive(Default)]
pub(crate) struct DecodedColumn {
    pub(crate) cells: Vec<i64>,
    /// Where the column has a dictionary, each cell is an index into this.
    pub(crate) values: Values,
    pub(crate) dictionary_bytes: usize,
}

/// `figures` are the count, the first and last time, and the size. Version 1 has none here.
pub(crate) fn checksum(figures: &[i64], source_array: &[u8], header: &[u8], data: &[u8]) -> u128 {
    let mut hasher = Xxh3Default::new();
    figures.iter().for_each(|figure| hasher.update(&figure.to_le_bytes()));
    [source_array, header, data].iter().for_each(|bytes| hasher.update(bytes));
    hasher.digest128()
}

impl Block {
    /// About how much memory it takes.
    pub fn memory_bytes(&self) -> usize {
        let columns = self.columns.iter().map(|stored| stored.column.key.len() + size_of::<StoredColumn>());
        let shapes = self.shapes.iter().map(|shape| size_of_val(shape) + size_of_val(&shape[..]));
        size_of::<Self>() + self.data.len() + self.sources.memory_bytes() + columns.chain(shapes).sum::<usize>()
    }

    pub fn times(&self) -> Result<Vec<i64>, Damage> {
        self.wanted_times(Wanted::All)
    }

    pub(crate) fn wanted_times(&self, wanted: Wanted<'_>) -> Result<Vec<i64>, Damage> {
        let times = self.cells(&self.times, self.count, wanted)?;
        // One of the two distances is negative for a time outside.
        let signs = times.iter().fold(0, |signs, ts| signs | ts.wrapping_sub(self.first) | self.last.wrapping_sub(*ts));
        if signs >= 0 { Ok(times) } else { Err("a time lies outside its first and its last".into()) }
    }

    /// The last 48 bits of each sample's id.
    pub fn uniques(&self) -> Result<Vec<i64>, Damage> {
        self.wanted_uniques(Wanted::All)
    }

    /// The same for some rows, which are given in rising order.
    pub fn uniques_at(&self, rows: &[u32]) -> Result<Vec<i64>, Damage> {
        self.wanted_uniques(Wanted::of(rows, self.count))
    }

    pub(crate) fn wanted_uniques(&self, wanted: Wanted<'_>) -> Result<Vec<i64>, Damage> {
        let uniques = self.cells(&self.uniques, self.count, wanted)?;
        let all_bits = uniques.iter().fold(0, |bits, unique| bits | unique);
        if all_bits >> UNIQUE_BITS == 0 { Ok(uniques) } else { Err("an id is out of range".into()) }
    }

    /// Each sample's index into [`sources`](Self::sources).
    pub fn source_indexes(&self) -> Result<Vec<u32>, Damage> {
        self.wanted_source_indexes(Wanted::All)
    }

    pub(crate) fn wanted_source_indexes(&self, wanted: Wanted<'_>) -> Result<Vec<u32>, Damage> {
        self.indexes(&self.source_indexes, self.sources.len(), wanted)
    }

    pub(crate) fn shape_indexes(&self) -> Result<Vec<u32>, Damage> {
        self.indexes(&self.shape_indexes, self.shapes.len(), Wanted::All)
    }

    /// Decodes a column that has `count` cells: one for each row whose shape lists it. `max_bytes` bounds the dictionary.
    pub(crate) fn decode_column(
        &self,
        index: usize,
        count: usize,
        wanted: Wanted<'_>,
        max_bytes: usize,
    ) -> Result<DecodedColumn, Damage> {
        let StoredColumn { column, cells, values } = &self.columns[index];
        let mut decoded = DecodedColumn::default();
        if column.has_cells() {
            decoded.cells = self.cells(cells, count, wanted)?;
        }
        if column.has_dictionary() {
            let bytes = frame::read(&self.data[values.clone()], max_bytes)?;
            decoded.values = read_dictionary(column, &bytes, count).ok_or("a dictionary is malformed")?;
            decoded.dictionary_bytes = bytes.len();
            check_indexes(&decoded.cells, decoded.values.len())?;
        } else if !are_in_range(column.kind, &decoded.cells) {
            return Err("a number is out of its type's range".into());
        }
        Ok(decoded)
    }

    fn cells(&self, stream: &Range<usize>, count: usize, wanted: Wanted<'_>) -> Result<Vec<i64>, Damage> {
        stream::decode(&self.data[stream.clone()], count, wanted)
    }

    fn indexes(&self, stream: &Range<usize>, bound: usize, wanted: Wanted<'_>) -> Result<Vec<u32>, Damage> {
        let cells = self.cells(stream, self.count, wanted)?;
        check_indexes(&cells, bound)?;
        Ok(cells.iter().map(|cell| *cell as u32).collect())
    }
}

fn check_indexes(cells: &[i64], bound: usize) -> Result<(), Damage> {
    let last = bound as i64 - 1;
    let signs = cells.iter().fold(0, |signs, cell| signs | cell | last.wrapping_sub(*cell));
    if signs >= 0 { Ok(()) } else { Err("an index is out of range".into()) }
}

/// A dictionary has at least one value, which has no bytes if its type is null or the like.
fn read_dictionary(column: &Column, mut bytes: &[u8], max_values: usize) -> Option<Values> {
    let mut values = Values::with_capacity(2 * bytes.len());
    while values.is_empty() || !bytes.is_empty() {
        let (value, rest) = split_value(column.kind, bytes)?;
        if values.len() > max_values || !is_well_formed(column.kind, value, 0) {
            return None;
        }
        values.push_bytes(column.kind, value);
        bytes = rest;
    }
    Some(values)
}
