//! JSON values to BSON, written as they are read. Depth and size are checked on the way, so both stay bounded.

use std::ops::Range;

use super::extended;
use super::scanner::{Number, Scanner};
use crate::Limits;
use crate::element::{self, KeyFilter, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::limits::sample_too_large;

#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub(crate) depth: usize,
    pub(crate) bytes: usize,
    /// Whether a key may start with `$` without being Extended JSON.
    pub(crate) allows_operators: bool,
}

impl Rules {
    pub(crate) fn of(limits: &Limits) -> Self {
        Self { depth: limits.depth.min(element::MAX_DEPTH), bytes: limits.sample_bytes, allows_operators: false }
    }
}

pub(crate) struct Values<'a, 'out> {
    pub(crate) scanner: Scanner<'a>,
    pub(crate) out: &'out mut Vec<u8>,
    rules: Rules,
    /// The length of `out` past which the value is too large.
    ceiling: usize,
}

impl<'a, 'out> Values<'a, 'out> {
    #[inline]
    pub(crate) fn new(scanner: Scanner<'a>, out: &'out mut Vec<u8>, rules: Rules) -> Self {
        // Extended JSON takes more room before it is converted: base64 a third more.
        let ceiling = out.len().saturating_add(rules.bytes).saturating_add(rules.bytes / 2).saturating_add(128);
        Self { scanner, out, rules, ceiling }
    }

    /// Appends the value that comes next and returns its type. A document here would be at level `depth`.
    #[inline]
    pub(crate) fn value(&mut self, depth: usize) -> Step<u8> {
        match self.scanner.short_integer() {
            Some(value) => Ok(element::push_fixed(self.out, tag::INT32, value.to_le_bytes())),
            None => self.any_value(depth),
        }
    }

    fn any_value(&mut self, depth: usize) -> Step<u8> {
        match self.scanner.peek()? {
            Some(b'0'..=b'9' | b'-' | b'+' | b'.') => Ok(match self.scanner.number()? {
                Number::Integer(value) => element::push_integer(self.out, value),
                Number::Double(value) => element::push_double(self.out, value),
            }),
            Some(quote @ (b'"' | b'\'')) => {
                let start = element::open(self.out);
                self.scanner.string(quote, self.out)?;
                element::close_string(self.out, start);
                Ok(tag::STRING)
            }
            Some(b'{') => self.document(depth),
            Some(b'[') => self.array(depth),
            _ => self.literal(depth),
        }
    }

    /// Appends an element's key, with its type still open, and moves past the colon. Returns where the key lies.
    #[inline]
    pub(crate) fn key(&mut self) -> Step<Range<usize>> {
        self.out.push(0);
        let start = self.out.len();
        self.scanner.key(self.out)?;
        let key = start..self.out.len();
        self.out.push(0);
        self.scanner.colon().map(|()| key)
    }

    /// Appends the value of the element whose key was just written, and returns its type.
    #[inline]
    pub(crate) fn field(&mut self, key: &Range<usize>, depth: usize) -> Step<u8> {
        let tag = self.value(depth).map_err(|problem| problem.under(&self.out[key.clone()]))?;
        self.out[key.start - 1] = tag;
        self.check_size()?;
        Ok(tag)
    }

    #[inline]
    fn check_size(&self) -> Step<()> {
        if self.out.len() > self.ceiling { Err(sample_too_large(self.rules.bytes).at(self.scanner.at)) } else { Ok(()) }
    }

    /// As [`field`](Self::field), for a document whose own keys are plain names, also where they start with `$`.
    #[cold]
    pub(crate) fn field_with_dollar_keys(&mut self, key: &Range<usize>, depth: usize) -> Step<u8> {
        let at = self.scanner.at;
        self.scanner.at += 1;
        let read = if depth > self.rules.depth { Err(self.too_deep()) } else { self.fields(at, depth) };
        read.map_err(|problem| problem.under(&self.out[key.clone()]))?;
        self.out[key.start - 1] = tag::DOCUMENT;
        Ok(tag::DOCUMENT)
    }

    fn document(&mut self, depth: usize) -> Step<u8> {
        let at = self.scanner.at;
        self.scanner.at += 1;
        if depth > self.rules.depth && !self.may_be_extended(depth) {
            return Err(self.too_deep());
        }
        let start = self.out.len();
        match self.fields(at, depth)? {
            None => Ok(tag::DOCUMENT),
            Some(key) => self.convert_extended(start, key).map_err(|problem| problem.at(at)),
        }
    }

