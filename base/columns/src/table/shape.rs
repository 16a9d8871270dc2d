//! What all the samples of one shape have in common.

use std::sync::OnceLock;

use bson::spec::ElementType;
use foldhash::HashSet;

use super::layout::Layout;
use super::{Columns, Table};
use crate::MIN_SAMPLE_BYTES;
use crate::column::{Column, ColumnIndex, Content, number_bytes};

/// The bytes of a field beside its key and its value, and those of a document beside its fields.
const FIELD_BYTES: usize = 2;
const DOCUMENT_BYTES: usize = 5;

#[derive(Debug)]
pub(super) struct Shape {
    /// How many cells a row has: one for each column that has any, in their order.
    pub(super) cell_count: usize,
    /// A sample's size, without its source and the values that are in a dictionary.
    pub(super) fixed_bytes: usize,
    pub(super) source: ShapeSource,
    layout: OnceLock<Layout>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ShapeSource {
    Missing,
    OfType(ElementType),
    /// The samples are kept whole, and their sources with them.
    InWhole,
}

impl Shape {
    /// `None` unless each field comes once: a column has one cell for each sample, and a field one value.
    fn new(columns: &[&Column]) -> Option<Self> {
        let fields: HashSet<_> = columns.iter().map(|column| (column.parent, &column.key)).collect();
        let is_whole = columns.iter().any(|column| column.content == Content::Whole);
        if fields.len() < columns.len() || (is_whole && columns.len() > 1) {
            return None;
        }
        let field_bytes = |column: &&Column| match column.content {
            Content::Number => FIELD_BYTES + column.key.len() + number_bytes(column.kind),
            Content::Document => FIELD_BYTES + column.key.len() + DOCUMENT_BYTES,
            Content::Dictionary | Content::Source | Content::Whole => FIELD_BYTES + column.key.len(),
        };
        let (fixed_bytes, source) = if is_whole {
            (MIN_SAMPLE_BYTES - DOCUMENT_BYTES, ShapeSource::InWhole)
        } else {
            let source = columns.iter().find(|column| column.content == Content::Source);
            let source = source.map_or(ShapeSource::Missing, |column| ShapeSource::OfType(column.kind));
            (MIN_SAMPLE_BYTES + columns.iter().map(field_bytes).sum::<usize>(), source)
        };
        let cell_count = columns.iter().filter(|column| column.has_cells()).count();
        Some(Self { cell_count, fixed_bytes, source, layout: OnceLock::new() })
    }

    /// `indexes` are this shape's.
    #[inline]
    pub(super) fn layout(&self, indexes: &[ColumnIndex], columns: &Columns) -> &Layout {
        self.layout.get_or_init(|| Layout::of(indexes, columns))
    }
}

impl Table {
    /// The index of the shape that has these columns, which is added if it is new. `None` where it is no shape.
    pub(super) fn shape_of(&mut self, indexes: &[ColumnIndex]) -> Option<u32> {
        if let Some(known) = self.shapes.get_index_of(indexes) {
            return Some(known as u32);
        }
        let columns: Vec<&Column> = indexes.iter().map(|index| &self.columns[*index as usize]).collect();
        let shape = Shape::new(&columns)?;
        Some(self.shapes.insert_full(indexes.into(), shape).0 as u32)
    }

    /// The columns of a shape, in their order.
    pub(super) fn columns_of(&self, shape: u32) -> impl Iterator<Item = (ColumnIndex, &Column)> {
        let (indexes, _) = self.shapes.get_index(shape as usize).expect("a shape of this table");
        indexes.iter().map(|index| (*index, &self.columns[*index as usize]))
    }
}
