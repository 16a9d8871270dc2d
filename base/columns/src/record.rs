//! The value of a `columns/1` record: BSON documents end to end. One that starts with `_id` is a sample, and any other
//! is a block. So two values that are joined are a value too, which lets small requests share a record.

use bson::{RawDocument, rawdoc};

use crate::{Block, Codec, Damage, Encoder, Table};

/// The samples in a record's blocks have at most this many bytes as BSON.
pub const MAX_RECORD_BLOCK_BYTES: usize = 2 << 20;
/// Fewer samples travel as they are, since a block costs as much time as a few dozen.
const MIN_BLOCK_SAMPLES: usize = 16;
const SAMPLE_START: &[u8] = b"\x07_id\0";

/// One document of a record.
#[derive(Debug, Clone, Copy)]
enum Part<'a> {
    Sample(&'a RawDocument),
    Block(&'a RawDocument),
}

/// How much a record holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Size {
    pub samples: usize,
    /// As BSON.
    pub bytes: usize,
}

/// Makes blocks for records, one after another. It is quickest where their samples are alike.
#[derive(Default)]
pub struct BlockMaker(Table);

impl BlockMaker {
    /// The samples as one block. `None` where they make the better value as they are, end to end.
    pub fn block_of<'a>(&mut self, samples: impl ExactSizeIterator<Item = &'a [u8]>) -> Option<Vec<u8>> {
        if samples.len() < MIN_BLOCK_SAMPLES {
            return None;
        }
        let table = &mut self.0;
        table.clear();
        table.rows.reserve(samples.len());
        for sample in samples {
            table.add_sample(sample).ok()?;
        }
        let block = Encoder::new(table, Codec::Fast).encode(&table.rows);
        let value = block.to_document(&rawdoc! {}).into_bytes();
        (value.len() < block.bytes && block.bytes <= MAX_RECORD_BLOCK_BYTES).then_some(value)
    }
}

/// The size that a record's documents claim. No block is decoded.
pub fn size_of_record(value: &[u8]) -> Result<Size, Damage> {
    Ok(parts(value)?.1)
}

fn parts(value: &[u8]) -> Result<(Vec<Part<'_>>, Size), Damage> {
    let (mut parts, mut size, mut block_bytes) = (Vec::new(), Size::default(), 0);
    let mut rest = value;
    while !rest.is_empty() {
        let at = value.len() - rest.len();
        let document = take_document(&mut rest).ok_or_else(|| Damage(format!("there is no document at byte {at}")))?;
        let (part, samples, bytes) = if document.as_bytes()[size_of::<i32>()..].starts_with(SAMPLE_START) {
            (Part::Sample(document), 1, document.as_bytes().len())
        } else {
            let (count, bytes) = Block::count_and_bytes(document).map_err(|damage| in_block(at, &damage))?;
            block_bytes += bytes;
            (Part::Block(document), count, bytes)
        };
        if block_bytes > MAX_RECORD_BLOCK_BYTES {
            return Err(Damage(format!("its blocks hold more than {MAX_RECORD_BLOCK_BYTES} bytes of samples")));
        }
        parts.push(part);
        size = Size { samples: size.samples + samples, bytes: size.bytes + bytes };
    }
    Ok((parts, size))
}

fn take_document<'a>(bytes: &mut &'a [u8]) -> Option<&'a RawDocument> {
    let length = usize::try_from(i32::from_le_bytes(*bytes.first_chunk()?)).ok()?;
    RawDocument::from_bytes(bytes.split_off(..length)?).ok()
}

fn in_block(at: usize, damage: &Damage) -> Damage {
    Damage(format!("the block at byte {at} is damaged: {damage}"))
}

impl Table {
    /// Adds a row for each sample of a record, in their order. After [`Damage`], the table is of no further use.
    pub fn add_record(&mut self, value: &[u8]) -> Result<(), Damage> {
        self.add_record_with(value, Block::parse)
    }

    /// The same with another way to parse a block, as a fuzzer needs it.
    pub fn add_record_with(
        &mut self,
        value: &[u8],
        parse: fn(&RawDocument) -> Result<Block, Damage>,
    ) -> Result<(), Damage> {
        let mut at = 0;
        for part in parts(value)?.0 {
            let (Part::Sample(document) | Part::Block(document)) = part;
            match part {
                Part::Sample(_) => self
                    .add_sample(document.as_bytes())
                    .map_err(|reason| Damage(format!("the sample at byte {at} cannot be used: {reason}")))?,
                Part::Block(_) => {
                    parse(document).and_then(|block| self.add_block(&block)).map_err(|damage| in_block(at, &damage))?
                }
            }
            at += document.as_bytes().len();
        }
        Ok(())
    }
}
