//! Splits a table into rows and cells, without copying.
//!
//! The `csv` crate takes a quote that is never closed to hold the rest of the file. Here that is a fault of its own
//! line, and the next line is read as usual.

use std::borrow::Cow;

use crate::fault::{Problem, Step};
use crate::text::{NOT_UTF8, next_line};

/// Bounds the memory of one row. A spreadsheet has 16,384 columns.
const MAX_CELLS: usize = 65_536;

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    /// Without the enclosing quotes; the inner ones are still doubled.
    bytes: &'a [u8],
    is_quoted: bool,
}

impl<'a> Cell<'a> {
    /// The text, without the space around it unless quotes protect that.
    #[inline]
    pub(super) fn text(self) -> Step<Cow<'a, str>> {
        let text = str::from_utf8(self.bytes).map_err(|_| Problem::syntax(NOT_UTF8))?;
        Ok(match self.is_quoted {
            true if text.contains('"') => Cow::Owned(text.replace("\"\"", "\"")),
            true => Cow::Borrowed(text),
            false => Cow::Borrowed(trim(text)),
        })
    }

    /// The text as a name: never with space around it.
    pub(super) fn name(self) -> String {
        let text = String::from_utf8_lossy(self.bytes);
        if self.is_quoted { trim(&text).replace("\"\"", "\"") } else { trim(&text).to_owned() }
    }

    pub(super) fn is_blank(self) -> bool {
        !self.bytes.first().is_some_and(u8::is_ascii_graphic) && self.text().is_ok_and(|text| trim(&text).is_empty())
    }
}

/// Drops space, and the invisible marks that editors leave: byte-order mark, zero-width space, end of file.
#[inline]
pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\u{1A}'))
}

/// What [`Splitter::split_row`] found.
pub(super) enum SplitRow {
    /// The cells are whole, and the next row begins at this offset.
    Whole(usize),
    /// The cell after the last one found is bad. The next line begins at this offset.
    Broken(usize, Box<Problem>),
    /// The window ends inside the row.
    Cut,
}

#[derive(Clone, Copy)]
pub(super) struct Splitter<'a> {
    pub(super) window: &'a [u8],
    pub(super) is_last: bool,
    pub(super) delimiter: u8,
}

impl<'a> Splitter<'a> {
    /// Fills `cells` from the row that begins at `at`.
    pub(super) fn split_row(self, mut at: usize, cells: &mut Vec<Cell<'a>>) -> SplitRow {
        cells.clear();
        loop {
            let rest = &self.window[at..];
            let (cell, length) = match self.quoted(rest) {
                Quoted::Closed(cell, length) => (cell, length),
                Quoted::No => {
                    let length = rest.iter().position(|&byte| self.ends_cell(byte)).unwrap_or(rest.len());
                    (Cell { bytes: &rest[..length], is_quoted: false }, length)
                }
                Quoted::Cut => return SplitRow::Cut,
                Quoted::Open => return self.broken(at, Problem::syntax("a quote is not closed")),
            };
            if cells.len() == MAX_CELLS {
                return self.broken(at, Problem::too_large(format!("the row has more than {MAX_CELLS} cells")));
            }
            cells.push(cell);
            at += length;
            if self.window.get(at) != Some(&self.delimiter) {
                return next_line(self.window, at, self.is_last).map_or(SplitRow::Cut, SplitRow::Whole);
            }
            at += 1;
        }
    }

    #[inline]
    fn ends_cell(self, byte: u8) -> bool {
        byte == self.delimiter || byte == b'\n' || byte == b'\r'
    }

    #[inline]
    fn quoted(self, rest: &'a [u8]) -> Quoted<'a> {
        let padding = |bytes: &[u8]| bytes.iter().take_while(|&&byte| byte == b' ' && byte != self.delimiter).count();
        let start = padding(rest) + 1;
        if rest.get(start - 1) != Some(&b'"') {
            return Quoted::No;
        }
        let mut end = start;
        loop {
            match memchr::memchr(b'"', &rest[end..]) {
                Some(length) if rest.get(end + length + 1) == Some(&b'"') => end += length + 2,
                Some(length) => break end += length,
                None => return if self.is_last { Quoted::Open } else { Quoted::Cut },
            }
        }
        let length = end + 1 + padding(&rest[end + 1..]);
        let bytes = &rest[start..end];
        match rest.get(length) {
            Some(&byte) if !self.ends_cell(byte) => {
                // Tab-separated files are rarely quoted, so there `"5" disk` is just text.
                let is_text = self.delimiter == b'\t' && !bytes.iter().any(|&byte| self.ends_cell(byte));
                if is_text { Quoted::No } else { Quoted::Open }
            }
            _ => Quoted::Closed(Cell { bytes, is_quoted: true }, length),
        }
    }

    fn broken(self, at: usize, problem: Box<Problem>) -> SplitRow {
        next_line(self.window, at, self.is_last).map_or(SplitRow::Cut, |next| SplitRow::Broken(next, problem))
    }
}

enum Quoted<'a> {
    No,
    Closed(Cell<'a>, usize),
    Open,
    Cut,
}
