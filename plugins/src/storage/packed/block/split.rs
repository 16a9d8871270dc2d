//! From samples as BSON to the rows of a table.

use std::collections::HashSet;

use bson::spec::ElementType;
use hvdf_formats::{close_document, open_document};

use super::column::{Column, ColumnIndex, Content, number_cell};
use super::element::{Element, are_well_formed, elements_of, is_well_formed, split_element};
use super::table::{Row, Table, number_of};

/// Past these bounds samples are kept whole, so that keys that never repeat cannot make a column each.
const MAX_COLUMNS: usize = 2048;
const MAX_SHAPES: usize = 2048;
pub(super) const MAX_DEPTH: usize = 32;

/// What is reused from one sample to the next.
#[derive(Default)]
struct Scratch {
    /// The columns of the sample at hand. Past its end lie those of the sample before, which are the best guess.
    shape: Vec<ColumnIndex>,
    length: usize,
    bytes: Vec<u8>,
}

impl Table {
    /// Adds a row for each sample, which is a BSON document that starts with `_id` and `ts`. Answers the samples that
    /// cannot be stored, by their index, with the reason.
    pub(crate) fn add_samples<'a>(&mut self, samples: impl Iterator<Item = &'a [u8]>) -> Vec<(usize, &'static str)> {
        let mut scratch = Scratch::default();
        let mut refused = Vec::new();
        for (index, sample) in samples.enumerate() {
            match self.split(sample, &mut scratch) {
                Ok(row) => self.rows.push(row),
                Err(reason) => refused.push((index, reason)),
            }
        }
        refused
    }

    fn split(&mut self, sample: &[u8], scratch: &mut Scratch) -> Result<Row, &'static str> {
        const MALFORMED: &str = "it is not well-formed BSON, or is nested too deeply";
        let (id, fields) = elements_of(sample).and_then(split_element).ok_or(MALFORMED)?;
        let (ts, fields) = split_element(fields).ok_or(MALFORMED)?;
        let ts = number_cell(ts.value).ok_or(MALFORMED)?;
        let Some(&[a, b, c, d, e, f]) = id.value.strip_prefix(&ts.to_be_bytes()[2..]) else {
            return Err("its _id does not start with its ts");
        };
        let source = self.add_source(fields, &mut scratch.bytes).ok_or(MALFORMED)?;

        let first_cell = self.cells.len();
        scratch.length = 0;
        let shape = match self.split_fields(fields, None, 0, scratch).and_then(|()| self.add_shape(scratch)) {
            Some(shape) => shape,
            None => {
                self.cells.truncate(first_cell);
                self.keep_whole(fields, &mut scratch.bytes).ok_or(MALFORMED)?
            }
        };
        let unique = i64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        Ok(Row { ts, unique, source, bytes: sample.len() as u32, shape, first_cell: first_cell as u32 })
    }

    fn add_source(&mut self, mut fields: &[u8], tagged: &mut Vec<u8>) -> Option<u32> {
        let mut source = Element { kind: ElementType::Null, key: b"source", value: &[] };
        while !fields.is_empty() {
            let (element, rest) = split_element(fields)?;
            if element.key == source.key {
                source = element;
                break;
            }
            fields = rest;
        }
        tagged.clear();
        tagged.push(source.kind as u8);
        tagged.extend_from_slice(source.value);
        match self.sources.get_index_of(&tagged[..]) {
            Some(known) => Some(known as u32),
            None => is_well_formed(source.kind, source.value, 1).then(|| number_of(&mut self.sources, tagged)),
        }
    }

    /// Appends a cell for each field. `None` where the sample is past a bound, or malformed.
    fn split_fields(
        &mut self,
        mut fields: &[u8],
        parent: Option<ColumnIndex>,
        depth: usize,
        scratch: &mut Scratch,
    ) -> Option<()> {
        while !fields.is_empty() {
            let (element, rest) = split_element(fields)?;
            fields = rest;
            let (index, content) = self.next_column(parent, element, scratch)?;
            let cell = match content {
                Content::Number => number_cell(element.value)?,
                Content::Dictionary if is_well_formed(element.kind, element.value, depth + 1) => {
                    number_of(&mut self.values, element.value).into()
                }
                Content::Dictionary | Content::Whole => return None,
                Content::Source | Content::Document => 0,
            };
            self.cells.push(cell);
            if content == Content::Document {
                let inner = elements_of(element.value).filter(|_| depth < MAX_DEPTH)?;
                self.split_fields(inner, Some(index), depth + 1, scratch)?;
            }
        }
        Some(())
    }

    /// Finds or adds an element's column, and appends it to the shape at hand.
    #[inline]
    fn next_column(
        &mut self,
        parent: Option<ColumnIndex>,
        element: Element<'_>,
        scratch: &mut Scratch,
    ) -> Option<(ColumnIndex, Content)> {
        let at = scratch.length;
        scratch.length += 1;
        if let Some(&guess) = scratch.shape.get(at) {
            let column = &self.columns[guess as usize];
            if column.parent == parent && column.kind == element.kind && column.key.as_bytes() == element.key {
                return Some((guess, column.content));
            }
        }
        let column = Column::new(parent, str::from_utf8(element.key).ok()?, element.kind);
        let content = column.content;
        let index = match self.columns.get_index_of(&column) {
            Some(known) => known,
            None if self.columns.len() < MAX_COLUMNS => self.columns.insert_full(column).0,
            None => return None,
        } as ColumnIndex;
        match scratch.shape.get_mut(at) {
            Some(guess) => *guess = index,
            None => scratch.shape.push(index),
        }
        Some((index, content))
    }

    fn add_shape(&mut self, scratch: &Scratch) -> Option<u32> {
        let shape = &scratch.shape[..scratch.length];
        if let Some(previous) = self.rows.last().filter(|previous| *self.shapes[previous.shape as usize] == *shape) {
            return Some(previous.shape);
        }
        if let Some(known) = self.shapes.get_index_of(shape) {
            return Some(known as u32);
        }
        // A column has one cell for each sample, and a field one value, so a key must not come twice.
        let columns = shape.iter().map(|index| &self.columns[*index as usize]);
        let fields: HashSet<_> = columns.map(|column| (column.parent, &column.key)).collect();
        (fields.len() == shape.len() && self.shapes.len() < MAX_SHAPES).then(|| number_of(&mut self.shapes, shape))
    }

    /// Answers the shape.
    fn keep_whole(&mut self, fields: &[u8], document: &mut Vec<u8>) -> Option<u32> {
        if !are_well_formed(fields, 1) {
            return None;
        }
        document.clear();
        let start = open_document(document);
        document.extend_from_slice(fields);
        close_document(document, start);
        self.cells.push(number_of(&mut self.values, document).into());
        let column = self.columns.insert_full(Column::whole()).0 as ColumnIndex;
        Some(number_of(&mut self.shapes, &[column]))
    }
}
