//! From a block's document to a [`Block`]: its figures, its sources and its header.

use std::borrow::Cow;
use std::ops::Range;

use bson::spec::ElementType;
use bson::{RawArray, RawDocument};
use hvdf_formats::Timestamp;

use super::{Block, StoredColumn, checksum};
use crate::column::{Column, ColumnIndex, Content, WHOLE_TYPE};
use crate::element::{elements_of, is_well_formed, split_element};
use crate::stream::frame;
use crate::{Damage, MAX_BLOCK_BYTES, MAX_DEPTH, MAX_SAMPLE_BYTES, MIN_SAMPLE_BYTES, VERSION, Values};

/// A field takes two bytes of a sample at least, and at most this many times that of a header.
const HEADER_GROWTH: usize = 48;
const MAX_HEADER_BYTES: usize = 64 << 20;
pub(super) const MALFORMED: &str = "a column is malformed";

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

/// A column as the header lists it, with the lengths of its streams.
pub(super) struct ColumnEntry {
    pub(super) column: Column,
    cells: Option<i32>,
    values: Option<i32>,
}

impl ColumnEntry {
    pub(super) fn read(entry: &RawDocument) -> Result<Self, Damage> {
        let (mut key, mut kind, mut parent, mut cells, mut values) = (None, None, None, None, None);
        for field in entry {
            let (name, value) = field?;
            match name.as_str() {
                "key" => key = value.as_str(),
                "type" => kind = value.as_i32(),
                "parent" => parent = Some(value.as_i32().unwrap_or(-1) as ColumnIndex),
                "cells" => cells = value.as_i32(),
                "values" => values = value.as_i32(),
                _ => {}
            }
        }
        let key = key.filter(|key| !key.contains('\0')).ok_or(MALFORMED)?;
        let column = match kind.ok_or(MALFORMED)? {
            WHOLE_TYPE if parent.is_none() => Column::whole(),
            kind => {
                let kind = u8::try_from(kind).ok().and_then(ElementType::from);
                Column::new(parent, key, kind.ok_or("a column has an unknown type")?)
            }
        };
        Ok(Self { column, cells, values })
    }
}

pub(super) fn read_version(document: &RawDocument) -> Result<i32, Damage> {
    match document.get_i32("version")? {
        version @ 1..=VERSION => Ok(version),
        other => Err(Damage(format!("it has format version {other}, and this hvdf reads up to {VERSION}"))),
    }
}

/// `bytes` is the size of the block's samples.
pub(super) fn read_header(document: &RawDocument, bytes: usize) -> Result<Cow<'_, [u8]>, Damage> {
    frame::read(document.get_binary("header")?.bytes, MAX_HEADER_BYTES.min(HEADER_GROWTH * bytes))
}

impl Block {
    pub fn parse(document: &RawDocument) -> Result<Self, Damage> {
        let version = read_version(document)?;
        let (count, bytes) = (document.get_i32("count")?, document.get_i32("bytes")?);
        let figures = [count.into(), document.get_i64("first")?, document.get_i64("last")?, bytes.into()];
        let sum = checksum(
            if version == 1 { &[] } else { &figures },
            document.get_array("sources")?.as_bytes(),
            document.get_binary("header")?.bytes,
            document.get_binary("data")?.bytes,
        );
        if document.get_binary("checksum")?.bytes != sum.to_be_bytes() {
            return Err("its checksum is wrong".into());
        }
        Self::parse_unchecked(document)
    }

    /// Without the checksum, which would keep a fuzzer from getting any further.
    pub fn parse_unchecked(document: &RawDocument) -> Result<Self, Damage> {
        let (count, bytes) = Self::count_and_bytes(document)?;
        let (first, last) = (document.get_i64("first")?, document.get_i64("last")?);
        if first > last || Timestamp::new(first).is_err() || Timestamp::new(last).is_err() {
            return Err("its times are out of range".into());
        }
        let header = read_header(document, bytes)?;
        let header = RawDocument::from_bytes(&header)?;
        let data = document.get_binary("data")?.bytes.to_vec();
        let mut streams = Streams { next: 0, end: data.len() };
        let mut block = Self {
            count,
            first,
            last,
            bytes,
            sources: read_sources(document.get_array("sources")?, count).ok_or("its sources are malformed")?,
            columns: Vec::new(),
            shapes: Vec::new(),
            times: streams.take(header.get_i32("ts")?)?,
            uniques: streams.take(header.get_i32("id")?)?,
            source_indexes: streams.take(header.get_i32("source")?)?,
            shape_indexes: streams.take(header.get_i32("shape")?)?,
            data,
        };
        for entry in header.get_array("columns")? {
            block.read_column(entry?.as_document().ok_or("a column is no document")?, &mut streams)?;
        }
        let mut last_shape_of_column = vec![usize::MAX; block.columns.len()];
        for shape in header.get_array("shapes")? {
            let indexes = shape?.as_array().ok_or("a shape is no array")?;
            block.read_shape(indexes, &mut last_shape_of_column).ok_or("a shape is malformed")?;
        }
        if block.shapes.is_empty() { Err("it has no shape".into()) } else { Ok(block) }
    }

    /// How many samples a block's document has, and their size as BSON.
    pub(crate) fn count_and_bytes(document: &RawDocument) -> Result<(usize, usize), Damage> {
        let count = usize::try_from(document.get_i32("count")?).unwrap_or(0);
        let bytes = usize::try_from(document.get_i32("bytes")?).unwrap_or(0);
        let max_bytes = if count == 1 { MAX_SAMPLE_BYTES } else { MAX_BLOCK_BYTES };
        if count == 0 || count > bytes / MIN_SAMPLE_BYTES || bytes > max_bytes {
            return Err("its count or its size is out of range".into());
        }
        Ok((count, bytes))
    }

    fn read_column(&mut self, entry: &RawDocument, streams: &mut Streams) -> Result<(), Damage> {
        let ColumnEntry { column, cells, values } = ColumnEntry::read(entry)?;
        let is_document =
            |index| self.columns.get(index as usize).is_some_and(|it| it.column.content == Content::Document);
        if !column.parent.is_none_or(is_document) || self.columns.len() > self.bytes / 2 {
            return Err(MALFORMED.into());
        }
        let cells = streams.take(if column.has_cells() { cells.ok_or(MALFORMED)? } else { 0 })?;
        let values = streams.take(if column.has_dictionary() { values.ok_or(MALFORMED)? } else { 0 })?;
        self.columns.push(StoredColumn { column, cells, values });
        Ok(())
    }

    /// Each column must come once, and inside its parent.
    fn read_shape(&mut self, indexes: &RawArray, last_shape_of_column: &mut [usize]) -> Option<()> {
        let mut shape = Vec::new();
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
            let last_shape = std::mem::replace(&mut last_shape_of_column[index as usize], self.shapes.len());
            if last_shape == self.shapes.len() || open_documents.len() > MAX_DEPTH {
                return None;
            }
            shape.push(index);
        }
        self.shapes.push(shape);
        (self.shapes.len() <= self.count).then_some(())
    }
}

fn read_sources(array: &RawArray, max_sources: usize) -> Option<Values> {
    // An item of the array is about as long as its holder.
    let mut sources = Values::with_capacity(array.as_bytes().len() / 4 * 5);
    let mut elements = elements_of(array.as_bytes())?;
    while !elements.is_empty() {
        let (source, rest) = split_element(elements)?;
        if sources.len() == max_sources || !is_well_formed(source.kind, source.value, 1) {
            return None;
        }
        sources.push_bytes(source.kind, source.value);
        elements = rest;
    }
    Some(sources)
}
