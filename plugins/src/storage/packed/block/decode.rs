//! A stored block. Its columns stay compressed until one is asked for. Whatever it holds, reading it takes bounded
//! memory and ends in a result or in [`Damage`].

use std::collections::HashSet;
use std::ops::Range;

use bson::spec::ElementType;
use bson::{RawArray, RawBson, RawDocument};

use super::column::{Column, ColumnIndex, Content};
use super::element::{elements_of, is_well_formed, split_element, split_value, to_raw_bson};
use super::encode::{WHOLE_TYPE, checksum};
use super::split::MAX_DEPTH;
use super::{Damage, MAX_BLOCK_BYTES, MAX_SAMPLE_BYTES, MIN_SAMPLE_BYTES, VERSION, numbers};

/// A field takes two bytes of a sample at least, and a few times that of a header.
const MAX_HEADER_BYTES: usize = 32 * MAX_BLOCK_BYTES;

pub(crate) struct Block {
    pub(crate) count: usize,
    pub(crate) first: i64,
    pub(crate) last: i64,
    /// The size of its samples as BSON.
    pub(crate) bytes: usize,
    pub(crate) sources: Vec<RawBson>,
    /// The same as BSON type and BSON bytes.
    pub(super) tagged_sources: Vec<Box<[u8]>>,
    pub(super) columns: Vec<StoredColumn>,
    pub(super) shapes: Vec<Vec<ColumnIndex>>,
    times: Range<usize>,
    uniques: Range<usize>,
    source_indexes: Range<usize>,
    shape_indexes: Range<usize>,
    data: Vec<u8>,
}

pub(super) struct StoredColumn {
    pub(super) column: Column,
    cells: Range<usize>,
    values: Range<usize>,
}

/// A column's cells: one for each row whose shape has the column.
#[derive(Default)]
pub(super) struct DecodedColumn {
    pub(super) cells: Vec<i64>,
    values: Vec<u8>,
    /// Where each value of the dictionary is. Every cell of a column that has one is an index into this.
    value_ranges: Vec<Range<usize>>,
}

/// Hands out the streams of a block's `data`, which lie end to end.
struct Streams {
    next: usize,
    end: usize,
}

impl Streams {
    fn take(&mut self, length: i32) -> Result<Range<usize>, Damage> {
        let length = usize::try_from(length).ok().filter(|length| *length <= self.end - self.next);
        let start = self.next;
        self.next += length.ok_or("a column lies outside the data")?;
        Ok(start..self.next)
    }
}

impl Block {
    pub(crate) fn parse(document: &RawDocument) -> Result<Self, Damage> {
        let version = document.get_i32("version")?;
        if version != VERSION {
            return Err(Damage(format!("it has format version {version}, and this hvdf reads version {VERSION}")));
        }
        let header = document.get_binary("header")?.bytes;
        let data = document.get_binary("data")?.bytes;
        let sum = checksum(document.get_array("sources")?.as_bytes(), header, data);
        if document.get_binary("checksum")?.bytes != sum.to_be_bytes() {
            return Err("its checksum is wrong".into());
        }
        Self::parse_unchecked(document)
    }

