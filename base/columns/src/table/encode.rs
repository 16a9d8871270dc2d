//! From some rows of a table to a block.

use bson::raw::{CStr, cstr};
use bson::spec::{BinarySubtype, ElementType};
use bson::{RawArrayBuf, RawBinaryRef, RawDocument, RawDocumentBuf, rawdoc};
use hvdf_formats::{close_document, open_document, push_key};

use super::{Row, TILE_ROWS, Table};
use crate::VERSION;
use crate::block::checksum;
use crate::column::{ColumnIndex, Content, WHOLE_TYPE};
use crate::stream::frame::FrameWriter;
use crate::stream::{self, Cells, Codec};
use crate::values::ENTRY_BYTES;

pub struct EncodedBlock {
    pub count: usize,
    pub first: i64,
    pub last: i64,
    /// The size of its samples as BSON.
    pub bytes: usize,
    /// About how much memory its rows take in a table.
    pub weight: usize,
    /// The indexes of its sources in the table.
    pub sources: Vec<u32>,
    pub checksum: u128,
    source_array: Vec<u8>,
    header: Vec<u8>,
    data: Vec<u8>,
}

/// Makes blocks of the rows of one table.
pub struct Encoder<'a> {
    table: &'a Table,
    codec: Codec,
    frames: FrameWriter,
    sources: Renumbering,
    shapes: Renumbering,
    columns: Renumbering,
    values: Renumbering,
    /// The cells of each column of the block at hand.
    cells: Vec<Vec<i64>>,
    /// The data of the block at hand, and the weight of its dictionaries.
    data: Vec<u8>,
    dictionary_weight: usize,
}

/// Gives the table's indexes that a block uses new ones, from 0 and in the order of their first use.
struct Renumbering {
    new_of_old: Vec<Option<u32>>,
    old_of_new: Vec<u32>,
}

impl Renumbering {
    fn new(count: usize) -> Self {
        Self { new_of_old: vec![None; count], old_of_new: Vec::new() }
    }

    #[inline]
    fn of(&mut self, old: u32) -> i64 {
        let new = self.new_of_old[old as usize].get_or_insert_with(|| {
            self.old_of_new.push(old);
            self.old_of_new.len() as u32 - 1
        });
        (*new).into()
    }

    /// Answers the old indexes in the order of the new, and starts afresh.
    fn take(&mut self) -> Vec<u32> {
        self.old_of_new.iter().for_each(|old| self.new_of_old[*old as usize] = None);
        std::mem::take(&mut self.old_of_new)
    }
}

impl<'a> Encoder<'a> {
    pub fn new(table: &'a Table, codec: Codec) -> Self {
        Self {
            table,
            codec,
            frames: FrameWriter::new(codec),
            sources: Renumbering::new(table.sources().len()),
            shapes: Renumbering::new(table.shapes.len()),
            columns: Renumbering::new(table.columns.len()),
            values: Renumbering::new(table.values.values.len()),
            cells: Vec::new(),
            data: Vec::new(),
            dictionary_weight: 0,
        }
    }

    /// `rows` are rows of the table, at least one.
    pub fn encode(&mut self, rows: &[Row]) -> EncodedBlock {
        let times: Vec<i64> = rows.iter().map(|row| row.ts).collect();
        let uniques: Vec<i64> = rows.iter().map(|row| row.unique).collect();
        let source_indexes: Vec<i64> = rows.iter().map(|row| self.sources.of(row.source)).collect();
        let shape_indexes: Vec<i64> = rows.iter().map(|row| self.shapes.of(row.shape)).collect();
        let mut header = RawDocumentBuf::new();
        self.append_cells(&mut header, cstr!("ts"), &times, Cells::Integers);
        self.append_cells(&mut header, cstr!("id"), &uniques, Cells::Integers);
        self.append_cells(&mut header, cstr!("source"), &source_indexes, Cells::Integers);
        self.append_cells(&mut header, cstr!("shape"), &shape_indexes, Cells::Integers);
        let cell_count = self.append_columns(&mut header, rows);

        let sources = self.sources.take();
        let source_array = self.source_array(&sources);
        let mut framed_header = Vec::new();
        self.frames.write(header.as_bytes(), &mut framed_header);
        let data = std::mem::take(&mut self.data);
        let (first, last) =
            times.iter().fold((i64::MAX, i64::MIN), |(first, last), ts| (first.min(*ts), last.max(*ts)));
        let bytes: usize = rows.iter().map(|row| row.bytes as usize).sum();
        let listed_weight =
            std::mem::take(&mut self.dictionary_weight) + source_array.len() + sources.len() * ENTRY_BYTES;
        EncodedBlock {
            count: rows.len(),
            first,
            last,
            bytes,
            weight: size_of_val(rows) + cell_count * size_of::<i64>() + listed_weight + header.as_bytes().len(),
            checksum: checksum(&[rows.len() as i64, first, last, bytes as i64], &source_array, &framed_header, &data),
            sources,
            source_array,
            header: framed_header,
            data,
        }
    }

