//! One field of all the rows of a block, read from its own columns alone.

use bson::RawBsonRef;
use bson::spec::ElementType;

use super::{Block, DecodedColumn};
use crate::column::{ColumnIndex, Content, number_value};
use crate::stream::Wanted;
use crate::{Damage, Values};

pub enum FieldValues {
    /// Every row has a number of this one type.
    Numbers { kind: ElementType, cells: Vec<i64> },
    /// `slots` has one for each row.
    Mixed { slots: Vec<Slot>, values: Values },
}

/// What a row has of a field.
#[derive(Debug, Clone, Copy)]
pub enum Slot {
    Missing,
    /// Its type and its cell.
    Number(ElementType, i64),
    /// The value at this index.
    Listed(u32),
}

impl FieldValues {
    #[inline]
    pub fn get(&self, row: usize) -> Option<RawBsonRef<'_>> {
        match self {
            Self::Numbers { kind, cells } => Some(number_value(*kind, cells[row])),
            Self::Mixed { slots, values } => match slots[row] {
                Slot::Missing => None,
                Slot::Number(kind, cell) => Some(number_value(kind, cell)),
                Slot::Listed(index) => Some(values.get(index as usize)),
            },
        }
    }
}

impl Block {
    /// The values that lie under these keys. `None` where only the whole samples can tell: the keys lead through an
    /// array or to a document, or some samples are kept whole.
    pub fn field(&self, keys: &[String]) -> Result<Option<FieldValues>, Damage> {
        if keys == ["ts"] {
            return Ok(Some(FieldValues::Numbers { kind: ElementType::Int64, cells: self.times()? }));
        }
        let Some(columns) = self.columns_of(keys) else { return Ok(None) };
        if let [only] = columns[..]
            && let column = &self.columns[only as usize].column
            && column.has_cells()
            && self.shapes.iter().all(|shape| shape.contains(&only))
        {
            let DecodedColumn { cells, values, .. } =
                self.decode_column(only as usize, self.count, Wanted::All, self.bytes)?;
            return Ok(Some(match column.content {
                Content::Number => FieldValues::Numbers { kind: column.kind, cells },
                _ => {
                    FieldValues::Mixed { slots: cells.iter().map(|cell| Slot::Listed(*cell as u32)).collect(), values }
                }
            }));
        }

        let shape_indexes = self.shape_indexes()?;
        let mut slots = vec![Slot::Missing; self.count];
        let mut values = Values::default();
        for column in columns {
            let is_in_shape: Vec<bool> = self.shapes.iter().map(|shape| shape.contains(&column)).collect();
            let rows: Vec<usize> = (0..self.count).filter(|row| is_in_shape[shape_indexes[*row] as usize]).collect();
            for (row, slot) in rows.iter().zip(self.slots_of(column, &rows, &mut values)?) {
                slots[*row] = slot;
            }
        }
        Ok(Some(FieldValues::Mixed { slots, values }))
    }

    /// The columns that hold a field, one for each of its types.
    fn columns_of(&self, keys: &[String]) -> Option<Vec<ColumnIndex>> {
        let is_whole = self.columns.iter().any(|stored| stored.column.content == Content::Whole);
        if is_whole || keys.first().is_none_or(|root| root == "_id") {
            return None;
        }
        let mut parent = None;
        let mut found = Vec::new();
        for (depth, key) in keys.iter().enumerate() {
            let is_last = depth + 1 == keys.len();
            let mut document = None;
            for (stored, index) in self.columns.iter().zip(0..) {
                let column = &stored.column;
                if column.parent != parent || *column.key != **key {
                    continue;
                }
                match column.content {
                    Content::Document if is_last => return None,
                    Content::Document => document = Some(index),
                    _ if is_last && found.iter().any(|other| self.kind_of(*other) == column.kind) => return None,
                    _ if is_last => found.push(index),
                    _ if matches!(column.kind, ElementType::Array | ElementType::EmbeddedDocument) => return None,
                    _ => {}
                }
            }
            if document.is_none() {
                break;
            }
            parent = document;
        }
        Some(found)
    }

    fn kind_of(&self, column: ColumnIndex) -> ElementType {
        self.columns[column as usize].column.kind
    }

    /// The slots of the rows that have a column. What they list is appended to `values`.
    fn slots_of(&self, index: ColumnIndex, rows: &[usize], values: &mut Values) -> Result<Vec<Slot>, Damage> {
        let column = &self.columns[index as usize].column;
        let first_value = values.len() as u32;
        if column.content == Content::Source {
            let source_indexes = self.source_indexes()?;
            values.extend(&self.sources);
            return Ok(rows.iter().map(|row| Slot::Listed(first_value + source_indexes[*row])).collect());
        }
        let decoded = self.decode_column(index as usize, rows.len(), Wanted::All, self.bytes)?;
        values.extend(&decoded.values);
        let slot = |cell: &i64| match column.content {
            Content::Number => Slot::Number(column.kind, *cell),
            _ => Slot::Listed(first_value + *cell as u32),
        };
        Ok(decoded.cells.iter().map(slot).collect())
    }
}