    /// Without the checksum, which would keep a fuzzer from getting any further.
    pub(crate) fn parse_unchecked(document: &RawDocument) -> Result<Self, Damage> {
        let count = usize::try_from(document.get_i32("count")?).unwrap_or(0);
        let bytes = usize::try_from(document.get_i32("bytes")?).unwrap_or(0);
        let max_bytes = if count == 1 { MAX_SAMPLE_BYTES } else { MAX_BLOCK_BYTES };
        if count == 0 || count > bytes / MIN_SAMPLE_BYTES || bytes > max_bytes {
            return Err("its count or its size is out of range".into());
        }
        let header = decompress(document.get_binary("header")?.bytes, MAX_HEADER_BYTES)?;
        let header = RawDocument::from_bytes(&header)?;
        let data = document.get_binary("data")?.bytes.to_vec();
        let mut streams = Streams { next: 0, end: data.len() };
        let mut block = Self {
            count,
            first: document.get_i64("first")?,
            last: document.get_i64("last")?,
            bytes,
            sources: Vec::new(),
            tagged_sources: Vec::new(),
            columns: Vec::new(),
            shapes: Vec::new(),
            times: streams.take(header.get_i32("ts")?)?,
            uniques: streams.take(header.get_i32("id")?)?,
            source_indexes: streams.take(header.get_i32("source")?)?,
            shape_indexes: streams.take(header.get_i32("shape")?)?,
            data,
        };
        block.read_sources(document.get_array("sources")?).ok_or("its sources are malformed")?;
        for entry in header.get_array("columns")? {
            block.read_column(entry?.as_document().ok_or("a column is no document")?, &mut streams)?;
        }
        for shape in header.get_array("shapes")? {
            block.read_shape(shape?.as_array().ok_or("a shape is no array")?).ok_or("a shape is malformed")?;
        }
        Ok(block)
    }

    fn read_sources(&mut self, array: &RawArray) -> Option<()> {
        let mut elements = elements_of(array.as_bytes())?;
        while !elements.is_empty() {
            let (source, rest) = split_element(elements)?;
            if self.sources.len() == self.count || !is_well_formed(source.kind, source.value, 1) {
                return None;
            }
            self.sources.push(to_raw_bson(source.kind, source.value)?);
            self.tagged_sources.push([&[source.kind as u8], source.value].concat().into());
            elements = rest;
        }
        Some(())
    }

    fn read_column(&mut self, entry: &RawDocument, streams: &mut Streams) -> Result<(), Damage> {
        let parent = entry.get("parent")?.map(|parent| parent.as_i32().unwrap_or(-1) as ColumnIndex);
        let is_document =
            |index| self.columns.get(index as usize).is_some_and(|it| it.column.content == Content::Document);
        let key = entry.get_str("key")?;
        if !parent.is_none_or(is_document) || key.contains('\0') || self.columns.len() > self.bytes / 2 {
            return Err("a column is malformed".into());
        }
        let column = match entry.get_i32("type")? {
            WHOLE_TYPE => Column::whole(),
            kind => {
                let kind = u8::try_from(kind).ok().and_then(ElementType::from);
                Column::new(parent, key, kind.ok_or("a column has an unknown type")?)
            }
        };
        let cells = streams.take(if column.has_cells() { entry.get_i32("cells")? } else { 0 })?;
        let values = streams.take(if column.has_dictionary() { entry.get_i32("values")? } else { 0 })?;
        self.columns.push(StoredColumn { column, cells, values });
        Ok(())
    }

    /// Each column must come once, and inside its parent.
    fn read_shape(&mut self, indexes: &RawArray) -> Option<()> {
        let mut shape = Vec::new();
        let mut seen = HashSet::new();
        let mut open_documents = Vec::new();
        for index in indexes {
            let index = ColumnIndex::try_from(index.ok()?.as_i32()?).ok()?;
            let column = &self.columns.get(index as usize)?.column;
            while open_documents.last().copied() != column.parent {
                open_documents.pop()?;
            }
            if column.content == Content::Document {
                open_documents.push(index);
            }
            if !seen.insert(index) || open_documents.len() > MAX_DEPTH {
                return None;
            }
            shape.push(index);
        }
        self.shapes.push(shape);
        (self.shapes.len() <= self.count).then_some(())
    }

    /// About how much memory it takes.
    pub(crate) fn memory_bytes(&self) -> usize {
        let sources = self.tagged_sources.iter().map(|source| 2 * source.len() + 2 * size_of::<RawBson>());
        let columns = self.columns.iter().map(|stored| stored.column.key.len() + size_of::<StoredColumn>());
        let shapes = self.shapes.iter().map(|shape| size_of_val(shape) + size_of_val(&shape[..]));
        size_of::<Self>() + self.data.len() + sources.chain(columns).chain(shapes).sum::<usize>()
    }

