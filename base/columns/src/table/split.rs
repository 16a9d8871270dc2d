//! From a sample as BSON to a row of a table.

use bson::spec::ElementType;
use hvdf_formats::{Timestamp, close_document, open_document};

use super::layout::{ID_BYTES, ID_KEY, ID_OFFSET, TS_KEY, TS_OFFSET};
use super::{Row, Table};
use crate::MAX_DEPTH;
use crate::column::{Column, ColumnIndex, Content, number_cell};
use crate::element::{Element, are_well_formed, elements_of, split_element};

/// Past these bounds samples are kept whole, so that keys that never repeat cannot make a column each.
const MAX_COLUMNS: usize = 2048;
const MAX_SHAPES: usize = 2048;
const MALFORMED: &str = "it is not well-formed BSON, or is nested too deeply";
/// Where a sample's own fields start.
const FIELDS_OFFSET: usize = TS_OFFSET + size_of::<i64>();

impl Table {
    /// Adds a row for a sample, which is a BSON document that starts with `_id` and `ts`. The `Err` says why it cannot
    /// be kept in columns.
    #[inline]
    pub fn add_sample(&mut self, sample: &[u8]) -> Result<(), &'static str> {
        let head = sample.first_chunk::<FIELDS_OFFSET>();
        let head = head.filter(|head| head[..ID_OFFSET].ends_with(ID_KEY) && head[..TS_OFFSET].ends_with(TS_KEY));
        let head = head.ok_or("it does not start with an ObjectId _id and a 64-bit ts")?;
        let ts = number_cell(&head[TS_OFFSET..]).filter(|ts| Timestamp::new(*ts).is_ok());
        let ts = ts.ok_or("its ts is out of range")?;
        let Some(&[a, b, c, d, e, f]) = head[ID_OFFSET..][..ID_BYTES].strip_prefix(&ts.to_be_bytes()[2..]) else {
            return Err("its _id does not start with its ts");
        };
        let unique = i64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        let first_cell = self.cells.len();
        let (shape, source) = match self.split_like_previous(sample) {
            Some(split) => split,
            None => self.split_anew(sample, first_cell).ok_or(MALFORMED)?,
        };
        self.rows.push(Row { ts, unique, source, bytes: sample.len() as u32, shape, first_cell: first_cell as u32 });
        Ok(())
    }

    /// Appends the cells of a sample that has the shape of the one before. Answers that shape, and the source.
    #[inline]
    fn split_like_previous(&mut self, sample: &[u8]) -> Option<(u32, u32)> {
        let previous = self.rows.last()?.shape;
        let (indexes, shape) = self.shapes.get_index(previous as usize)?;
        let (kind, source) = shape.layout(indexes, &self.columns).split(sample, &mut self.cells, &mut self.values)?;
        Some((previous, self.sources.checked_index_of(kind, source, 1)?))
    }

    /// The same for any sample, whose cells start at `first_cell`.
    fn split_anew(&mut self, sample: &[u8], first_cell: usize) -> Option<(u32, u32)> {
        self.cells.truncate(first_cell);
        let fields = sample[FIELDS_OFFSET..].strip_suffix(&[0])?;
        let source = self.add_source(fields)?;
        let mut columns = Vec::new();
        let is_split = self.split_fields(fields, None, 0, &mut columns).is_some();
        if is_split
            && (self.shapes.len() < MAX_SHAPES || self.shapes.contains_key(&columns[..]))
            && let Some(shape) = self.shape_of(&columns)
        {
            return Some((shape, source));
        }
        self.cells.truncate(first_cell);
        Some((self.keep_whole(fields)?, source))
    }

    fn add_source(&mut self, mut fields: &[u8]) -> Option<u32> {
        while !fields.is_empty() {
            let (element, rest) = split_element(fields)?;
            if element.key == b"source" {
                return self.sources.checked_index_of(element.kind, element.value, 1);
            }
            fields = rest;
        }
        Some(self.sources.index_of(ElementType::Null, &[]))
    }

    /// Appends each field's column to `shape`, and its cell. `None` where the sample is past a bound, or malformed.
    fn split_fields(
        &mut self,
        mut fields: &[u8],
        parent: Option<ColumnIndex>,
        depth: usize,
        shape: &mut Vec<ColumnIndex>,
    ) -> Option<()> {
        while !fields.is_empty() {
            let (element, rest) = split_element(fields)?;
            fields = rest;
            let index = self.column_of(parent, element, shape.len())?;
            shape.push(index);
            match self.columns[index as usize].content {
                Content::Number => self.cells.push(number_cell(element.value)?),
                Content::Dictionary => {
                    self.cells.push(self.values.checked_index_of(element.kind, element.value, depth + 1)?.into());
                }
                Content::Document => {
                    let inner = elements_of(element.value).filter(|_| depth < MAX_DEPTH)?;
                    self.split_fields(inner, Some(index), depth + 1, shape)?;
                }
                Content::Source => {}
                Content::Whole => return None,
            }
        }
        Some(())
    }

    /// Finds or adds the column of an element, which has this place in its shape.
    #[inline]
    fn column_of(&mut self, parent: Option<ColumnIndex>, element: Element<'_>, place: usize) -> Option<ColumnIndex> {
        // Mostly a shape differs from the one before in a field or two.
        let previous = self.rows.last().and_then(|row| self.shapes.get_index(row.shape as usize));
        if let Some(&guess) = previous.and_then(|(indexes, _)| indexes.get(place)) {
            let Column { parent: own_parent, key, kind, content } = &self.columns[guess as usize];
            if (*own_parent, *kind, key.as_bytes()) == (parent, element.kind, element.key) && *content != Content::Whole
            {
                return Some(guess);
            }
        }
        let column = Column::new(parent, str::from_utf8(element.key).ok()?, element.kind);
        match self.columns.get_index_of(&column) {
            Some(known) => Some(known as ColumnIndex),
            None => (self.columns.len() < MAX_COLUMNS).then(|| self.columns.insert_full(column).0 as ColumnIndex),
        }
    }

    /// Answers the shape.
    fn keep_whole(&mut self, fields: &[u8]) -> Option<u32> {
        if !are_well_formed(fields, 1) {
            return None;
        }
        let mut document = Vec::with_capacity(fields.len() + 5);
        let start = open_document(&mut document);
        document.extend_from_slice(fields);
        close_document(&mut document, start);
        self.cells.push(self.values.index_of(ElementType::EmbeddedDocument, &document).into());
        let column = self.columns.insert_full(Column::whole()).0 as ColumnIndex;
        self.shape_of(&[column])
    }
}
