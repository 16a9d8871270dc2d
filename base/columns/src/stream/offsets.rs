//! Cells as offsets: the least cell in 8 bytes, and then each cell's distance from it, in as few bytes as hold all.

use super::Wanted;

pub(super) struct Offsets<'a> {
    cells: &'a [i64],
    least: i64,
    width: usize,
}

/// Calls a function that is compiled for each width from 1 to 8, since a copy of fixed length is much the quicker.
macro_rules! with_width {
    ($width:expr, $function:ident($($argument:expr),*)) => {
        match $width {
            1 => $function::<1>($($argument),*),
            2 => $function::<2>($($argument),*),
            3 => $function::<3>($($argument),*),
            4 => $function::<4>($($argument),*),
            5 => $function::<5>($($argument),*),
            6 => $function::<6>($($argument),*),
            7 => $function::<7>($($argument),*),
            _ => $function::<8>($($argument),*),
        }
    };
}

impl<'a> Offsets<'a> {
    pub(super) fn of(cells: &'a [i64]) -> Self {
        let first = cells.first().copied().unwrap_or(0);
        let (least, most) =
            cells.iter().fold((first, first), |(least, most), cell| (least.min(*cell), most.max(*cell)));
        Self { cells, least, width: (u64::BITS - most.abs_diff(least).leading_zeros()).div_ceil(8) as usize }
    }

    /// Their size after the first byte.
    pub(super) fn bytes(&self) -> usize {
        size_of::<i64>() + self.width * self.cells.len()
    }

    /// Appends the stream, whose first byte is the width.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.push(self.width as u8);
        out.extend_from_slice(&self.least.to_le_bytes());
        if self.width > 0 {
            let start = out.len();
            out.resize(start + self.width * self.cells.len(), 0);
            with_width!(self.width, narrow(self.cells, self.least, &mut out[start..]));
        }
    }
}

fn narrow<const WIDTH: usize>(cells: &[i64], least: i64, out: &mut [u8]) {
    for (cell, offset) in cells.iter().zip(out.as_chunks_mut::<WIDTH>().0) {
        offset.copy_from_slice(&cell.wrapping_sub(least).to_le_bytes()[..WIDTH]);
    }
}

/// `None` where the stream has the wrong length.
pub(super) fn decode(stream: &[u8], width: usize, count: usize, wanted: Wanted<'_>) -> Option<Vec<i64>> {
    let (least, offsets) = stream.split_first_chunk()?;
    let least = i64::from_le_bytes(*least);
    (offsets.len() == width * count).then(|| match (width, wanted) {
        (0, Wanted::All) => vec![least; count],
        (0, Wanted::At(indexes)) => vec![least; indexes.len()],
        _ => with_width!(width, widen(offsets, least, wanted)),
    })
}

fn widen<const WIDTH: usize>(offsets: &[u8], least: i64, wanted: Wanted<'_>) -> Vec<i64> {
    let cell = |offset: &[u8; WIDTH]| {
        let mut bytes = [0; 8];
        bytes[..WIDTH].copy_from_slice(offset);
        least.wrapping_add(i64::from_le_bytes(bytes))
    };
    let (offsets, _) = offsets.as_chunks();
    match wanted {
        Wanted::All => offsets.iter().map(cell).collect(),
        Wanted::At(indexes) => indexes.iter().map(|index| cell(&offsets[*index as usize])).collect(),
    }
}
