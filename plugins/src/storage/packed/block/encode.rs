//! From some rows of a table to a block.

use bson::raw::cstr;
use bson::spec::{BinarySubtype, ElementType};
use bson::{RawArrayBuf, RawBinaryRef, RawDocumentBuf, rawdoc};
use hvdf_formats::{close_document, open_document, push_key};
use xxhash_rust::xxh3::Xxh3Default;

use super::VERSION;
use super::column::{ColumnIndex, Content};
use super::numbers::{self, Cells, Codec};
use super::table::{Numbered, Row, Table};

/// The `type` of the column of samples that are kept whole. BSON has no type of this number.
pub(super) const WHOLE_TYPE: i32 = 0;

pub(crate) struct EncodedBlock {
    pub(crate) count: usize,
    pub(crate) first: i64,
    pub(crate) last: i64,
    /// The size of its samples as BSON.
    pub(crate) bytes: usize,
    /// The indexes of its sources in the table.
    pub(crate) sources: Vec<u32>,
    pub(crate) checksum: u128,
    source_array: RawArrayBuf,
    header: Vec<u8>,
    data: Vec<u8>,
}

/// Gives the table's numbers that a block uses new ones, from 0 and in the order of their first use.
#[derive(Default)]
struct Renumbering {
    numbers: Numbered<u32>,
    /// The latest old and new number, which mostly come again.
    latest: Option<(u32, i64)>,
}

impl Renumbering {
    #[inline]
    fn of(&mut self, old: u32) -> i64 {
        match self.latest {
            Some((latest, new)) if latest == old => new,
            _ => self.latest.insert((old, self.numbers.insert_full(old).0 as i64)).1,
        }
    }
}

impl Table {
    /// `rows` are rows of this table, at least one.
    pub(crate) fn encode(&self, rows: &[Row], codec: Codec) -> EncodedBlock {
        let mut sources = Renumbering::default();
        let mut shapes = Renumbering::default();
        let times: Vec<i64> = rows.iter().map(|row| row.ts).collect();
        let uniques: Vec<i64> = rows.iter().map(|row| row.unique).collect();
        let source_indexes: Vec<i64> = rows.iter().map(|row| sources.of(row.source)).collect();
        let shape_indexes: Vec<i64> = rows.iter().map(|row| shapes.of(row.shape)).collect();

        let mut data = Vec::new();
        let mut header = RawDocumentBuf::new();
        let fixed = [
            (cstr!("ts"), &times),
            (cstr!("id"), &uniques),
            (cstr!("source"), &source_indexes),
            (cstr!("shape"), &shape_indexes),
        ];
        for (name, cells) in fixed {
            header.append(name, appended(&mut data, |data| numbers::encode(cells, Cells::Integers, codec, data)));
        }

        // A parent stands before its fields in each shape, and so gets the lower number.
        let mut columns = Renumbering::default();
        let block_shapes: Vec<Vec<i64>> = shapes
            .numbers
            .iter()
            .map(|shape| self.shapes[*shape as usize].iter().map(|column| columns.of(*column)).collect())
            .collect();
        let mut cells = vec![Vec::new(); columns.numbers.len()];
        for (row, shape) in rows.iter().zip(&shape_indexes) {
            for (column, cell) in block_shapes[*shape as usize].iter().zip(&self.cells[row.first_cell as usize..]) {
                cells[*column as usize].push(*cell);
            }
        }
        let mut described = RawArrayBuf::new();
        for (index, cells) in columns.numbers.iter().zip(cells) {
            described.push(self.encode_column(*index, &columns.numbers, cells, codec, &mut data));
        }
        header.append(cstr!("columns"), described);
        let as_array = |shape: &Vec<i64>| shape.iter().map(|column| *column as i32).collect::<RawArrayBuf>();
        header.append(cstr!("shapes"), block_shapes.iter().map(as_array).collect::<RawArrayBuf>());

        let sources: Vec<u32> = sources.numbers.into_iter().collect();
        let source_array = self.source_array(&sources);
        let header = compress(header.as_bytes(), codec);
        EncodedBlock {
            count: rows.len(),
            first: times.iter().copied().min().unwrap_or_default(),
            last: times.iter().copied().max().unwrap_or_default(),
            bytes: rows.iter().map(|row| row.bytes as usize).sum(),
            checksum: checksum(source_array.as_bytes(), &header, &data),
            sources,
            source_array,
            header,
            data,
        }
    }

