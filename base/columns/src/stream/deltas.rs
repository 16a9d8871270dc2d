//! Cells as deltas, for those that change little or steadily: clocks, counters and slow integers.
//!
//! Each cell is the one before, plus a fixed step, plus a few packed bits. Where that does not reach, as at the start
//! of each source, a jump is listed too. All sums wrap.

use bitpacking::{BitPacker, BitPacker4x};

use super::Wanted;

const GROUP_CELLS: usize = BitPacker4x::BLOCK_LEN;
/// Wider deltas are left to the other codecs.
const MAX_WIDTH: u8 = 8;
/// About what a jump takes.
const JUMP_BITS: usize = 28;
/// The step and the width are chosen from this many deltas.
const TRIAL_DELTAS: usize = 128;

/// `None` where the deltas would take well over a byte each.
pub(super) fn encode(cells: &[i64]) -> Option<Vec<u8>> {
    let (step, width) = choose_step_and_width(cells)?;
    let group_bytes = GROUP_CELLS * usize::from(width) / 8;
    let mut out = vec![width];
    push_signed(step, &mut out);
    let groups_start = out.len();
    out.resize(groups_start + cells.len().div_ceil(GROUP_CELLS) * group_bytes, 0);

    let packer = BitPacker4x::new();
    let (mut previous, mut previous_jump) = (0_i64, 0);
    for (number, group) in cells.chunks(GROUP_CELLS).enumerate() {
        let mut bits = [0; GROUP_CELLS];
        for (place, (cell, bits)) in group.iter().zip(&mut bits).enumerate() {
            let excess = cell.wrapping_sub(previous).wrapping_sub(step);
            previous = *cell;
            if excess as u64 >> width == 0 {
                *bits = excess as u32;
            } else {
                let index = number * GROUP_CELLS + place;
                push_unsigned((index - previous_jump) as u64, &mut out);
                push_signed(excess, &mut out);
                previous_jump = index;
            }
        }
        packer.compress(&bits, &mut out[groups_start + number * group_bytes..][..group_bytes], width);
    }
    Some(out)
}

fn choose_step_and_width(cells: &[i64]) -> Option<(i64, u8)> {
    let delta_count = cells.len().checked_sub(1).filter(|count| *count > 0)?;
    // Multiples of the golden ratio spread evenly, and fall into step with no source's length.
    let place = |turn: u32| ((u64::from(turn.wrapping_mul(0x9E37_79B9)) * delta_count as u64) >> 32) as usize;
    let delta_at = |place: usize| cells[place + 1].wrapping_sub(cells[place]);
    let mut deltas: Vec<i64> = (0..TRIAL_DELTAS as u32).map(place).map(delta_at).collect();
    deltas.sort_unstable();

    let trials = (0..=MAX_WIDTH).map(|width| {
        let (step, reached) = widest_reach(&deltas, width);
        (usize::from(width) * TRIAL_DELTAS + JUMP_BITS * (TRIAL_DELTAS - reached), step, width)
    });
    let (bits, step, width) = trials.min()?;
    (bits <= (usize::from(MAX_WIDTH) + 2) * TRIAL_DELTAS).then_some((step, width))
}

/// The step from which this many bits reach the most of the sorted deltas, and how many those are.
fn widest_reach(deltas: &[i64], width: u8) -> (i64, usize) {
    let mut best = (0, 0);
    let mut start = 0;
    for (end, delta) in deltas.iter().enumerate() {
        while delta.abs_diff(deltas[start]) >> width != 0 {
            start += 1;
        }
        if end + 1 - start > best.1 {
            best = (deltas[start], end + 1 - start);
        }
    }
    best
}

