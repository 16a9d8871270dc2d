//! Text as people save it. A byte-order mark decides, then a declared charset, and only then a guess.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Fault;
use crate::fault::Place;

pub(crate) const UTF8_MARK: &[u8] = b"\xEF\xBB\xBF";
/// For tests of eight bytes at once.
pub(crate) const ONES: u64 = u64::from_le_bytes([0x01; 8]);
pub(crate) const HIGH_BITS: u64 = ONES * 0x80;

/// Decodes a file that is UTF-8, UTF-16 or Windows-1252, and drops its byte-order mark.
pub fn decode(input: &[u8]) -> Result<Cow<'_, str>, Fault> {
    let (encoding, mark_bytes) = match marked_encoding(input)? {
        Some(marked) => marked,
        None => (guess_encoding(input), 0),
    };
    transcode(encoding, &input[mark_bytes..])
}

/// Gives a body as UTF-8. One that should be UTF-8 already is not checked here: its reader does that for each sample.
#[inline]
pub(crate) fn decode_body<'a>(
    input: &'a [u8],
    charset: Option<&'static Encoding>,
    may_guess: bool,
) -> Result<Cow<'a, [u8]>, Fault> {
    let (encoding, mark_bytes) = match (marked_encoding(input)?, charset) {
        (Some(marked), _) => marked,
        (None, Some(declared)) => (declared, 0),
        (None, None) if may_guess => (guess_encoding(input), 0),
        (None, None) => (UTF_8, 0),
    };
    if encoding == UTF_8 {
        return Ok(Cow::Borrowed(&input[mark_bytes..]));
    }
    Ok(Cow::Owned(transcode(encoding, &input[mark_bytes..])?.into_owned().into_bytes()))
}

/// The encoding that a byte-order mark names, and the length of the mark.
#[inline]
pub(crate) fn marked_encoding(head: &[u8]) -> Result<Option<(&'static Encoding, usize)>, Fault> {
    let refuse = |what: &str| Err(Fault::syntax(format!("the input is {what}")));
    match head {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => refuse("UTF-32; save it as UTF-8"),
        [0x1F, 0x8B, ..] => refuse("gzip, not text; send it with Content-Encoding: gzip"),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => refuse("zstd, not text; send it with Content-Encoding: zstd"),
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => refuse("a workbook or an archive; save it as CSV"),
        // A tool that adds a mark to a file that has one leaves two.
        [0xEF, 0xBB, 0xBF, 0xEF, 0xBB, 0xBF, ..] => Ok(Some((UTF_8, 6))),
        _ => Ok(Encoding::for_bom(head)),
    }
}

fn guess_encoding(input: &[u8]) -> &'static Encoding {
    unmarked_utf16(input).unwrap_or_else(|| {
        let mut evidence = Evidence::default();
        evidence.add(input);
        evidence.encoding()
    })
}

/// UTF-16 without a mark shows in its first characters, which are mostly ASCII: every other byte is zero.
pub(crate) fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = head[..head.len().min(64)].as_chunks::<2>();
    let mostly =
        |zero: usize| pairs.iter().filter(|pair| pair[zero] == 0 && pair[1 - zero] != 0).count() * 2 > pairs.len();
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(zero, _)| mostly(zero)).map(|(_, encoding)| encoding)
}

/// Tells Windows-1252 from damaged UTF-8 and from the code pages of other scripts, which must not be turned into
/// other letters. Those are taken for UTF-8, and so refused at their first stray byte.
#[derive(Default)]
pub(crate) struct Evidence {
    utf8_letters: usize,
    stray_bytes: usize,
    /// Bytes past ASCII that stand alone or in twos, as accents do, and the others, as the words of other scripts do.
    accents: usize,
    foreign_bytes: usize,
}

impl Evidence {
    /// Weighs a piece of the input that does not end inside a character.
    pub(crate) fn add(&mut self, piece: &[u8]) {
        if piece.is_ascii() {
            return;
        }
        for chunk in piece.utf8_chunks() {
            self.utf8_letters += chunk.valid().bytes().filter(|&byte| byte >= 0xC0).count();
            self.stray_bytes += chunk.invalid().len();
        }
        for run in piece.split(u8::is_ascii) {
            let is_unassigned = |byte: &u8| matches!(byte, 0x81 | 0x8D | 0x8F | 0x90 | 0x9D);
            let is_foreign = run.len() > 2 || run.iter().any(is_unassigned);
            *if is_foreign { &mut self.foreign_bytes } else { &mut self.accents } += run.len();
        }
    }

    pub(crate) fn encoding(&self) -> &'static Encoding {
        // A few pairs in Windows-1252, such as `ß“`, are valid UTF-8 by chance.
        if self.stray_bytes > self.utf8_letters * 50 && self.accents > self.foreign_bytes {
            WINDOWS_1252
        } else {
            UTF_8
        }
    }
}

fn transcode<'a>(encoding: &'static Encoding, input: &'a [u8]) -> Result<Cow<'a, str>, Fault> {
    encoding.decode_without_bom_handling_and_without_replacement(input).ok_or_else(|| {
        let (lossy, _) = encoding.decode_without_bom_handling(input);
        let good = lossy.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
        not_encoded_in(encoding, Place::START.after(good.as_bytes()))
    })
}

pub(crate) fn not_encoded_in(encoding: &'static Encoding, place: Place) -> Fault {
    Fault::syntax(format!("{place}: the bytes here are not {}", encoding.name()))
}

pub(crate) const NOT_UTF8: &str = "the bytes here are not UTF-8; charset names another encoding";

/// Where the line after the one at `at` begins, unless that lies in a later window. Lines end in LF, CRLF or CR.
#[inline]
pub(crate) fn next_line(window: &[u8], at: usize, is_last: bool) -> Option<usize> {
    match memchr::memchr2(b'\n', b'\r', &window[at..]).map(|length| (at + length, &window[at + length..])) {
        Some((end, [b'\r', b'\n', ..])) => Some(end + 2),
        Some((end, [b'\n', ..] | [b'\r', _, ..])) => Some(end + 1),
        _ => is_last.then_some(window.len()),
    }
}

/// The number that these bytes start with, and how many digits it has: from one to eight. No branch depends on that.
#[inline(always)]
pub(crate) fn leading_digits(bytes: &[u8; 8]) -> Option<(i32, usize)> {
    let digits = u64::from_le_bytes(*bytes) ^ (ONES * u64::from(b'0'));
    // A digit is now below 10, and adding 118 sets the high bit of all else. Carries only pass such a byte.
    let count = ((digits.wrapping_add(ONES * 118) | digits) & HIGH_BITS).trailing_zeros() as usize / 8;
    if count == 0 {
        return None;
    }
    // Neighbours are joined into pairs, those into fours, and those into the number.
    let join = |groups: u64, scale: u64, bits: u32| groups.wrapping_mul(scale << bits | 1) >> bits;
    let pairs = join(digits << (64 - 8 * count), 10, 8) & 0x00FF_00FF_00FF_00FF;
    Some((join(join(pairs, 100, 16) & 0x0000_FFFF_0000_FFFF, 10_000, 32) as i32, count))
}
