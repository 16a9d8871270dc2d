//! The way back: from a block to the rows of a table, and from a row to its sample as BSON.

use bson::spec::ElementType;
use hvdf_formats::{close_document, open_document, push_key};

use super::column::{Column, ColumnIndex, Content, number_bytes};
use super::decode::{Block, DecodedColumn};
use super::element::elements_of;
use super::table::{Row, Table, number_of};
use super::{Damage, MIN_SAMPLE_BYTES};

/// The bytes of a field beside its key and its value, and those of a document beside its fields.
const FIELD_BYTES: usize = 2;
const DOCUMENT_BYTES: usize = 5;

/// One of a block's columns, while its cells are copied into a table.
struct ColumnReader<'a> {
    column: &'a Column,
    decoded: DecodedColumn,
    /// How many of the rows so far had a cell here.
    passed: usize,
    /// The number that each value of the dictionary has in the table, once it has been used.
    table_values: Vec<Option<u32>>,
}

impl Table {
    /// Adds some of a block's rows, which are given in rising order.
    pub(crate) fn add_rows(&mut self, block: &Block, wanted: &[u32]) -> Result<(), Damage> {
        let times = block.times()?;
        let uniques = block.uniques()?;
        let source_indexes = block.source_indexes()?;
        let shape_indexes = block.shape_indexes()?;
        let mut readers = column_readers(block, &shape_indexes)?;
        let table_shapes = self.add_shapes(block);
        let mut table_sources = vec![None; block.sources.len()];

        let mut next_row = 0;
        let mut total_bytes = 0;
        for row in wanted.iter().map(|row| *row as usize) {
            skip_rows(block, &shape_indexes[next_row..row], &mut readers);
            next_row = row + 1;
            let shape = shape_indexes[row] as usize;
            let source = source_indexes[row] as usize;
            let tagged_source = &block.tagged_sources[source];
            let first_cell = self.cells.len() as u32;
            let mut bytes = MIN_SAMPLE_BYTES;
            for column in &block.shapes[shape] {
                bytes += self.add_cell(&mut readers[*column as usize], tagged_source)?;
            }
            total_bytes += bytes;
            if total_bytes > block.bytes {
                return Err("its samples are larger than its size".into());
            }
            self.rows.push(Row {
                ts: times[row],
                unique: uniques[row],
                source: *table_sources[source].get_or_insert_with(|| number_of(&mut self.sources, tagged_source)),
                bytes: bytes as u32,
                shape: table_shapes[shape],
                first_cell,
            });
        }
        Ok(())
    }

    /// Answers the number that each of the block's shapes has in this table.
    fn add_shapes(&mut self, block: &Block) -> Vec<u32> {
        let mut table_columns: Vec<ColumnIndex> = Vec::with_capacity(block.columns.len());
        for stored in &block.columns {
            let parent = stored.column.parent.map(|parent| table_columns[parent as usize]);
            table_columns.push(self.columns.insert_full(Column { parent, ..stored.column.clone() }).0 as ColumnIndex);
        }
        let in_table = |shape: &Vec<ColumnIndex>| shape.iter().map(|column| table_columns[*column as usize]).collect();
        block.shapes.iter().map(|shape| self.shapes.insert_full(in_table(shape)).0 as u32).collect()
    }

    /// Copies a column's next cell, and answers what its field adds to the sample's size.
    #[inline]
    fn add_cell(&mut self, reader: &mut ColumnReader<'_>, tagged_source: &[u8]) -> Result<usize, Damage> {
        let Column { key, kind, content, .. } = reader.column;
        let at = reader.passed;
        reader.passed += 1;
        let (cell, value_bytes) = match content {
            Content::Number => (reader.decoded.cells[at], number_bytes(*kind)),
            Content::Document => (0, DOCUMENT_BYTES),
            Content::Source if tagged_source[0] == *kind as u8 => (0, tagged_source.len() - 1),
            Content::Source => return Err("a source has another type than its column".into()),
            Content::Dictionary | Content::Whole => {
                let index = reader.decoded.cells[at] as usize;
                let value = reader.decoded.value(index);
                let number = *reader.table_values[index].get_or_insert_with(|| number_of(&mut self.values, value));
                (number.into(), value.len())
            }
        };
        self.cells.push(cell);
        Ok(if *content == Content::Whole {
            value_bytes - DOCUMENT_BYTES
        } else {
            FIELD_BYTES + key.len() + value_bytes
        })
    }

    /// Appends a row's sample as BSON.
    pub(crate) fn write_sample(&self, row: &Row, out: &mut Vec<u8>) {
        let start = open_document(out);
        push_key(out, ElementType::ObjectId as u8, b"_id");
        out.extend_from_slice(&row.ts.to_be_bytes()[2..]);
        out.extend_from_slice(&row.unique.to_be_bytes()[2..]);
        push_key(out, ElementType::Int64 as u8, b"ts");
        out.extend_from_slice(&row.ts.to_le_bytes());
        self.write_fields(row, None, &mut self.cells_of(row).peekable(), out);
        close_document(out, start);
    }

    /// Writes the next cells, for as long as they are fields of `parent`.
    fn write_fields(
        &self,
        row: &Row,
        parent: Option<ColumnIndex>,
        cells: &mut std::iter::Peekable<impl Iterator<Item = (ColumnIndex, i64)>>,
        out: &mut Vec<u8>,
    ) {
        while let Some((index, cell)) = cells.next_if(|(index, _)| self.columns[*index as usize].parent == parent) {
            let Column { key, kind, content, .. } = &self.columns[index as usize];
            if *content != Content::Whole {
                push_key(out, *kind as u8, key.as_bytes());
            }
            match content {
                Content::Number => out.extend_from_slice(&cell.to_le_bytes()[..number_bytes(*kind)]),
                Content::Dictionary => out.extend_from_slice(&self.values[cell as usize]),
                Content::Source => out.extend_from_slice(self.source(row.source).1),
                Content::Whole => out.extend_from_slice(elements_of(&self.values[cell as usize]).unwrap_or_default()),
                Content::Document => {
                    let start = open_document(out);
                    self.write_fields(row, Some(index), cells, out);
                    close_document(out, start);
                }
            }
        }
    }
}

fn column_readers<'a>(block: &'a Block, shape_indexes: &[u32]) -> Result<Vec<ColumnReader<'a>>, Damage> {
    let mut readers = Vec::with_capacity(block.columns.len());
    let mut dictionary_bytes_left = block.bytes;
    for (index, count) in block.cell_counts(shape_indexes)?.into_iter().enumerate() {
        let decoded = block.decode_column(index, count, dictionary_bytes_left)?;
        dictionary_bytes_left -= decoded.dictionary_bytes();
        let table_values = vec![None; decoded.value_count()];
        readers.push(ColumnReader { column: &block.columns[index].column, decoded, passed: 0, table_values });
    }
    Ok(readers)
}

/// Moves the readers past rows of these shapes.
#[inline]
fn skip_rows(block: &Block, shape_indexes: &[u32], readers: &mut [ColumnReader<'_>]) {
    for same_shape in shape_indexes.chunk_by(|one, next| one == next) {
        for column in &block.shapes[same_shape[0] as usize] {
            readers[*column as usize].passed += same_shape.len();
        }
    }
}
