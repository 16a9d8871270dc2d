//! Samples in memory, between BSON and blocks. Each is a row of 64-bit cells, one for each column of its shape.

use bson::RawBson;
use bson::spec::ElementType;
use foldhash::fast::RandomState;

use super::column::{Column, ColumnIndex};
use super::element::to_raw_bson;

/// Items that each get a number.
pub(super) type Numbered<T> = indexmap::IndexSet<T, RandomState>;

#[derive(Default)]
pub(crate) struct Table {
    pub(crate) rows: Vec<Row>,
    pub(super) cells: Vec<i64>,
    pub(super) columns: Numbered<Column>,
    /// A shape lists a sample's columns in the order of its fields, an embedded document's right after its own.
    pub(super) shapes: Numbered<Box<[ColumnIndex]>>,
    /// Each as its BSON type and then its BSON bytes. A sample without a source has null.
    pub(super) sources: Numbered<Box<[u8]>>,
    /// The BSON bytes of the values that are not numbers.
    pub(super) values: Numbered<Box<[u8]>>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Row {
    pub(crate) ts: i64,
    /// The last 48 bits of the id, whose first 48 are `ts`.
    pub(crate) unique: i64,
    /// An index into [`Table::sources`].
    pub(crate) source: u32,
    /// The sample's size as BSON.
    pub(crate) bytes: u32,
    pub(super) shape: u32,
    pub(super) first_cell: u32,
}

impl Table {
    /// The distinct sources, in the order of their indexes.
    pub(crate) fn sources(&self) -> impl Iterator<Item = RawBson> {
        (0..self.sources.len() as u32).map(|index| {
            let (kind, value) = self.source(index);
            to_raw_bson(kind, value).expect("a source is checked before it is added")
        })
    }

    pub(super) fn source(&self, index: u32) -> (ElementType, &[u8]) {
        let tagged = &self.sources[index as usize];
        (ElementType::from(tagged[0]).expect("a source starts with its type"), &tagged[1..])
    }

    /// The columns of a row, each with its cell.
    pub(super) fn cells_of(&self, row: &Row) -> impl Iterator<Item = (ColumnIndex, i64)> {
        self.shapes[row.shape as usize].iter().copied().zip(self.cells[row.first_cell as usize..].iter().copied())
    }
}

/// The number of an item, which is copied in if it is new.
#[inline]
pub(super) fn number_of<T: Copy + Eq + std::hash::Hash>(items: &mut Numbered<Box<[T]>>, item: &[T]) -> u32 {
    items.get_index_of(item).unwrap_or_else(|| items.insert_full(item.into()).0) as u32
}