    /// Appends the document whose brace at `at` has been passed. Returns where its first key with a `$` lies, if any.
    #[inline]
    fn fields(&mut self, at: usize, depth: usize) -> Step<Option<Range<usize>>> {
        let start = element::open(self.out);
        let mut keys = KeyFilter::default();
        let mut dollar_key = None;
        let mut has_next = !self.scanner.eat(b'}')?;
        while has_next {
            let key = self.key()?;
            keys.add(&self.out[key.clone()]);
            if self.out[key.start] == b'$' {
                dollar_key.get_or_insert(key.clone());
            }
            self.field(&key, depth + 1)?;
            has_next = self.scanner.has_next(b'}')?;
        }
        element::close_document(self.out, start);
        keys.check(&self.out[start..]).map_err(|problem| problem.at(at))?;
        Ok(dollar_key)
    }

    fn convert_extended(&mut self, start: usize, dollar_key: Range<usize>) -> Step<u8> {
        match extended::convert(self.out, start)? {
            Some(tag) => Ok(tag),
            None if self.rules.allows_operators => Ok(tag::DOCUMENT),
            None => element::check_key(&self.out[dollar_key]).map(|()| tag::DOCUMENT),
        }
    }

    /// Extended JSON is one value in up to two levels of braces, and those do not count as nesting.
    #[cold]
    fn may_be_extended(&self, depth: usize) -> bool {
        let mut ahead = self.scanner;
        let has_dollar_key =
            ahead.peek().is_ok() && matches!(ahead.input[ahead.at..], [b'$', ..] | [b'"' | b'\'', b'$', ..]);
        (depth == self.rules.depth + 1 && has_dollar_key) || depth == self.rules.depth + 2
    }

    #[cold]
    fn too_deep(&self) -> Box<Problem> {
        Problem::too_large(format!("is nested deeper than the limit, {} levels", self.rules.depth))
            .at(self.scanner.at - 1)
    }

    fn array(&mut self, depth: usize) -> Step<u8> {
        self.scanner.at += 1;
        if depth > self.rules.depth {
            return Err(self.too_deep());
        }
        let start = element::open(self.out);
        let mut digits = itoa::Buffer::new();
        let mut index = 0_u32;
        let mut has_next = !self.scanner.eat(b']')?;
        while has_next {
            let key_start = self.out.len() + 1;
            element::push_key(self.out, 0, digits.format(index).as_bytes());
            self.field(&(key_start..self.out.len() - 1), depth + 1)?;
            index += 1;
            has_next = self.scanner.has_next(b']')?;
        }
        element::close_document(self.out, start);
        Ok(tag::ARRAY)
    }

    fn literal(&mut self, depth: usize) -> Step<u8> {
        let word = self.scanner.word();
        let tag = match word {
            b"true" => element::push_fixed(self.out, tag::BOOLEAN, [1]),
            b"false" => element::push_fixed(self.out, tag::BOOLEAN, [0]),
            b"null" => tag::NULL,
            b"NaN" => element::push_double(self.out, f64::NAN),
            b"Infinity" => element::push_double(self.out, f64::INFINITY),
            _ => return self.shell_call(word, depth),
        };
        self.scanner.at += word.len();
        Ok(tag)
    }

    /// Reads `ObjectId("…")` and its kin as the Extended JSON that they stand for.
    fn shell_call(&mut self, word: &[u8], depth: usize) -> Step<u8> {
        let at = self.scanner.at;
        let Some(key) = extended::key_for_shell_call(word) else {
            return Err(match word.first() {
                Some(first) if first.is_ascii() => {
                    Problem::syntax(format!("expected a value, found {}; text needs quotes", Excerpt(word))).at(at)
                }
                _ => self.scanner.expected("a value"),
            });
        };
        self.scanner.at += word.len();
        if !self.scanner.eat(b'(')? || !matches!(self.scanner.peek()?, Some(b'"' | b'\'' | b'-' | b'0'..=b'9')) {
            return Err(self.scanner.expected("text or a number in parentheses"));
        }
        let start = element::open(self.out);
        element::push_key(self.out, 0, key.as_bytes());
        self.out[start + 4] = self.value(depth)?;
        element::close_document(self.out, start);
        if !self.scanner.eat(b')')? {
            return Err(self.scanner.expected("')'"));
        }
        self.convert_extended(start, start + 5..start + 5 + key.len()).map_err(|problem| problem.at(at))
    }
}

/// Checks the value that `out` ends with, for a sample's root. A filter would take a source that is a regular
/// expression for a pattern, so it could never be asked for.
#[inline]
pub(crate) fn check_root_value(is_source: bool, tag: u8, out: &[u8]) -> Step<()> {
    match tag {
        tag::REGEX if is_source => Err(Problem::rule("cannot be a regular expression")),
        tag::TIMESTAMP if out.ends_with(&[0; 8]) => {
            Err(Problem::rule("is a $timestamp of zero, which MongoDB would replace"))
        }
        _ => Ok(()),
    }
}