    pub(crate) fn times(&self) -> Result<Vec<i64>, Damage> {
        let times = self.cells(&self.times, self.count)?;
        let is_exact = times.iter().min() == Some(&self.first) && times.iter().max() == Some(&self.last);
        if is_exact { Ok(times) } else { Err("its times do not run from its first to its last".into()) }
    }

    /// The last 48 bits of each sample's id.
    pub(crate) fn uniques(&self) -> Result<Vec<i64>, Damage> {
        self.cells(&self.uniques, self.count)
    }

    /// Each sample's index into [`sources`](Self::sources).
    pub(crate) fn source_indexes(&self) -> Result<Vec<u32>, Damage> {
        self.indexes(&self.source_indexes, self.sources.len())
    }

    pub(super) fn shape_indexes(&self) -> Result<Vec<u32>, Damage> {
        self.indexes(&self.shape_indexes, self.shapes.len())
    }

    /// How many cells each column has, given each row's shape.
    pub(super) fn cell_counts(&self, shape_indexes: &[u32]) -> Result<Vec<usize>, Damage> {
        let mut rows_of_shape = vec![0; self.shapes.len()];
        shape_indexes.iter().for_each(|shape| rows_of_shape[*shape as usize] += 1);
        let mut counts = vec![0; self.columns.len()];
        for (shape, rows) in self.shapes.iter().zip(rows_of_shape) {
            shape.iter().for_each(|column| counts[*column as usize] += rows);
        }
        let fits = counts.iter().sum::<usize>() <= self.bytes / 2;
        if fits { Ok(counts) } else { Err("it has more fields than its size allows".into()) }
    }

    /// `max_bytes` bounds the dictionary.
    pub(super) fn decode_column(&self, index: usize, count: usize, max_bytes: usize) -> Result<DecodedColumn, Damage> {
        let StoredColumn { column, cells, values } = &self.columns[index];
        let mut decoded = DecodedColumn::default();
        if column.has_cells() {
            decoded.cells = self.cells(cells, count)?;
        }
        if column.has_dictionary() {
            decoded.values = decompress(&self.data[values.clone()], max_bytes)?;
            decoded.find_values(column.kind).ok_or("a dictionary is malformed")?;
        }
        Ok(decoded)
    }

    fn cells(&self, stream: &Range<usize>, count: usize) -> Result<Vec<i64>, Damage> {
        numbers::decode(&self.data[stream.clone()], count)
    }

    fn indexes(&self, stream: &Range<usize>, bound: usize) -> Result<Vec<u32>, Damage> {
        let cells = self.cells(stream, self.count)?;
        if cells.iter().fold(0, |most, cell| most.max(*cell as u64)) >= bound as u64 {
            return Err("an index is out of range".into());
        }
        Ok(cells.iter().map(|cell| *cell as u32).collect())
    }
}

impl DecodedColumn {
    pub(super) fn value(&self, index: usize) -> &[u8] {
        &self.values[self.value_ranges[index].clone()]
    }

    pub(super) fn value_count(&self) -> usize {
        self.value_ranges.len()
    }

    pub(super) fn dictionary_bytes(&self) -> usize {
        self.values.len()
    }

    /// The dictionary has as many values as the largest cell needs.
    fn find_values(&mut self, kind: ElementType) -> Option<()> {
        let count = self.cells.iter().map(|cell| (*cell as u64).saturating_add(1)).max().unwrap_or(0);
        if count > self.cells.len() as u64 {
            return None;
        }
        let mut start = 0;
        for _ in 0..count {
            let (value, _) = split_value(kind, &self.values[start..])?;
            if !is_well_formed(kind, value, 0) {
                return None;
            }
            self.value_ranges.push(start..start + value.len());
            start += value.len();
        }
        (start == self.values.len()).then_some(())
    }
}

fn decompress(frame: &[u8], max_bytes: usize) -> Result<Vec<u8>, Damage> {
    let size = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
    let size = size.filter(|size| *size <= max_bytes as u64).ok_or("a zstd frame has no size, or too large a one")?;
    zstd::bulk::decompress(frame, size as usize).map_err(|error| Damage(format!("zstd: {error}")))
}
