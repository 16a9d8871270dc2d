//! Where a shape's values lie in a sample's BSON. With it, a sample is split or rebuilt without a look at its keys.
//!
//! A sample is a series of stretches. Each has a fixed length, and is the same in all samples but for its numbers and
//! the lengths of its documents. After each but the last comes one value whose length varies.

use bson::spec::ElementType;

use super::{Columns, Row, Table};
use crate::MAX_DEPTH;
use crate::column::{ColumnIndex, Content, number_bytes};
use crate::element::{LENGTH_BYTES, elements_of, split_value};
use crate::values::Dictionary;

/// A sample's first bytes: its length, `_id` and `ts`.
pub(super) const ID_KEY: &[u8] = b"\x07_id\0";
pub(super) const TS_KEY: &[u8] = b"\x12ts\0";
pub(super) const ID_OFFSET: usize = LENGTH_BYTES + ID_KEY.len();
pub(super) const ID_BYTES: usize = 12;
pub(super) const TS_OFFSET: usize = ID_OFFSET + ID_BYTES + TS_KEY.len();
/// Stretches are compared this many bytes at a time. A sample's first bytes are more, so a word can reach back.
const WORD_BYTES: usize = size_of::<u128>();

#[derive(Debug)]
pub(super) struct Layout {
    stretches: Vec<Stretch>,
}

#[derive(Debug, Default)]
struct Stretch {
    /// With zeros where samples differ.
    pattern: Vec<u8>,
    words: Vec<Word>,
    /// Each with its offset.
    numbers: Vec<(usize, ElementType)>,
    brackets: Vec<Bracket>,
    then: Option<(Content, ElementType)>,
}

/// The bytes of a pattern that end at an offset, and which of their bits are the same in all samples.
#[derive(Debug)]
struct Word {
    end: usize,
    pattern: u128,
    mask: u128,
}

/// The offset at which a document starts, or just after which it has ended. The root is at level 0.
#[derive(Debug, Clone, Copy)]
enum Bracket {
    Open { offset: usize, level: usize },
    Close { offset: usize, level: usize },
}

/// Where each open document starts in a sample, by its level.
type Starts = [u32; MAX_DEPTH + 1];

impl Layout {
    pub(super) fn of(shape: &[ColumnIndex], columns: &Columns) -> Self {
        let mut builder = Builder::default();
        builder.open(None);
        builder.fixed(ID_KEY);
        builder.varying(ID_BYTES);
        builder.fixed(TS_KEY);
        builder.varying(size_of::<i64>());
        for index in shape {
            let column = &columns[*index as usize];
            while builder.open_documents.last() != Some(&column.parent) {
                builder.close();
            }
            if column.content != Content::Whole {
                builder.fixed(&[column.kind as u8]);
                builder.fixed(column.key.as_bytes());
                builder.fixed(&[0]);
            }
            match column.content {
                Content::Number => builder.number(column.kind),
                Content::Document => builder.open(Some(*index)),
                content => builder.cut(Some((content, column.kind))),
            }
        }
        while !builder.open_documents.is_empty() {
            builder.close();
        }
        builder.cut(None);
        Self { stretches: builder.stretches }
    }

    /// Appends the cells of a sample, and answers its source. `None` where it has another shape, or is malformed.
    #[inline]
    pub(super) fn split<'a>(
        &self,
        sample: &'a [u8],
        cells: &mut Vec<i64>,
        values: &mut Dictionary,
    ) -> Option<(ElementType, &'a [u8])> {
        let mut source = (ElementType::Null, &sample[..0]);
        let mut starts = [0; MAX_DEPTH + 1];
        let mut at = 0;
        for stretch in &self.stretches {
            let end = at + stretch.pattern.len();
            if end > sample.len() || !stretch.matches(sample, at, &mut starts) {
                return None;
            }
            cells.extend(stretch.numbers.iter().map(|(offset, kind)| read_number(&sample[at + offset..], *kind)));
            at = end;
            let Some((content, kind)) = stretch.then else { break };
            let (value, _) = split_value(kind, &sample[at..])?;
            match content {
                Content::Source => source = (kind, value),
                Content::Dictionary => cells.push(values.checked_index_of(kind, value, MAX_DEPTH)?.into()),
                _ => return None,
            }
            at += value.len();
        }
        (at == sample.len()).then_some(source)
    }

    /// Appends the sample of a row that has this layout.
    #[inline]
    pub(super) fn write(&self, table: &Table, row: &Row, out: &mut Vec<u8>) {
        out.reserve(row.bytes as usize);
        let first_byte = out.len();
        let mut cells = table.cells[row.first_cell as usize..].iter();
        let mut starts: Starts = [0; MAX_DEPTH + 1];
        for stretch in &self.stretches {
            let at = out.len() - first_byte;
            out.extend_from_slice(&stretch.pattern);
            let sample = &mut out[first_byte..];
            for ((offset, kind), cell) in stretch.numbers.iter().zip(&mut cells) {
                write_number(*cell, *kind, &mut sample[at + offset..]);
            }
            for bracket in &stretch.brackets {
                match *bracket {
                    Bracket::Open { offset, level } => starts[level] = (at + offset) as u32,
                    Bracket::Close { offset, level } => {
                        let length = (at + offset) as u32 - starts[level];
                        sample[starts[level] as usize..][..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
                    }
                }
            }
            let Some((content, _)) = stretch.then else { break };
            let mut listed = || table.values.values.bytes_of(*cells.next().expect("a row has its cells") as usize).1;
            out.extend_from_slice(match content {
                Content::Source => table.sources().bytes_of(row.source as usize).1,
                Content::Whole => elements_of(listed()).unwrap_or_default(),
                _ => listed(),
            });
        }
        let sample = &mut out[first_byte..];
        sample[ID_OFFSET..][..ID_BYTES / 2].copy_from_slice(&row.ts.to_be_bytes()[2..]);
        sample[ID_OFFSET + ID_BYTES / 2..][..ID_BYTES / 2].copy_from_slice(&row.unique.to_be_bytes()[2..]);
        sample[TS_OFFSET..][..size_of::<i64>()].copy_from_slice(&row.ts.to_le_bytes());
    }
}

