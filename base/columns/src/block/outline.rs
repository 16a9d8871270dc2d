//! Which fields a block has, and of which types. Its header tells that, without its data.

use bson::RawDocument;
use bson::spec::ElementType;

use super::Block;
use super::parse::{ColumnEntry, MALFORMED, read_header, read_version};
use crate::column::{Column, Content};
use crate::{Damage, MAX_DEPTH};

/// A block's columns. A parent stands before its fields.
pub struct Outline {
    columns: Vec<Column>,
    /// For each column, whether one of the rows in question has it.
    is_used: Vec<bool>,
}

impl Outline {
    /// The fields of a block's document that [`parse`](Self::parse) reads.
    pub const NEEDED_FIELDS: [&str; 4] = ["version", "count", "bytes", "header"];

    /// The outline of all of a block's rows.
    pub fn parse(document: &RawDocument) -> Result<Self, Damage> {
        read_version(document)?;
        let (_, bytes) = Block::count_and_bytes(document)?;
        let header = read_header(document, bytes)?;
        let mut columns: Vec<Column> = Vec::new();
        for entry in RawDocument::from_bytes(&header)?.get_array("columns")? {
            let column = ColumnEntry::read(entry?.as_document().ok_or(MALFORMED)?)?.column;
            if column.parent.is_some_and(|parent| parent as usize >= columns.len()) {
                return Err(MALFORMED.into());
            }
            columns.push(column);
        }
        Ok(Self { is_used: vec![true; columns.len()], columns })
    }

    /// The keys that lead to each field that is no document, and its type. `None` where some samples are kept whole, so
    /// that only they can tell.
    pub fn fields(&self) -> Option<Vec<(Vec<&str>, ElementType)>> {
        let mut fields = Vec::new();
        for (column, _) in self.columns.iter().zip(&self.is_used).filter(|(_, is_used)| **is_used) {
            if column.content == Content::Whole {
                return None;
            }
            if column.kind != ElementType::EmbeddedDocument {
                let outward = std::iter::successors(Some(column), |inner| Some(&self.columns[inner.parent? as usize]));
                let mut keys: Vec<&str> = outward.take(MAX_DEPTH + 1).map(|column| &*column.key).collect();
                keys.reverse();
                fields.push((keys, column.kind));
            }
        }
        Some(fields)
    }
}

impl Block {
    /// The outline of some rows.
    pub fn outline(&self, rows: &[u32]) -> Result<Outline, Damage> {
        let shape_indexes = self.shape_indexes()?;
        let mut is_used_shape = vec![false; self.shapes.len()];
        for row in rows {
            is_used_shape[shape_indexes[*row as usize] as usize] = true;
        }
        let mut is_used = vec![false; self.columns.len()];
        for (shape, _) in self.shapes.iter().zip(is_used_shape).filter(|(_, is_used)| *is_used) {
            shape.iter().for_each(|column| is_used[*column as usize] = true);
        }
        Ok(Outline { columns: self.columns.iter().map(|stored| stored.column.clone()).collect(), is_used })
    }
}
