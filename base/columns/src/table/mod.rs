//! Samples in memory, between BSON and blocks. Each is a row of 64-bit cells, which its shape explains.

mod encode;
mod field;
mod join;
mod layout;
mod shape;
mod split;

use foldhash::fast::RandomState;
use indexmap::{IndexMap, IndexSet};

pub use self::encode::{EncodedBlock, Encoder};
pub use self::field::TableField;
use self::shape::Shape;
use crate::Values;
use crate::column::{Column, ColumnIndex};
use crate::values::Dictionary;

/// Cells move between rows and columns for this many rows at a time, which stay in the processor's cache meanwhile.
const TILE_ROWS: usize = 128;

type Columns = IndexSet<Column, RandomState>;

#[derive(Debug, Default)]
pub struct Table {
    pub rows: Vec<Row>,
    cells: Vec<i64>,
    columns: Columns,
    /// A shape lists a sample's columns in the order of its fields, an embedded document's right after its own.
    shapes: IndexMap<Box<[ColumnIndex]>, Shape, RandomState>,
    /// A sample without a source has null.
    sources: Dictionary,
    /// The values that are not numbers.
    values: Dictionary,
}

#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub ts: i64,
    /// The last 48 bits of the id, whose first 48 are `ts`.
    pub unique: i64,
    /// An index into [`Table::sources`].
    pub source: u32,
    /// The sample's size as BSON.
    pub bytes: u32,
    shape: u32,
    first_cell: u32,
}

impl Table {
    /// A table that need not grow for this many rows of this [weight](EncodedBlock::weight).
    pub fn with_capacity(rows: usize, weight: usize) -> Self {
        let cells = weight.saturating_sub(rows * size_of::<Row>()) / size_of::<i64>();
        Self { rows: Vec::with_capacity(rows), cells: Vec::with_capacity(cells), ..Self::default() }
    }

    /// Removes the rows, and keeps the memory and the shapes for the next.
    pub(crate) fn clear(&mut self) {
        self.rows.clear();
        self.cells.clear();
        self.sources.clear();
        self.values.clear();
    }

    pub fn sources(&self) -> &Values {
        &self.sources.values
    }

    /// Appends a row's sample as BSON.
    #[inline]
    pub fn write_sample(&self, row: &Row, out: &mut Vec<u8>) {
        let (indexes, shape) = self.shapes.get_index(row.shape as usize).expect("a row has a shape of its table");
        shape.layout(indexes, &self.columns).write(self, row, out);
    }
}
