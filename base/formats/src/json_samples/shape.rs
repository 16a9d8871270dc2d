//! The shape of a sample: the text between its values, and the BSON that this text becomes.
//!
//! An input's samples mostly differ in their values alone. Where one has the text of an earlier one, its keys need no
//! scanning and no checks. Whatever else it has, a fault too, sends it to the full reader.
//! That halves the time to read a sample, within a request and from one direct record to the next.

use crate::element::{self, tag};
use crate::json::scanner::Scanner;
use crate::json::values::{Rules, Values};
use crate::literal::LiteralBlock;

const MAX_PIECES: usize = 1024;
/// A document at this level or below is a value like any other.
pub(super) const MAX_LEVEL: usize = 8;

pub(super) struct Shape {
    pub(super) pieces: Vec<Piece>,
}

/// Up to a block of text, what it becomes, and what comes after it.
pub(super) struct Piece {
    literal: LiteralBlock,
    pub(super) then: Then,
}

#[derive(Clone, Copy)]
pub(super) enum Then {
    /// The next piece, if there is one.
    Continue,
    /// The value of a key of this length, in a document at this level.
    Value { key_bytes: usize, level: usize },
    /// The value of the root's `ts`.
    Time,
    /// The value of the root's `source`.
    Source,
    /// The start of a document at this level.
    Open(usize),
    /// The end of a document at this level.
    Close(usize),
}

impl Piece {
    /// Moves past the piece's text and appends its BSON, if the text is there.
    #[inline]
    pub(super) fn take(&self, scanner: &mut Scanner, out: &mut Vec<u8>) -> bool {
        if !self.literal.starts(scanner.rest()) {
            return false;
        }
        scanner.at += self.literal.text_bytes;
        self.literal.write(out);
        true
    }
}

impl Shape {
    /// The shape of the sample that the scanner stands at, which the full reader has accepted under the same rules.
    /// `None` for one that is too wide, or has an `_id`.
    pub(super) fn of(scanner: Scanner, rules: Rules) -> Option<Self> {
        let mut scratch = Vec::new();
        let values = Values::new(scanner, &mut scratch, rules);
        let mut learner = Learner { text_start: scanner.at, values, pieces: Vec::new() };
        learner.fields(1)?;
        learner.cut(Then::Continue)?;
        Some(Self { pieces: learner.pieces })
    }
}

/// The text from `text_start` on, and all that `values` has written, belong to the next piece.
struct Learner<'a, 'out> {
    values: Values<'a, 'out>,
    text_start: usize,
    pieces: Vec<Piece>,
}

impl Learner<'_, '_> {
    /// Moves past the document at `level` that opens here.
    fn fields(&mut self, level: usize) -> Option<()> {
        self.values.scanner.at += 1;
        let mut has_next = !self.values.scanner.eat(b'}').ok()?;
        while has_next {
            let key = self.values.key().ok()?;
            let then = match (level, &self.values.out[key.clone()]) {
                (1, b"_id") | (_, [b'$', ..]) => return None,
                (1, b"ts") => Then::Time,
                (1, b"source") => Then::Source,
                _ => Then::Value { key_bytes: key.len(), level },
            };
            self.values.scanner.peek().ok()?;
            let (value_start, key_end) = (self.values.scanner, self.values.out.len());
            let is_document = self.values.value(level + 1).ok()? == tag::DOCUMENT;
            let value_end = std::mem::replace(&mut self.values.scanner, value_start);
            self.values.out.truncate(key_end);
            if is_document && level + 1 < MAX_LEVEL && matches!(then, Then::Value { .. }) {
                self.values.out[key.start - 1] = tag::DOCUMENT;
                element::open(self.values.out);
                self.cut(Then::Open(level + 1))?;
                self.fields(level + 1)?;
                self.cut(Then::Close(level + 1))?;
            } else {
                self.cut(then)?;
                (self.values.scanner, self.text_start) = (value_end, value_end.at);
            }
            has_next = self.values.scanner.has_next(b'}').ok()?;
        }
        Some(())
    }

    /// Makes pieces of what has been passed and written since the last cut.
    fn cut(&mut self, then: Then) -> Option<()> {
        let Scanner { input, at } = self.values.scanner;
        let literals = LiteralBlock::all_of(&input[self.text_start..at], self.values.out);
        let count = literals.len();
        if self.pieces.len() + count > MAX_PIECES {
            return None;
        }
        let piece = |(literal, number)| Piece { literal, then: if number == count { then } else { Then::Continue } };
        self.pieces.extend(literals.zip(1..).map(piece));
        self.text_start = at;
        self.values.out.clear();
        Some(())
    }
}
