//! Splits a line into its measurement, tags, fields and time. No value is read here.

use std::borrow::Cow;

use crate::fault::{Excerpt, Problem, Step};
use crate::limits::sample_too_large;

/// Bounds the memory of one point. No sample of the default size holds more.
const MAX_PAIRS: usize = 1 << 19;
/// What a backslash escapes in a measurement, a tag's key and a tag's value. Before anything else it is kept.
pub(super) const NAME_ESCAPES: &[u8] = b",= ";
const FIELD_KEY_ESCAPES: &[u8] = b",= \"";
pub(super) const STRING_ESCAPES: &[u8] = b"\"\\";

/// A tag or a field.
pub(super) struct Pair<'a> {
    pub(super) at: usize,
    pub(super) key: Cow<'a, [u8]>,
    /// As it was written, with its escapes and quotes.
    pub(super) value: &'a [u8],
}

#[derive(Default)]
pub(super) struct Point<'a> {
    pub(super) measurement: Cow<'a, [u8]>,
    pub(super) tags: Vec<Pair<'a>>,
    pub(super) fields: Vec<Pair<'a>>,
    /// The timestamp's offset and text.
    pub(super) time: Option<(usize, &'a [u8])>,
}

pub(super) struct Line<'a> {
    pub(super) window: &'a [u8],
    pub(super) at: usize,
}

impl<'a> Line<'a> {
    pub(super) fn split(&mut self, point: &mut Point<'a>, limit_bytes: usize) -> Step<()> {
        point.tags.clear();
        point.fields.clear();
        point.measurement = unescaped(self.name(b", ", "a measurement")?, NAME_ESCAPES);
        while self.eat(b',') && point.tags.len() < MAX_PAIRS {
            let (at, key) = self.key("a tag", NAME_ESCAPES)?;
            point.tags.push(Pair { at, key, value: self.name(b", ", "the tag's value")? });
        }
        self.skip_spaces();
        while (point.fields.is_empty() || self.eat(b',')) && point.fields.len() < MAX_PAIRS {
            let (at, key) = self.key("a field", FIELD_KEY_ESCAPES)?;
            point.fields.push(Pair { at, key, value: self.field_value()? });
        }
        if point.tags.len().max(point.fields.len()) == MAX_PAIRS {
            return Err(sample_too_large(limit_bytes).at(self.at));
        }
        let is_apart = self.skip_spaces();
        point.time = Some((self.at, if is_apart { self.token() } else { b"" })).filter(|(_, text)| !text.is_empty());
        self.skip_spaces();
        if matches!(self.byte(), None | Some(b'\n' | b'\r')) {
            Ok(())
        } else {
            Err(self.expected("the end of the line"))
        }
    }

    pub(super) fn byte(&self) -> Option<u8> {
        self.window.get(self.at).copied()
    }

    fn eat(&mut self, sign: u8) -> bool {
        let found = self.byte() == Some(sign);
        self.at += usize::from(found);
        found
    }

    fn skip_spaces(&mut self) -> bool {
        let start = self.at;
        while self.eat(b' ') || self.eat(b'\t') {}
        self.at > start
    }

    fn expected(&self, what: &str) -> Box<Problem> {
        let rest = &self.window[self.at..];
        let found = &rest[..rest.iter().take(20).take_while(|byte| !matches!(byte, b'\n' | b'\r')).count()];
        let found = if found.is_empty() { "the end of the line".to_owned() } else { format!("\"{}\"", Excerpt(found)) };
        Problem::syntax(format!("expected {what}, found {found}")).at(self.at)
    }

    fn key(&mut self, what: &str, escapes: &[u8]) -> Step<(usize, Cow<'a, [u8]>)> {
        let at = self.at;
        let key = unescaped(self.name(b",= ", what)?, escapes);
        if self.eat(b'=') { Ok((at, key)) } else { Err(self.expected(&format!("'=' after \"{}\"", Excerpt(&key)))) }
    }

    /// Reads up to one of `stops` that no backslash precedes. A backslash cannot itself be escaped.
    fn name(&mut self, stops: &[u8], what: &str) -> Step<&'a [u8]> {
        let start = self.at;
        loop {
            match self.window[self.at..] {
                [b'\\', b',' | b'=' | b' ', ..] => self.at += 2,
                [byte, ..] if byte != b'\n' && byte != b'\r' && !stops.contains(&byte) => self.at += 1,
                _ => break,
            }
        }
        if self.at == start { Err(self.expected(what)) } else { Ok(&self.window[start..self.at]) }
    }

    fn token(&mut self) -> &'a [u8] {
        let rest = &self.window[self.at..];
        let length = rest.iter().take_while(|byte| !matches!(byte, b',' | b' ' | b'\t' | b'\n' | b'\r')).count();
        self.at += length;
        &rest[..length]
    }

    pub(super) fn field_value(&mut self) -> Step<&'a [u8]> {
        let start = self.at;
        if !self.eat(b'"') {
            return Some(self.token())
                .filter(|text| !text.is_empty())
                .ok_or_else(|| self.expected("the field's value"));
        }
        while let Some(length) = memchr::memchr2(b'"', b'\\', &self.window[self.at..]) {
            self.at += length + 1;
            if self.window[self.at - 1] == b'"' {
                return Ok(&self.window[start..self.at]);
            }
            self.at = self.window.len().min(self.at + 1);
        }
        self.at = self.window.len();
        Err(Problem::syntax("a string is not closed").at(start))
    }
}

/// As [`unescape`], without a copy where there is no backslash.
#[inline]
pub(super) fn unescaped<'t>(text: &'t [u8], escaped: &[u8]) -> Cow<'t, [u8]> {
    if text.contains(&b'\\') { Cow::Owned(unescape(text, escaped).collect()) } else { Cow::Borrowed(text) }
}

/// The bytes of `text`, without each backslash that precedes one of `escaped`.
pub(super) fn unescape<'t>(text: &'t [u8], escaped: &'t [u8]) -> impl Iterator<Item = u8> + 't {
    let mut bytes = text.iter().copied().peekable();
    std::iter::from_fn(move || {
        let byte = bytes.next()?;
        Some(bytes.next_if(|next| byte == b'\\' && escaped.contains(next)).unwrap_or(byte))
    })
}
