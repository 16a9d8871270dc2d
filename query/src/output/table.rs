//! Samples as CSV, in the form that a POST reads back: a column for each path from a sample's root to a value.
//!
//! The header comes first and samples differ, so the columns are learnt in a pass of their own. No value is ever left
//! out for want of a column.

use std::collections::HashMap;
use std::ops::Range;

use bson::{RawBsonRef, RawDocument};
use hvdf_common::plugin::read::ReadError;
use hvdf_common::{BOOKKEEPING_FIELD, Outage};
use hvdf_formats::table::{write_cell, write_heading};

/// What spreadsheets take.
const MAX_COLUMNS: usize = 16_384;
const MAX_HEADER_BYTES: usize = 1 << 20;
/// A document in one of these root fields is one value, and gets one column.
const UNSPLIT_FIELDS: [&str; 2] = ["_id", "source"];

#[derive(Default)]
pub(crate) struct Table {
    root: Node,
    header: Vec<u8>,
    /// The current row's cells, in the order of the sample's fields.
    cells: Vec<u8>,
    /// For each column, its place in `cells`.
    places: Vec<Range<usize>>,
}

#[derive(Default)]
struct Node {
    column: Option<usize>,
    children: HashMap<String, Node>,
}

impl Table {
    /// Adds the columns that a sample needs.
    pub(crate) fn learn(&mut self, sample: &RawDocument) -> Result<(), ReadError> {
        each_value(sample, &mut Vec::new(), &mut |path, _| match self.root.column_of(path) {
            Some(_) => Ok(()),
            None => self.add_column(path),
        })
    }

    fn add_column(&mut self, path: &[&str]) -> Result<(), ReadError> {
        if self.places.len() == MAX_COLUMNS || self.header.len() > MAX_HEADER_BYTES {
            let limits = format!("{MAX_COLUMNS} columns or a header of {MAX_HEADER_BYTES} bytes");
            let message =
                format!("format: these samples need more than {limits}: choose fields with proj, or take ndjson");
            return Err(ReadError::TooLarge(message));
        }
        let node = path.iter().fold(&mut self.root, |node, key| node.children.entry((*key).to_owned()).or_default());
        node.column = Some(self.places.len());
        if !self.places.is_empty() {
            self.header.push(b',');
        }
        write_heading(path, &mut self.header);
        self.places.push(0..0);
        Ok(())
    }

    pub(crate) fn write_header(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.places.is_empty() { b"_id,ts" } else { &self.header });
        out.extend_from_slice(b"\r\n");
    }

    pub(crate) fn write_row(&mut self, sample: &RawDocument, out: &mut Vec<u8>) -> Result<(), ReadError> {
        self.cells.clear();
        self.places.fill(0..0);
        each_value(sample, &mut Vec::new(), &mut |path, value| {
            let unknown = || Outage::new(format!("a sample with the new field {path:?} arrived meanwhile: try again"));
            let (column, start) = (self.root.column_of(path).ok_or_else(unknown)?, self.cells.len());
            match (path, value) {
                (["_id"], RawBsonRef::ObjectId(id)) => self.cells.extend_from_slice(id.to_hex().as_bytes()),
                _ => write_cell(value, &mut self.cells)?,
            }
            self.places[column] = start..self.cells.len();
            Ok(())
        })?;
        for (column, place) in self.places.iter().enumerate() {
            if column > 0 {
                out.push(b',');
            }
            out.extend_from_slice(&self.cells[place.clone()]);
        }
        out.extend_from_slice(b"\r\n");
        Ok(())
    }
}

impl Node {
    fn column_of(&self, path: &[&str]) -> Option<usize> {
        path.iter().try_fold(self, |node, key| node.children.get(*key))?.column
    }
}

/// Visits each value that gets a cell: all but the documents that have fields.
fn each_value<'a>(
    document: &'a RawDocument,
    path: &mut Vec<&'a str>,
    visit: &mut impl FnMut(&[&str], RawBsonRef<'a>) -> Result<(), ReadError>,
) -> Result<(), ReadError> {
    for field in document {
        let (key, value) = field?;
        path.push(key.as_str());
        match (&path[..], value) {
            ([BOOKKEEPING_FIELD], _) => {}
            ([root], _) if UNSPLIT_FIELDS.contains(root) => visit(path, value)?,
            (_, RawBsonRef::Document(nested)) if !nested.is_empty() => each_value(nested, path, visit)?,
            _ => visit(path, value)?,
        }
        path.pop();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use bson::rawdoc;

    use super::*;

    #[test]
    fn every_field_of_any_sample_has_its_column() {
        let samples = [rawdoc! {"ts": 1, "data": {"a": 1}, "_hvdf": 9}, rawdoc! {"ts": 2, "data": {"b": {"c": 2.5}}}];
        let (mut table, mut out) = (Table::default(), Vec::new());
        samples.iter().for_each(|sample| table.learn(sample).unwrap());
        table.write_header(&mut out);
        samples.iter().for_each(|sample| table.write_row(sample, &mut out).unwrap());
        assert_eq!(String::from_utf8_lossy(&out), "ts,data.a,data.b.c\r\n1,1,\r\n2,,2.5\r\n");
        assert!(table.write_row(&rawdoc! {"ts": 3, "data": {"d": 1}}, &mut out).is_err());
    }
}