    /// Appends a column's streams to `data`, and answers its entry in the header.
    fn encode_column(
        &self,
        index: ColumnIndex,
        block_columns: &Numbered<ColumnIndex>,
        mut cells: Vec<i64>,
        codec: Codec,
        data: &mut Vec<u8>,
    ) -> RawDocumentBuf {
        let column = &self.columns[index as usize];
        let kind = if column.content == Content::Whole { WHOLE_TYPE } else { column.kind as i32 };
        let mut entry = rawdoc! { "key": &*column.key, "type": kind };
        if let Some(parent) = column.parent.and_then(|parent| block_columns.get_index_of(&parent)) {
            entry.append(cstr!("parent"), parent as i32);
        }
        let mut dictionary = Renumbering::default();
        if column.has_dictionary() {
            cells.iter_mut().for_each(|cell| *cell = dictionary.of(*cell as u32));
        }
        if column.has_cells() {
            let meaning = if column.kind == ElementType::Double { Cells::Doubles } else { Cells::Integers };
            entry.append(cstr!("cells"), appended(data, |data| numbers::encode(&cells, meaning, codec, data)));
        }
        if column.has_dictionary() {
            let values: Vec<&[u8]> = dictionary.numbers.iter().map(|value| &*self.values[*value as usize]).collect();
            entry.append(cstr!("values"), appended(data, |data| data.extend(compress(&values.concat(), codec))));
        }
        entry
    }

    fn source_array(&self, sources: &[u32]) -> RawArrayBuf {
        let mut bytes = Vec::new();
        let start = open_document(&mut bytes);
        for (index, source) in sources.iter().enumerate() {
            let (kind, value) = self.source(*source);
            push_key(&mut bytes, kind as u8, itoa::Buffer::new().format(index).as_bytes());
            bytes.extend_from_slice(value);
        }
        close_document(&mut bytes, start);
        let document = RawDocumentBuf::from_bytes(bytes).expect("the length and the last byte are in place");
        document.iter().map_while(Result::ok).map(|(_, source)| source).collect()
    }
}

impl EncodedBlock {
    pub(crate) fn to_document(&self, id: &str) -> RawDocumentBuf {
        let binary = |bytes| RawBinaryRef { subtype: BinarySubtype::Generic, bytes };
        let checksum = self.checksum.to_be_bytes();
        let mut document = rawdoc! {
            "_id": id,
            "version": VERSION,
            "count": self.count as i32,
            "first": self.first,
            "last": self.last,
            "bytes": self.bytes as i32,
        };
        document.append(cstr!("sources"), &*self.source_array);
        document.append(cstr!("checksum"), binary(&checksum));
        document.append(cstr!("header"), binary(&self.header));
        document.append(cstr!("data"), binary(&self.data));
        document
    }
}

pub(super) fn checksum(source_array: &[u8], header: &[u8], data: &[u8]) -> u128 {
    let mut hasher = Xxh3Default::new();
    [source_array, header, data].iter().for_each(|bytes| hasher.update(bytes));
    hasher.digest128()
}

/// How many bytes `write` appends.
fn appended(data: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) -> i32 {
    let before = data.len();
    write(data);
    (data.len() - before) as i32
}

fn compress(bytes: &[u8], codec: Codec) -> Vec<u8> {
    let level = if codec == Codec::Fast { 1 } else { 6 };
    zstd::bulk::compress(bytes, level).expect("zstd compresses any bytes in memory")
}
