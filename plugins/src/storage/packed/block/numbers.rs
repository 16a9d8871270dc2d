//! A stream of 64-bit cells. Its first byte says how it is coded.

use pco::ChunkConfig;
use pco::standalone::{simple_compress, simple_decompress_into};

use super::Damage;

/// A first byte from 0 to this is the width of offsets: the least cell in 8 bytes, then each cell's distance from it.
const WIDEST_OFFSETS: u8 = 8;
const PCO_INTEGERS: u8 = 16;
const PCO_DOUBLES: u8 = 17;
/// Below this, pco's own header outweighs what it saves.
const MIN_PCO_CELLS: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Codec {
    /// For what is written once more anyway. It costs about a nanosecond a cell.
    Fast,
    /// For what stays.
    Small,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cells {
    Integers,
    /// The bits of doubles.
    Doubles,
}

pub(super) fn encode(cells: &[i64], meaning: Cells, codec: Codec, out: &mut Vec<u8>) {
    let least = cells.iter().copied().min().unwrap_or(0);
    let span = cells.iter().copied().max().unwrap_or(0).abs_diff(least);
    let width = (u64::BITS - span.leading_zeros()).div_ceil(8) as usize;
    if codec == Codec::Small
        && width > 0
        && cells.len() >= MIN_PCO_CELLS
        && let Some((tag, compressed)) = compress(cells, meaning)
        && compressed.len() < width * cells.len()
    {
        out.push(tag);
        out.extend_from_slice(&compressed);
        return;
    }
    out.push(width as u8);
    out.extend_from_slice(&least.to_le_bytes());
    if width > 0 {
        out.reserve(width * cells.len() + size_of::<u64>());
        for cell in cells {
            // A copy of fixed length is much the quicker.
            out.extend_from_slice(&cell.abs_diff(least).to_le_bytes());
            out.truncate(out.len() - (size_of::<u64>() - width));
        }
    }
}

fn compress(cells: &[i64], meaning: Cells) -> Option<(u8, Vec<u8>)> {
    let config = ChunkConfig::default();
    match meaning {
        Cells::Integers => Some((PCO_INTEGERS, simple_compress(cells, &config).ok()?)),
        Cells::Doubles => {
            let doubles: Vec<f64> = cells.iter().map(|cell| f64::from_bits(*cell as u64)).collect();
            Some((PCO_DOUBLES, simple_compress(&doubles, &config).ok()?))
        }
    }
}

pub(super) fn decode(stream: &[u8], count: usize) -> Result<Vec<i64>, Damage> {
    match stream.split_first() {
        Some((&PCO_INTEGERS, compressed)) => decompress(compressed, count),
        Some((&PCO_DOUBLES, compressed)) => {
            Ok(decompress::<f64>(compressed, count)?.into_iter().map(|double| double.to_bits() as i64).collect())
        }
        Some((&width @ 0..=WIDEST_OFFSETS, offsets)) => {
            decode_offsets(offsets, width.into(), count).ok_or_else(|| "a column has the wrong length".into())
        }
        _ => Err("a column has an unknown codec".into()),
    }
}

fn decompress<T: pco::data_types::Number>(compressed: &[u8], count: usize) -> Result<Vec<T>, Damage> {
    let mut cells = vec![T::default(); count];
    match simple_decompress_into(compressed, &mut cells) {
        Ok(progress) if progress.finished && progress.n_processed == count => Ok(cells),
        Ok(_) => Err("a column has the wrong length".into()),
        Err(error) => Err(Damage(format!("a column cannot be decompressed: {error}"))),
    }
}

fn decode_offsets(stream: &[u8], width: usize, count: usize) -> Option<Vec<i64>> {
    let (least, offsets) = stream.split_first_chunk()?;
    let least = i64::from_le_bytes(*least);
    if offsets.len() != width * count {
        return None;
    }
    if width == 0 {
        return Some(vec![least; count]);
    }
    let offset = |bytes: &[u8]| bytes.iter().rev().fold(0, |offset, byte| offset << 8 | u64::from(*byte));
    Some(offsets.chunks_exact(width).map(|bytes| least.wrapping_add_unsigned(offset(bytes))).collect())
}