/// `None` where the stream is malformed.
pub(super) fn decode(stream: &[u8], count: usize, wanted: Wanted<'_>) -> Option<Vec<i64>> {
    let mut reader = Reader::new(stream, count)?;
    let mut group = [0; GROUP_CELLS];
    match wanted {
        Wanted::All => {
            let mut cells = vec![0; count.next_multiple_of(GROUP_CELLS)];
            for group in cells.as_chunks_mut().0 {
                reader.read_group(group)?;
            }
            cells.truncate(count);
            reader.next_jump.is_none().then_some(cells)
        }
        Wanted::At(indexes) => {
            let mut cells = Vec::with_capacity(indexes.len());
            for index in indexes.iter().map(|index| *index as usize) {
                while reader.passed + GROUP_CELLS <= index {
                    reader.skip_group()?;
                }
                if reader.passed <= index {
                    reader.read_group(&mut group)?;
                }
                cells.push(group[index % GROUP_CELLS]);
            }
            Some(cells)
        }
    }
}

/// Goes through a stream, group by group.
struct Reader<'a> {
    packer: BitPacker4x,
    width: u8,
    step: i64,
    groups: &'a [u8],
    jumps: &'a [u8],
    /// Its index, and what it adds.
    next_jump: Option<(usize, i64)>,
    /// How many cells lie behind, and the last of them.
    passed: usize,
    cell: i64,
    bits: [u32; GROUP_CELLS],
}

impl<'a> Reader<'a> {
    fn new(stream: &'a [u8], count: usize) -> Option<Self> {
        let (&width, mut rest) = stream.split_first().filter(|(width, _)| **width <= MAX_WIDTH)?;
        let step = take_signed(&mut rest)?;
        let (groups, jumps) = rest.split_at_checked(count.next_multiple_of(GROUP_CELLS) * usize::from(width) / 8)?;
        let (packer, bits) = (BitPacker4x::new(), [0; GROUP_CELLS]);
        let mut reader = Self { packer, width, step, groups, jumps, next_jump: None, passed: 0, cell: 0, bits };
        reader.read_jump(0)?;
        Some(reader)
    }

    fn read_group(&mut self, cells: &mut [i64; GROUP_CELLS]) -> Option<()> {
        self.unpack();
        let step = self.step;
        cells.iter_mut().zip(&self.bits).for_each(|(cell, bits)| *cell = step.wrapping_add((*bits).into()));
        self.pass_jumps(|place, jump| cells[place] = cells[place].wrapping_add(jump))?;
        let mut sum = self.cell;
        for cell in cells {
            sum = sum.wrapping_add(*cell);
            *cell = sum;
        }
        self.cell = sum;
        Some(())
    }

    fn skip_group(&mut self) -> Option<()> {
        self.unpack();
        let mut sum = self.step.wrapping_mul(GROUP_CELLS as i64).wrapping_add(self.bits.iter().sum::<u32>().into());
        self.pass_jumps(|_, jump| sum = sum.wrapping_add(jump))?;
        self.cell = self.cell.wrapping_add(sum);
        Some(())
    }

    #[inline]
    fn unpack(&mut self) {
        if self.width > 0 {
            self.groups = &self.groups[self.packer.decompress(self.groups, &mut self.bits, self.width)..];
        }
    }

    /// Ends a group. `add` gets each of its jumps, with the place in the group.
    #[inline]
    fn pass_jumps(&mut self, mut add: impl FnMut(usize, i64)) -> Option<()> {
        self.passed += GROUP_CELLS;
        while let Some((index, jump)) = self.next_jump.filter(|(index, _)| *index < self.passed) {
            add(index % GROUP_CELLS, jump);
            self.read_jump(index)?;
        }
        Some(())
    }

    #[inline]
    fn read_jump(&mut self, previous_index: usize) -> Option<()> {
        self.next_jump = None;
        if !self.jumps.is_empty() {
            let index = previous_index.checked_add(usize::try_from(take_unsigned(&mut self.jumps)?).ok()?)?;
            self.next_jump = Some((index, take_signed(&mut self.jumps)?));
        }
        Some(())
    }
}

/// Seven bits a byte, the lowest first, with the top bit set on all but the last.
#[inline]
fn push_unsigned(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// In zigzag order: 0, -1, 1, -2 and so on.
#[inline]
fn push_signed(number: i64, out: &mut Vec<u8>) {
    push_unsigned(((number << 1) ^ (number >> 63)) as u64, out);
}

#[inline]
fn take_unsigned(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
fn take_signed(bytes: &mut &[u8]) -> Option<i64> {
    take_unsigned(bytes).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}
