//! Text that is the same in every sample of a shape, and the BSON that it becomes.

use crate::element;

/// Text is compared, and BSON copied, in blocks of this size.
const BLOCK_BYTES: usize = 32;

/// Up to a block of text, and up to a block of BSON.
pub(crate) struct LiteralBlock {
    text: [u128; 2],
    mask: [u128; 2],
    bson: [u8; BLOCK_BYTES],
    pub(crate) text_bytes: usize,
    bson_bytes: usize,
}

impl LiteralBlock {
    /// As many blocks as hold both: at least one.
    pub(crate) fn all_of(text: &[u8], bson: &[u8]) -> impl ExactSizeIterator<Item = Self> {
        let (mut text, mut bson) = (text.chunks(BLOCK_BYTES), bson.chunks(BLOCK_BYTES));
        let count = text.len().max(bson.len()).max(1);
        (0..count).map(move |_| Self::new(text.next().unwrap_or_default(), bson.next().unwrap_or_default()))
    }

    fn new(text: &[u8], bson: &[u8]) -> Self {
        let mask = words(&padded(&[0xFF; BLOCK_BYTES][..text.len()]));
        Self { text: words(&padded(text)), mask, bson: padded(bson), text_bytes: text.len(), bson_bytes: bson.len() }
    }

    /// Whether `input` starts with the text.
    #[inline]
    pub(crate) fn starts(&self, input: &[u8]) -> bool {
        let [head, tail] = match input.first_chunk() {
            Some(block) => words(block),
            None if input.len() >= self.text_bytes => words(&padded(input)),
            None => return false,
        };
        (head ^ self.text[0]) & self.mask[0] | (tail ^ self.text[1]) & self.mask[1] == 0
    }

    /// Appends the BSON.
    #[inline]
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        element::push_leading(out, &self.bson, self.bson_bytes);
    }
}

/// The same for any length.
pub(crate) struct Literal {
    first: LiteralBlock,
    more: Vec<LiteralBlock>,
}

impl Literal {
    pub(crate) fn new(text: &[u8], bson: &[u8]) -> Self {
        let mut more: Vec<_> = LiteralBlock::all_of(text, bson).collect();
        Self { first: more.remove(0), more }
    }

    /// Moves past the text and appends the BSON, if the text is there. If not, a part of it may have been taken.
    #[inline(always)]
    pub(crate) fn take(&self, input: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
        let mut take = |block: &LiteralBlock| {
            *input = block.starts(input).then(|| &input[block.text_bytes..])?;
            block.write(out);
            Some(())
        };
        take(&self.first)?;
        self.more.iter().try_for_each(take)
    }

    /// Appends the BSON.
    #[inline]
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        self.first.write(out);
        self.more.iter().for_each(|block| block.write(out));
    }
}

/// Up to a block of bytes, and zeros after them.
fn padded(bytes: &[u8]) -> [u8; BLOCK_BYTES] {
    let mut block = [0; BLOCK_BYTES];
    block[..bytes.len()].copy_from_slice(bytes);
    block
}

#[inline]
fn words(block: &[u8; BLOCK_BYTES]) -> [u128; 2] {
    let (halves, _) = block.as_chunks();
    [u128::from_le_bytes(halves[0]), u128::from_le_bytes(halves[1])]
}
