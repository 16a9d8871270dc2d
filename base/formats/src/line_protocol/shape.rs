//! The shape of a point: its measurement and its keys, and the BSON that they become.
//!
//! A measurement's points mostly differ in their values alone. Where one has the keys of an earlier one, those need no
//! scanning and no checks. Whatever else it has, be it an escape, a second space or a fault, sends it to the full reader.

use std::borrow::Cow;

use super::sample::{push_field, timestamp};
use super::split::{Line, Pair, Point};
use crate::element::{self, tag};
use crate::literal::Literal;
use crate::reading::Reading;
use crate::text::leading_digits;
use crate::time::timestamp::Precision;
use crate::{ReadOptions, Timestamp};

/// A point with more tags is left to the full reader.
const MAX_TAGS: usize = 32;

pub(super) struct Shape {
    /// The text before each tag's value, in the order of the line.
    before_tags: Vec<Literal>,
    /// In the order of their keys.
    tags: Vec<Tag>,
    fields: Vec<Field>,
}

struct Tag {
    /// Its index in the line.
    place: usize,
    /// Each as what is written before the value.
    in_source: Literal,
    in_tags: Literal,
}

struct Field {
    /// The text before the value, and the BSON before it, which starts with room for the type.
    before: Literal,
    key_bytes: usize,
}

impl Shape {
    /// The shape of a point that the full reader has accepted. `None` for one with an escape in a key.
    pub(super) fn of(point: &Point<'_>) -> Option<Self> {
        let mut names = point.tags.iter().chain(&point.fields).map(|pair| &pair.key).chain([&point.measurement]);
        if point.tags.len() > MAX_TAGS || names.any(|name| matches!(name, Cow::Owned(_))) {
            return None;
        }
        // The measurement is a part of the first text.
        let mut start = point.measurement.to_vec();
        let mut text_before = |separator: u8, pair: &Pair<'_>| {
            let mut text = std::mem::take(&mut start);
            text.push(separator);
            text.extend_from_slice(&pair.key);
            text.push(b'=');
            text
        };
        let mut in_line: Vec<&Pair<'_>> = point.tags.iter().collect();
        in_line.sort_by_key(|pair| pair.at);
        let before_tags = in_line.iter().map(|pair| Literal::new(&text_before(b',', pair), b"")).collect();
        let tag = |pair: &Pair<'_>| Tag {
            place: in_line.partition_point(|other| other.at < pair.at),
            in_source: Literal::new(b"", &[&pair.key[..], b"="].concat()),
            in_tags: Literal::new(b"", &key_of(tag::STRING, pair)),
        };
        let field = |(index, pair): (usize, &Pair<'_>)| Field {
            before: Literal::new(&text_before(if index == 0 { b' ' } else { b',' }, pair), &key_of(tag::INT32, pair)),
            key_bytes: pair.key.len(),
        };
        let (tags, fields) =
            (point.tags.iter().map(tag).collect(), point.fields.iter().enumerate().map(field).collect());
        Some(Self { before_tags, tags, fields })
    }

    /// Writes the sample of a good point of this shape whose line is whole. Answers where the sample begins, whether it
    /// has a time, and where the next line does. Any other line leaves the output as it was.
    #[inline]
    pub(super) fn read(&self, window: &[u8], at: usize, reading: &mut Reading) -> Option<(usize, bool, usize)> {
        let mut rest = &window[at..];
        let start = reading.open_sample();
        let read = self.read_into(&mut rest, reading).filter(|ts| reading.close_sample(start, *ts).is_ok());
        if read.is_none() {
            reading.discard();
        }
        read.map(|ts| (start, ts.is_some(), window.len() - rest.len()))
    }

    #[inline]
    fn read_into(&self, rest: &mut &[u8], reading: &mut Reading) -> Option<Option<Timestamp>> {
        let out = &mut reading.parsed.bytes;
        if self.tags.is_empty() {
            Reading::push_default_source(reading.options, out);
        } else {
            self.read_tags(rest, out)?;
        }
        element::push_key(out, tag::DOCUMENT, b"data");
        let data = element::open(out);
        for field in &self.fields {
            field.before.take(rest, out)?;
            match take_short_integer(rest) {
                Some(integer) => out.extend_from_slice(&integer.to_le_bytes()),
                None => {
                    let tag_at = out.len() - field.key_bytes - 2;
                    out[tag_at] = push_field(take_field_value(rest)?, out).ok()?;
                }
            }
        }
        element::close_document(out, data);

        let mut ts = None;
        if let Some(time) = rest.strip_prefix(b" ") {
            *rest = time;
            ts = Some(take_timestamp(rest, reading.options)?);
        }
        *rest = rest.strip_prefix(b"\n").or_else(|| rest.strip_prefix(b"\r\n"))?;
        Some(ts)
    }

    #[inline]
    fn read_tags(&self, rest: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
        let mut values = [&rest[..0]; MAX_TAGS];
        for (before, value) in self.before_tags.iter().zip(&mut values) {
            before.take(rest, out)?;
            // What follows any of these but a comma or a space is no text of this shape.
            let length = rest.iter().position(|byte| matches!(byte, b',' | b' ' | b'=' | b'\\' | b'\n' | b'\r'))?;
            *value = rest.split_off(..length).filter(|value| !value.is_empty() && is_utf8(value))?;
        }
        element::push_key(out, tag::STRING, b"source");
        let source = element::open(out);
        for tag in &self.tags {
            tag.in_source.write(out);
            out.extend_from_slice(values[tag.place]);
            out.push(b',');
        }
        out.pop();
        element::close_string(out, source);
        element::push_key(out, tag::DOCUMENT, b"tags");
        let tags = element::open(out);
        for tag in &self.tags {
            tag.in_tags.write(out);
            element::push_string(out, values[tag.place]);
        }
        element::close_document(out, tags);
        Some(())
    }
}

fn key_of(tag: u8, pair: &Pair<'_>) -> Vec<u8> {
    let mut key = Vec::new();
    element::push_key(&mut key, tag, &pair.key);
    key
}

#[inline]
fn is_utf8(text: &[u8]) -> bool {
    text.is_ascii() || str::from_utf8(text).is_ok()
}

/// Takes a value such as `58i`.
#[inline]
fn take_short_integer(rest: &mut &[u8]) -> Option<i32> {
    let (integer, digits) = leading_digits(rest.first_chunk()?)?;
    *rest = rest[digits..].strip_prefix(b"i")?;
    Some(integer)
}

#[inline]
fn take_timestamp(rest: &mut &[u8], options: &ReadOptions) -> Option<Timestamp> {
    let mut count = 0_i64;
    let mut digits = 0;
    while let Some((more, more_digits)) = rest[digits..].first_chunk().and_then(leading_digits) {
        count = count.checked_mul(10_i64.pow(more_digits as u32))?.checked_add(more.into())?;
        digits += more_digits;
    }
    // Near the window's end, the last digits are not reached.
    if digits > 0 && matches!(rest.get(digits), Some(b'\n' | b'\r')) && !options.guess_precision {
        *rest = &rest[digits..];
        return Timestamp::from_count(count, options.time.precision.unwrap_or(Precision::Nanos)).ok();
    }
    timestamp(rest.split_off(..memchr::memchr2(b'\n', b'\r', rest)?)?, options).ok()
}

fn take_field_value<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut line = Line { window: rest, at: 0 };
    let value = line.field_value().ok().filter(|value| is_utf8(value))?;
    *rest = &rest[line.at..];
    Some(value)
}