    /// Appends a stream to the data, and its length to an entry of the header.
    fn append_cells(&mut self, entry: &mut RawDocumentBuf, key: &CStr, cells: &[i64], meaning: Cells) {
        let start = self.data.len();
        stream::encode(cells, meaning, self.codec, &mut self.data);
        entry.append(key, (self.data.len() - start) as i32);
    }

    /// Appends the columns to the data, and them and the shapes to the header. Answers how many cells they have.
    fn append_columns(&mut self, header: &mut RawDocumentBuf, rows: &[Row]) -> usize {
        let table = self.table;
        // A parent stands before its fields in each shape, and so gets the lower index.
        let mut shapes = RawArrayBuf::new();
        for shape in self.shapes.take() {
            shapes
                .push(RawArrayBuf::from_iter(table.columns_of(shape).map(|(index, _)| self.columns.of(index) as i32)));
        }
        let mut cells = std::mem::take(&mut self.cells);
        cells.resize_with(self.columns.old_of_new.len(), Vec::new);
        cells.iter_mut().for_each(Vec::clear);
        for alike in rows.chunks(TILE_ROWS).flat_map(|tile| tile.chunk_by(|one, next| one.shape == next.shape)) {
            let with_cells = table.columns_of(alike[0].shape).filter(|(_, column)| column.has_cells());
            for (place, (index, _)) in with_cells.enumerate() {
                let of_rows = alike.iter().map(|row| table.cells[row.first_cell as usize + place]);
                cells[self.columns.of(index) as usize].extend(of_rows);
            }
        }
        let mut entries = RawArrayBuf::new();
        for (new, cells) in cells.iter_mut().enumerate() {
            entries.push(self.append_column(self.columns.old_of_new[new], cells));
        }
        self.columns.take();
        header.append(cstr!("columns"), entries);
        header.append(cstr!("shapes"), shapes);
        self.cells = cells;
        self.cells.iter().map(Vec::len).sum()
    }

    /// Appends a column's streams to the data, and answers its entry in the header.
    fn append_column(&mut self, index: ColumnIndex, cells: &mut [i64]) -> RawDocumentBuf {
        let table = self.table;
        let column = &table.columns[index as usize];
        let kind = if column.content == Content::Whole { WHOLE_TYPE } else { column.kind as i32 };
        let mut entry = rawdoc! { "key": &*column.key, "type": kind };
        if let Some(parent) = column.parent {
            entry.append(cstr!("parent"), self.columns.of(parent) as i32);
        }
        if column.has_dictionary() {
            cells.iter_mut().for_each(|cell| *cell = self.values.of(*cell as u32));
        }
        if column.has_cells() {
            let meaning = if column.kind == ElementType::Double { Cells::Doubles } else { Cells::Integers };
            self.append_cells(&mut entry, cstr!("cells"), cells, meaning);
        }
        if column.has_dictionary() {
            let (used, mut dictionary) = (self.values.take(), Vec::new());
            used.iter().for_each(|value| dictionary.extend_from_slice(table.values.values.bytes_of(*value as usize).1));
            self.dictionary_weight += dictionary.len() + used.len() * ENTRY_BYTES;
            let start = self.data.len();
            self.frames.write(&dictionary, &mut self.data);
            entry.append(cstr!("values"), (self.data.len() - start) as i32);
        }
        entry
    }

    fn source_array(&self, sources: &[u32]) -> Vec<u8> {
        let mut array = Vec::new();
        let start = open_document(&mut array);
        for (index, source) in sources.iter().enumerate() {
            let (kind, value) = self.table.sources().bytes_of(*source as usize);
            push_key(&mut array, kind as u8, itoa::Buffer::new().format(index).as_bytes());
            array.extend_from_slice(value);
        }
        close_document(&mut array, start);
        array
    }
}

impl EncodedBlock {
    /// The block as a document, with the fields of `head` before its own.
    pub fn to_document(&self, head: &RawDocument) -> RawDocumentBuf {
        let mut document = head.to_owned();
        document.append(cstr!("version"), VERSION);
        document.append(cstr!("count"), self.count as i32);
        document.append(cstr!("first"), self.first);
        document.append(cstr!("last"), self.last);
        document.append(cstr!("bytes"), self.bytes as i32);

        // The `bson` crate makes an array only item by item.
        let mut bytes = document.into_bytes();
        bytes.pop();
        bytes.reserve(self.source_array.len() + self.header.len() + self.data.len() + 100);
        push_key(&mut bytes, ElementType::Array as u8, b"sources");
        bytes.extend_from_slice(&self.source_array);
        close_document(&mut bytes, 0);
        let mut document = RawDocumentBuf::from_bytes(bytes).expect("the length and the last byte are in place");

        let checksum = self.checksum.to_be_bytes();
        let binary = |bytes| RawBinaryRef { subtype: BinarySubtype::Generic, bytes };
        document.append(cstr!("checksum"), binary(&checksum));
        document.append(cstr!("header"), binary(&self.header));
        document.append(cstr!("data"), binary(&self.data));
        document
    }
}
