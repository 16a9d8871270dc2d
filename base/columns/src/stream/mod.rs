//! The streams that a block is made of. A stream of 64-bit cells starts with a byte that says how it is coded.

mod deltas;
pub(crate) mod frame;
mod offsets;

use pco::ChunkConfig;
use pco::standalone::{simple_compress, simple_decompress_into};

use self::offsets::Offsets;
use crate::Damage;

/// A first byte from 0 to this is the width of offsets.
const WIDEST_OFFSETS: u8 = 8;
const PCO_INTEGERS: u8 = 16;
const PCO_DOUBLES: u8 = 17;
const DELTAS: u8 = 18;
/// Below this, pco's own header outweighs what it saves.
const MIN_PCO_CELLS: usize = 24;
/// Deltas of at most this size are kept without trying pco. That could save part of a byte at most, and takes ten
/// times as long to write and five times as long to read.
const SMALL_ENOUGH_BITS: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    /// For what is written once more anyway. It costs about a nanosecond a cell.
    Fast,
    /// For what stays.
    Small,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cells {
    Integers,
    /// The bits of doubles.
    Doubles,
}

pub(crate) fn encode(cells: &[i64], meaning: Cells, codec: Codec, out: &mut Vec<u8>) {
    let compressed = if codec == Codec::Small { compress(cells, meaning) } else { None };
    // Offsets are as small only where all cells are equal, and then the deltas take a few bytes too.
    let is_small = |(_, bytes): &(u8, Vec<u8>)| bytes.len() < cells.len() || bytes.len() < Offsets::of(cells).bytes();
    match compressed.filter(is_small) {
        Some((tag, bytes)) => {
            out.push(tag);
            out.extend_from_slice(&bytes);
        }
        None => Offsets::of(cells).write(out),
    }
}

fn compress(cells: &[i64], meaning: Cells) -> Option<(u8, Vec<u8>)> {
    let deltas = deltas::encode(cells).map(|bytes| (DELTAS, bytes));
    let is_small_enough = deltas.as_ref().is_some_and(|(_, bytes)| 8 * bytes.len() <= SMALL_ENOUGH_BITS * cells.len());
    if is_small_enough || cells.len() < MIN_PCO_CELLS {
        return deltas;
    }
    deltas.into_iter().chain(compress_with_pco(cells, meaning)).min_by_key(|(_, bytes)| bytes.len())
}

fn compress_with_pco(cells: &[i64], meaning: Cells) -> Option<(u8, Vec<u8>)> {
    let config = ChunkConfig::default();
    match meaning {
        Cells::Integers => Some((PCO_INTEGERS, simple_compress(cells, &config).ok()?)),
        Cells::Doubles => {
            let doubles: Vec<f64> = cells.iter().map(|cell| f64::from_bits(*cell as u64)).collect();
            Some((PCO_DOUBLES, simple_compress(&doubles, &config).ok()?))
        }
    }
}

/// Some of a stream's cells.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Wanted<'a> {
    All,
    /// Those at these indexes, which rise.
    At(&'a [u32]),
}

impl<'a> Wanted<'a> {
    /// `indexes` rise, and lie below `count`.
    pub(crate) fn of(indexes: &'a [u32], count: usize) -> Self {
        if indexes.len() == count { Self::All } else { Self::At(indexes) }
    }

    fn pick(self, cells: Vec<i64>) -> Vec<i64> {
        match self {
            Self::All => cells,
            Self::At(indexes) => indexes.iter().map(|index| cells[*index as usize]).collect(),
        }
    }
}

/// The wanted cells of a stream that has `count`.
pub(crate) fn decode(stream: &[u8], count: usize, wanted: Wanted<'_>) -> Result<Vec<i64>, Damage> {
    let cells = match stream.split_first() {
        Some((&PCO_INTEGERS, compressed)) => Some(wanted.pick(decompress(compressed, count)?)),
        Some((&PCO_DOUBLES, compressed)) => {
            let doubles = decompress::<f64>(compressed, count)?;
            Some(wanted.pick(doubles.into_iter().map(|double| double.to_bits() as i64).collect()))
        }
        Some((&DELTAS, deltas)) => deltas::decode(deltas, count, wanted),
        Some((&width @ 0..=WIDEST_OFFSETS, offsets)) => offsets::decode(offsets, width.into(), count, wanted),
        _ => return Err("a column has an unknown codec".into()),
    };
    cells.ok_or_else(|| "a column has the wrong length".into())
}

fn decompress<T: pco::data_types::Number>(compressed: &[u8], count: usize) -> Result<Vec<T>, Damage> {
    let mut cells = vec![T::default(); count];
    match simple_decompress_into(compressed, &mut cells) {
        Ok(progress) if progress.finished && progress.n_processed == count => Ok(cells),
        Ok(_) => Err("a column has the wrong length".into()),
        Err(error) => Err(Damage(format!("a column cannot be decompressed: {error}"))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A walk in small steps, with some jumps of any size.
    fn cells() -> impl Strategy<Value = Vec<i64>> {
        let walk = |(step, spread, jump_weight): (i64, i64, u32)| {
            let delta = prop_oneof![100 => (0..=spread).prop_map(move |more| step + more), jump_weight => any::<i64>()];
            prop::collection::vec(delta, 1..700)
        };
        let sums = |deltas: Vec<i64>| {
            let add = |cell: &mut i64, delta| Some(*cell).inspect(|_| *cell = cell.wrapping_add(delta));
            deltas.into_iter().scan(i64::MAX - 1000, add).collect()
        };
        let spread = (0..44u32).prop_map(|bits| 2_i64.pow(bits) - 1);
        (-20_000..20_000i64, spread, 1..20u32).prop_flat_map(walk).prop_map(sums)
    }

    proptest! {
        #[test]
        fn any_cells_come_back(cells in cells(), every in 1..300usize, is_small in any::<bool>()) {
            let mut stream = Vec::new();
            encode(&cells, Cells::Integers, if is_small { Codec::Small } else { Codec::Fast }, &mut stream);
            prop_assert_eq!(&decode(&stream, cells.len(), Wanted::All).unwrap(), &cells);
            let indexes: Vec<u32> = (0..cells.len() as u32).skip(every / 2).step_by(every).collect();
            let expected = Wanted::At(&indexes).pick(cells.clone());
            prop_assert_eq!(decode(&stream, cells.len(), Wanted::At(&indexes)).unwrap(), expected);
        }
    }

    #[test]
    fn a_steady_clock_takes_a_few_bytes_and_a_slow_walk_two_bits() {
        let encoded = |cells: Vec<i64>| {
            let mut stream = Vec::new();
            encode(&cells, Cells::Integers, Codec::Small, &mut stream);
            (stream[0], stream.len())
        };
        assert_eq!(encoded((0..4096).map(|n| 1_700_000_000_000 + n % 2048 * 10_000).collect()), (DELTAS, 18));
        assert_eq!(encoded((0..4096).map(|n| [50, 51, 51, 50, 49][n % 5]).collect()), (DELTAS, 1029));
    }
}
