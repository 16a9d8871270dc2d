//! The tokens of relaxed JSON: space and comments, strings, bare words and numbers.
//!
//! Every string that is copied out has been checked to be UTF-8, so the input need not be checked beforehand.

use crate::element;
use crate::fault::{Excerpt, Problem, Step};
use crate::text::{HIGH_BITS, NOT_UTF8, ONES, leading_digits};

/// The powers of ten that a double holds exactly, as far as 15 digits need them.
const POWERS_OF_TEN: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// How many leading bytes are printable ASCII other than `quote` and the backslash. Tests eight bytes at a time.
#[inline]
pub(crate) fn plain_run(bytes: &[u8], quote: u8) -> usize {
    let (words, tail) = bytes.as_chunks::<8>();
    for (count, &word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(word);
        let equals = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
        // A borrow can only flag a byte above one that is rightly flagged, so the lowest flag is exact.
        let flags = (equals(quote) | equals(b'\\') | word.wrapping_sub(ONES * 0x20) | word) & HIGH_BITS;
        if flags != 0 {
            return count * 8 + flags.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8
        + tail.iter().take_while(|&&byte| (0x20..0x80).contains(&byte) && byte != quote && byte != b'\\').count()
}

pub(crate) enum Number {
    Integer(i64),
    Double(f64),
}

#[derive(Clone, Copy)]
pub(crate) struct Scanner<'a> {
    pub(crate) input: &'a [u8],
    pub(crate) at: usize,
}

impl<'a> Scanner<'a> {
    pub(crate) fn new(input: &'a [u8], at: usize) -> Self {
        Self { input, at }
    }

    #[inline]
    pub(crate) fn byte(&self) -> Option<u8> {
        self.input.get(self.at).copied()
    }

    #[inline]
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.input.get(self.at..).unwrap_or_default()
    }

    /// The next byte that is neither space nor in a comment.
    #[inline]
    pub(crate) fn peek(&mut self) -> Step<Option<u8>> {
        match self.byte() {
            Some(byte) if byte > b' ' && byte != b'/' => Ok(Some(byte)),
            _ => self.skip_space(),
        }
    }

    fn skip_space(&mut self) -> Step<Option<u8>> {
        loop {
            match self.rest() {
                [b' ' | b'\n' | b'\r' | b'\t', ..] => self.at += 1,
                rest @ [b'/', b'/', ..] => self.at += memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()),
                [b'/', b'*', rest @ ..] => match memchr::memmem::find(rest, b"*/") {
                    Some(length) => self.at += length + 4,
                    None => return Err(self.ends_early("a comment is not closed")),
                },
                rest => return Ok(rest.first().copied()),
            }
        }
    }

    /// Moves past `sign` if it comes next.
    #[inline]
    pub(crate) fn eat(&mut self, sign: u8) -> Step<bool> {
        let found = self.byte() == Some(sign) || self.peek()? == Some(sign);
        self.at += usize::from(found);
        Ok(found)
    }

    /// Moves past the comma or the `close` after an item, and tells whether another item follows.
    #[inline]
    pub(crate) fn has_next(&mut self, close: u8) -> Step<bool> {
        if self.eat(b',')? {
            return Ok(!self.eat(close)?);
        }
        if self.eat(close)? {
            Ok(false)
        } else {
            Err(self.expected(if close == b'}' { "',' or '}'" } else { "',' or ']'" }))
        }
    }

    #[cold]
    pub(crate) fn expected(&self, what: &str) -> Box<Problem> {
        let head = &self.rest()[..self.rest().len().min(4)];
        let cause = match head.utf8_chunks().next().map(|chunk| chunk.valid().chars().next()) {
            None => format!("expected {what}, found the end of the input"),
            Some(None) => NOT_UTF8.to_owned(),
            Some(Some(found)) => format!("expected {what}, found {found:?}"),
        };
        Problem::syntax(cause).at(self.at)
    }

    #[cold]
    fn ends_early(&mut self, cause: &str) -> Box<Problem> {
        let problem = Problem::syntax(cause).at(self.at);
        self.at = self.input.len();
        problem
    }

    /// Copies the string that opens here to `out`. Tells whether it was more than printable ASCII.
    #[inline]
    pub(crate) fn string(&mut self, quote: u8, out: &mut Vec<u8>) -> Step<bool> {
        self.at += 1;
        let rest = self.rest();
        let length = plain_run(rest, quote);
        out.extend_from_slice(&rest[..length]);
        self.at += length;
        if rest.get(length) == Some(&quote) {
            self.at += 1;
            return Ok(false);
        }
        self.rest_of_string(quote, out).map(|()| true)
    }

    fn rest_of_string(&mut self, quote: u8, out: &mut Vec<u8>) -> Step<()> {
        loop {
            let rest = self.rest();
            let run = &rest[..memchr::memchr3(quote, b'\\', b'\n', rest).unwrap_or(rest.len())];
            self.copy_utf8(run, out)?;
            match self.byte() {
                Some(b'\\') => self.escape(out)?,
                Some(byte) if byte == quote => break,
                _ => return Err(Problem::syntax("a string is not closed").at(self.at)),
            }
        }
        self.at += 1;
        Ok(())
    }

    fn copy_utf8(&mut self, run: &[u8], out: &mut Vec<u8>) -> Step<()> {
        if let Err(error) = str::from_utf8(run) {
            self.at += error.valid_up_to();
            return Err(Problem::syntax(NOT_UTF8).at(self.at));
        }
        out.extend_from_slice(run);
        self.at += run.len();
        Ok(())
    }

    fn escape(&mut self, out: &mut Vec<u8>) -> Step<()> {
        self.at += 1;
        out.push(match self.byte() {
            Some(same @ (b'"' | b'\'' | b'\\' | b'/')) => same,
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(b't') => b'\t',
            Some(b'b') => 0x08,
            Some(b'f') => 0x0C,
            Some(b'u') => return self.unicode_escape(out),
            _ => return Err(self.expected("an escape such as \\n, \\\\ or \\u00e9 after the backslash")),
        });
        self.at += 1;
        Ok(())
    }

    fn unicode_escape(&mut self, out: &mut Vec<u8>) -> Step<()> {
        let start = self.at - 1;
        let first = self.code_unit()?;
        let mut second = None;
        if (0xD800..0xDC00).contains(&first) && self.rest().starts_with(b"\\u") {
            self.at += 1;
            second = Some(self.code_unit()?);
        }
        let Some(Ok(c)) = char::decode_utf16([first].into_iter().chain(second)).next() else {
            return Err(Problem::rule(format!("contains \\u{first:04x}, half of a surrogate pair")).at(start));
        };
        out.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
        Ok(())
    }

    fn code_unit(&mut self) -> Step<u16> {
        let mut bytes = [0; 2];
        self.at += 1;
        match self.rest().get(..4).map(|digits| hex::decode_to_slice(digits, &mut bytes)) {
            Some(Ok(())) => self.at += 4,
            _ => return Err(self.expected("four hexadecimal digits")),
        }
        Ok(u16::from_be_bytes(bytes))
    }

    /// The bare word here, which may be empty: a key without quotes, or a literal.
    #[inline]
    pub(crate) fn word(&self) -> &'a [u8] {
        let is_part =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'.' | b'-' | b'@' | 0x80..);
        &self.rest()[..self.rest().iter().take_while(is_part).count()]
    }

    /// Copies the key without quotes that stands here to `out`.
    pub(crate) fn bare_key(&mut self, out: &mut Vec<u8>) -> Step<()> {
        let word = self.word();
        // Typographic quotes and invisible spaces must not become part of a name.
        let stray = word
            .utf8_chunks()
            .next()
            .and_then(|chunk| chunk.valid().find(|c: char| !c.is_ascii() && !c.is_alphanumeric()));
        if word.is_empty() || stray.is_some() {
            self.at += stray.unwrap_or(0);
            return Err(self.expected("a key"));
        }
        self.copy_utf8(word, out)
    }

    /// Reads the integer here if it has no sign and under eight digits.
    #[inline(always)]
    pub(crate) fn short_integer(&mut self) -> Option<i32> {
        let bytes = self.rest().first_chunk()?;
        let (integer, count) = leading_digits(bytes)?;
        if matches!(bytes.get(count)?, b'.' | b'e' | b'E') || (bytes[0] == b'0' && count > 1) {
            return None;
        }
        self.at += count;
        Some(integer)
    }

    /// Reads the number here. One that neither an int64 nor a double can hold is refused.
    #[inline]
    pub(crate) fn number(&mut self) -> Step<Number> {
        let start = self.at;
        let is_negative = self.byte() == Some(b'-');
        self.at += usize::from(is_negative);
        let has_zero_first = self.byte() == Some(b'0');
        let mut value = 0;
        let digits = self.digits(&mut value);
        if digits == 0 || (has_zero_first && digits > 1) {
            return self.odd_number(start);
        }
        if !matches!(self.byte(), Some(b'.' | b'e' | b'E')) {
            return match (digits, is_negative, value) {
                (..=18, false, _) => Ok(Number::Integer(value as i64)),
                (..=18, true, 1..) => Ok(Number::Integer(-(value as i64))),
                _ => self.odd_number(start),
            };
        }
        if self.byte() == Some(b'.') {
            self.at += 1;
            let decimals = self.digits(&mut value);
            // Both operands are exact, so the quotient is the correctly rounded value.
            if digits + decimals <= 15 && !matches!(self.byte(), Some(b'e' | b'E')) {
                let size = value as f64 / POWERS_OF_TEN[decimals];
                return Ok(Number::Double(if is_negative { -size } else { size }));
            }
        }
        self.odd_number(start)
    }

    #[inline]
    fn digits(&mut self, value: &mut u64) -> usize {
        let start = self.at;
        while let Some(digit @ b'0'..=b'9') = self.byte() {
            *value = value.wrapping_mul(10).wrapping_add(u64::from(digit - b'0'));
            self.at += 1;
        }
        self.at - start
    }

    /// The text of the number here, if it is one.
    pub(crate) fn number_text(&mut self) -> Step<&'a str> {
        let start = self.at;
        self.at += usize::from(matches!(self.byte(), Some(b'-' | b'+')));
        if matches!(self.rest(), [b'0', b'0'..=b'9', ..]) {
            return Err(Problem::syntax("a number cannot start with 0; put it in quotes to keep it as text").at(start));
        }
        let mut digits = self.digits(&mut 0);
        if self.byte() == Some(b'.') {
            self.at += 1;
            digits += self.digits(&mut 0);
        }
        if digits > 0 && matches!(self.byte(), Some(b'e' | b'E')) {
            self.at += 1;
            self.at += usize::from(matches!(self.byte(), Some(b'-' | b'+')));
            digits = self.digits(&mut 0);
        }
        if digits == 0 {
            return Err(self.expected("a digit"));
        }
        Ok(str::from_utf8(&self.input[start..self.at]).unwrap_or_default())
    }

    /// Reads what the short way does not: many digits, exponents, `-0`, `.5`, `+1` and `-Infinity`.
    fn odd_number(&mut self, start: usize) -> Step<Number> {
        self.at = start;
        if self.word() == b"-Infinity" {
            self.at += self.word().len();
            return Ok(Number::Double(f64::NEG_INFINITY));
        }
        let text = self.number_text()?;
        if text == "-0" || text.contains(['.', 'e', 'E']) {
            return element::parse_double(text).map(Number::Double).map_err(|problem| problem.at(start));
        }
        text.parse().map(Number::Integer).map_err(|_| {
            let fix = "send it as text or as {\"$numberDecimal\": \"…\"}";
            Problem::rule(format!("is {}, an integer past 64 bits; {fix}", Excerpt(text))).at(start)
        })
    }

    /// Moves past the value here by its brackets alone, at any depth. Used once the value is known to be bad.
    pub(crate) fn skip_value(&mut self) -> Step<()> {
        let mut depth = 0_usize;
        loop {
            match self.peek()? {
                None => return Err(self.expected("a closing bracket")),
                Some(quote @ (b'"' | b'\'')) => self.skip_string(quote)?,
                Some(b'{' | b'[' | b'(') => (depth, self.at) = (depth + 1, self.at + 1),
                Some(b'}' | b']' | b')') if depth > 0 => (depth, self.at) = (depth - 1, self.at + 1),
                Some(_) => self.at += self.word().len().max(1),
            }
            if depth == 0 && !matches!(self.byte(), Some(b'(' | b'+')) && self.input[self.at - 1] != b'+' {
                return Ok(());
            }
        }
    }

    fn skip_string(&mut self, quote: u8) -> Step<()> {
        self.at += 1;
        loop {
            self.at += memchr::memchr3(quote, b'\\', b'\n', self.rest()).unwrap_or(self.rest().len());
            match self.rest() {
                [b'\\', _, ..] => self.at += 2,
                [byte, ..] if *byte == quote => break,
                _ => return Err(Problem::syntax("a string is not closed").at(self.at)),
            }
        }
        self.at += 1;
        Ok(())
    }
}