impl Stretch {
    /// Whether it lies at `at`, and each document that ends in it has its length. The sample is long enough.
    #[inline]
    fn matches(&self, sample: &[u8], at: usize, starts: &mut Starts) -> bool {
        let mut differences = 0;
        for word in &self.words {
            let bytes = sample[..at + word.end].last_chunk().expect("a word starts within the sample");
            differences |= (u128::from_le_bytes(*bytes) ^ word.pattern) & word.mask;
        }
        for bracket in &self.brackets {
            match *bracket {
                Bracket::Open { offset, level } => starts[level] = (at + offset) as u32,
                Bracket::Close { offset, level } => {
                    let length = read_number(&sample[starts[level] as usize..], ElementType::Int32);
                    differences |= u128::from(length != (at + offset) as i64 - i64::from(starts[level]));
                }
            }
        }
        differences == 0
    }
}

#[inline]
fn read_number(bytes: &[u8], kind: ElementType) -> i64 {
    match kind {
        ElementType::Int32 => i32::from_le_bytes(*bytes.first_chunk().expect("the stretch holds it")).into(),
        ElementType::Boolean => bytes[0].into(),
        _ => i64::from_le_bytes(*bytes.first_chunk().expect("the stretch holds it")),
    }
}

#[inline]
fn write_number(cell: i64, kind: ElementType, out: &mut [u8]) {
    match kind {
        ElementType::Int32 => out[..4].copy_from_slice(&(cell as i32).to_le_bytes()),
        ElementType::Boolean => out[0] = cell as u8,
        _ => out[..8].copy_from_slice(&cell.to_le_bytes()),
    }
}

#[derive(Default)]
struct Builder {
    stretches: Vec<Stretch>,
    stretch: Stretch,
    /// For each byte of the stretch's pattern, the bits that are the same in all samples.
    mask: Vec<u8>,
    /// Each as its column. The root has none.
    open_documents: Vec<Option<ColumnIndex>>,
}

impl Builder {
    fn fixed(&mut self, bytes: &[u8]) {
        self.stretch.pattern.extend_from_slice(bytes);
        self.mask.resize(self.stretch.pattern.len(), 0xFF);
    }

    fn varying(&mut self, length: usize) {
        self.mask.resize(self.mask.len() + length, 0);
        self.stretch.pattern.resize(self.mask.len(), 0);
    }

    fn number(&mut self, kind: ElementType) {
        let offset = self.mask.len();
        self.stretch.numbers.push((offset, kind));
        self.varying(number_bytes(kind));
        if kind == ElementType::Boolean {
            self.mask[offset] = !1;
        }
    }

    fn open(&mut self, column: Option<ColumnIndex>) {
        self.stretch.brackets.push(Bracket::Open { offset: self.mask.len(), level: self.open_documents.len() });
        self.open_documents.push(column);
        self.varying(LENGTH_BYTES);
    }

    fn close(&mut self) {
        self.fixed(&[0]);
        self.open_documents.pop().expect("a shape has each field inside its parent");
        self.stretch.brackets.push(Bracket::Close { offset: self.mask.len(), level: self.open_documents.len() });
    }

    fn cut(&mut self, then: Option<(Content, ElementType)>) {
        let mut stretch = std::mem::take(&mut self.stretch);
        let mask = std::mem::take(&mut self.mask);
        let word_before = |bytes: &[u8], end: usize| {
            let (mut word, start) = ([0; WORD_BYTES], end.saturating_sub(WORD_BYTES));
            word[WORD_BYTES - (end - start)..].copy_from_slice(&bytes[start..end]);
            u128::from_le_bytes(word)
        };
        let ends = (0..mask.len()).step_by(WORD_BYTES).map(|start| mask.len().min(start + WORD_BYTES));
        let word = |end| Word { end, pattern: word_before(&stretch.pattern, end), mask: word_before(&mask, end) };
        stretch.words = ends.map(word).collect();
        stretch.then = then;
        self.stretches.push(stretch);
    }
}
