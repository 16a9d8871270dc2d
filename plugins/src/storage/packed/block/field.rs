//! One field of all the rows of a block, read from its own columns alone.

use bson::spec::ElementType;
use bson::{RawBson, RawBsonRef};

use super::Damage;
use super::column::{ColumnIndex, Content, number_value};
use super::decode::Block;
use super::element::to_raw_bson;

pub(crate) enum FieldValues {
    /// Every row has a number of this one type.
    Numbers { kind: ElementType, cells: Vec<i64> },
    /// A row's value, if it has one, is at its index in `values`.
    Mixed { index_of_row: Vec<Option<u32>>, values: Vec<RawBson> },
}

impl FieldValues {
    #[inline]
    pub(crate) fn get(&self, row: usize) -> Option<RawBsonRef<'_>> {
        match self {
            Self::Numbers { kind, cells } => Some(number_value(*kind, cells[row])),
            Self::Mixed { index_of_row, values } => Some(values[index_of_row[row]? as usize].as_raw_bson_ref()),
        }
    }
}

impl Block {
    /// The values that lie under these keys. `None` where only the whole samples can tell: the keys lead through an
    /// array or to a document, or some samples are kept whole.
    pub(crate) fn field(&self, keys: &[String]) -> Result<Option<FieldValues>, Damage> {
        if keys == ["ts"] {
            return Ok(Some(FieldValues::Numbers { kind: ElementType::Int64, cells: self.times()? }));
        }
        let Some(columns) = self.columns_of(keys) else { return Ok(None) };
        if let [only] = columns[..]
            && let column = &self.columns[only as usize].column
            && column.content == Content::Number
            && self.shapes.iter().all(|shape| shape.contains(&only))
        {
            let cells = self.decode_column(only as usize, self.count, 0)?.cells;
            return Ok(Some(FieldValues::Numbers { kind: column.kind, cells }));
        }

        let shape_indexes = self.shape_indexes()?;
        let mut index_of_row = vec![None; self.count];
        let mut values = Vec::new();
        for column in columns {
            let is_in_shape: Vec<bool> = self.shapes.iter().map(|shape| shape.contains(&column)).collect();
            let rows: Vec<usize> = (0..self.count).filter(|row| is_in_shape[shape_indexes[*row] as usize]).collect();
            let first_value = values.len() as u32;
            for (row, index) in rows.iter().zip(self.add_values(column, &rows, &mut values)?) {
                index_of_row[*row] = Some(first_value + index);
            }
        }
        Ok(Some(FieldValues::Mixed { index_of_row, values }))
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

    /// Appends a column's values, and answers the index among them of each of its rows' value.
    fn add_values(&self, index: ColumnIndex, rows: &[usize], values: &mut Vec<RawBson>) -> Result<Vec<u32>, Damage> {
        let column = &self.columns[index as usize].column;
        if column.content == Content::Source {
            let source_indexes = self.source_indexes()?;
            values.extend_from_slice(&self.sources);
            return Ok(rows.iter().map(|row| source_indexes[*row]).collect());
        }
        let decoded = self.decode_column(index as usize, rows.len(), self.bytes)?;
        if column.content == Content::Number {
            values.extend(decoded.cells.iter().map(|cell| RawBson::from(number_value(column.kind, *cell))));
            return Ok((0..rows.len() as u32).collect());
        }
        for index in 0..decoded.value_count() {
            values.push(to_raw_bson(column.kind, decoded.value(index)).ok_or("a dictionary is malformed")?);
        }
        Ok(decoded.cells.iter().map(|cell| *cell as u32).collect())
    }
}
