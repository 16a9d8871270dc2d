//! One field of a table's rows, read without rebuilding their samples.

use bson::RawBsonRef;
use bson::spec::ElementType;

use super::{Row, Table};
use crate::column::{Column, Content, number_value};

/// Knows where each shape of a table has a field.
pub struct TableField<'a> {
    table: &'a Table,
    leaves_of_shape: Vec<Vec<Leaf<'a>>>,
}

/// The field, or a field inside it, that is no document.
struct Leaf<'a> {
    /// The keys that lead from the field to the leaf.
    inner_keys: Vec<&'a str>,
    column: &'a Column,
    /// Its cell's place in a row.
    place: usize,
}

impl Table {
    /// The field under these keys. `None` where only the whole samples can tell: the keys start with `_id`, `ts` or
    /// `source`, they lead through an array, or some samples are kept whole.
    pub fn field(&self, keys: &[&str]) -> Option<TableField<'_>> {
        if matches!(keys, [] | ["_id" | "ts" | "source", ..]) {
            return None;
        }
        let leaves_of_shape = (0..self.shapes.len() as u32).map(|shape| self.leaves(shape, keys));
        Some(TableField { table: self, leaves_of_shape: leaves_of_shape.collect::<Option<_>>()? })
    }

    fn leaves(&self, shape: u32, keys: &[&str]) -> Option<Vec<Leaf<'_>>> {
        let mut leaves = Vec::new();
        for (place, (_, column)) in self.columns_of(shape).filter(|(_, column)| column.has_cells()).enumerate() {
            let ancestors = std::iter::successors(Some(column), |child| Some(&self.columns[child.parent? as usize]));
            let mut path: Vec<&str> = ancestors.map(|column| &*column.key).collect();
            path.reverse();
            if column.content == Content::Whole {
                return None;
            } else if path.starts_with(keys) {
                leaves.push(Leaf { inner_keys: path.split_off(keys.len()), column, place });
            } else if column.kind == ElementType::Array && keys.starts_with(&path) {
                return None;
            }
        }
        Some(leaves)
    }
}

impl<'a> TableField<'a> {
    /// A row's value, with no keys. Where that is a document: each value in it at any depth that is no document, with
    /// the keys that lead there.
    #[inline]
    pub fn values(&self, row: &Row) -> impl Iterator<Item = (&[&'a str], RawBsonRef<'a>)> {
        let (table, first_cell) = (self.table, row.first_cell as usize);
        self.leaves_of_shape[row.shape as usize].iter().map(move |leaf| {
            let cell = table.cells[first_cell + leaf.place];
            let value = match leaf.column.content {
                Content::Number => number_value(leaf.column.kind, cell),
                _ => table.values.values.get(cell as usize),
            };
            (&leaf.inner_keys[..], value)
        })
    }
}
