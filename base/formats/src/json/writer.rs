//! Raw BSON to strict JSON, without a tree in between.
//!
//! A double always has a point or an exponent and the fewest digits that give it back bit for bit. Damaged BSON is a
//! fault, after which the output holds what it held before.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bson::{Bson, RawBsonRef, RawDocument};

use super::scanner::plain_run;
use crate::Fault;
use crate::element::{self, BOOKKEEPING_KEY, tag, value_length};

/// Deeper than any document that MongoDB returns.
const MAX_DEPTH: usize = 250;
const SHORT_KEY_BYTES: usize = 16;
const YEAR_10000_MILLIS: i64 = 253_402_300_800_000;

#[derive(Clone, Copy, PartialEq)]
enum Container {
    Document,
    Array,
    Sample,
}

/// Appends `document` as JSON.
pub fn write_document(document: &RawDocument, out: &mut Vec<u8>) -> Result<(), Fault> {
    whole(out, |out| container(document.as_bytes(), Container::Document, 0, out))
}

/// Appends a stored sample as readers get it: an ObjectId in `_id` as plain hexadecimal text, and no `_hvdf`.
pub fn write_sample(sample: &RawDocument, out: &mut Vec<u8>) -> Result<(), Fault> {
    whole(out, |out| container(sample.as_bytes(), Container::Sample, 0, out))
}

/// Appends `value` as JSON.
pub fn write_value(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
    whole(out, |out| any_value(value, out))
}

#[inline]
fn whole(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Option<()>) -> Result<(), Fault> {
    let start = out.len();
    write(out).ok_or_else(|| {
        out.truncate(start);
        Fault::rule("a stored document is not valid BSON")
    })
}

fn container(bytes: &[u8], kind: Container, depth: usize, out: &mut Vec<u8>) -> Option<()> {
    let mut rest = bytes.get(4..).filter(|_| depth < MAX_DEPTH)?;
    let (open, close) = if kind == Container::Array { (b'[', b']') } else { (b'{', b'}') };
    out.push(open);
    let first = out.len();
    while let (&tag @ 1.., after_tag) = rest.split_first()? {
        let plain = plain_run(after_tag, b'"');
        let key_length = if after_tag.get(plain) == Some(&0) { plain } else { memchr::memchr(0, after_tag)? };
        let (key, value) = (&after_tag[..key_length], &after_tag[key_length + 1..]);
        if kind == Container::Sample && key == BOOKKEEPING_KEY {
            rest = value.get(value_length(tag, value)?..)?;
            continue;
        }
        if out.len() > first {
            out.push(b',');
        }
        if kind != Container::Array {
            write_key(key, plain, after_tag, out);
        }
        rest = if tag == tag::INT32 {
            let (number, rest) = value.split_first_chunk()?;
            small_integer(i32::from_le_bytes(*number), out);
            rest
        } else if kind == Container::Sample && tag == tag::OBJECT_ID && key == b"_id" {
            let (id, rest) = value.split_first_chunk()?;
            hex_string(id, out);
            rest
        } else {
            raw_value(tag, value, depth, out)?
        };
    }
    out.push(close);
    Some(())
}

/// `onward` starts with the key, whose first `plain` bytes need no escape.
#[inline]
fn write_key(key: &[u8], plain: usize, onward: &[u8], out: &mut Vec<u8>) {
    match onward.first_chunk::<SHORT_KEY_BYTES>().filter(|_| plain == key.len() && plain <= SHORT_KEY_BYTES) {
        Some(block) => {
            out.push(b'"');
            element::push_leading(out, block, plain);
            out.extend_from_slice(b"\":");
        }
        None => {
            string_with_plain_start(key, plain, out);
            out.push(b':');
        }
    }
}

/// Writes the value at the start of `bytes`, and returns what follows it.
#[inline]
fn raw_value<'a>(tag: u8, bytes: &'a [u8], depth: usize, out: &mut Vec<u8>) -> Option<&'a [u8]> {
    let (value, rest) = bytes.split_at_checked(value_length(tag, bytes)?)?;
    match tag {
        tag::INT64 => integer(i64::from_le_bytes(value.try_into().ok()?), out),
        tag::DOUBLE => double(f64::from_le_bytes(value.try_into().ok()?), out),
        tag::STRING => string(value.get(4..value.len() - 1)?, out),
        tag::DOCUMENT => container(value, Container::Document, depth + 1, out)?,
        tag::ARRAY => container(value, Container::Array, depth + 1, out)?,
        tag::BOOLEAN => out.extend_from_slice(if value == [0] { b"false" } else { b"true" }),
        tag::NULL => out.extend_from_slice(b"null"),
        tag::DATE => date(i64::from_le_bytes(value.try_into().ok()?), out)?,
        _ => rare_value(tag, value, out)?,
    }
    Some(rest)
}

/// Lets the `bson` crate decode a value of a less common type.
fn rare_value(tag: u8, value: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let mut document = Vec::with_capacity(value.len() + 8);
    let start = element::open(&mut document);
    element::push_key(&mut document, tag, b"");
    document.extend_from_slice(value);
    element::close_document(&mut document, start);
    any_value(RawDocument::from_bytes(&document).ok()?.get("").ok()??, out)
}

fn any_value(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<()> {
    match value {
        RawBsonRef::Int32(number) => integer(number, out),
        RawBsonRef::Int64(number) => integer(number, out),
        RawBsonRef::Double(number) => double(number, out),
        RawBsonRef::String(text) | RawBsonRef::Symbol(text) => string(text.as_bytes(), out),
        RawBsonRef::Document(document) => container(document.as_bytes(), Container::Document, 0, out)?,
        RawBsonRef::Array(array) => container(array.as_bytes(), Container::Array, 0, out)?,
        RawBsonRef::Boolean(truth) => write!(out, "{truth}").ok()?,
        RawBsonRef::Null | RawBsonRef::Undefined => out.extend_from_slice(b"null"),
        RawBsonRef::DateTime(instant) => date(instant.timestamp_millis(), out)?,
        RawBsonRef::ObjectId(id) => {
            out.extend_from_slice(b"{\"$oid\":");
            hex_string(&id.bytes(), out);
            out.push(b'}');
        }
        RawBsonRef::Decimal128(number) => write!(out, "{{\"$numberDecimal\":\"{number}\"}}").ok()?,
        RawBsonRef::Binary(binary) => {
            let (base64, subtype) = (BASE64.encode(binary.bytes), u8::from(binary.subtype));
            write!(out, "{{\"$binary\":{{\"base64\":\"{base64}\",\"subType\":\"{subtype:02x}\"}}}}").ok()?;
        }
        other => write!(out, "{}", Bson::try_from(other).ok()?.into_relaxed_extjson()).ok()?,
    }
    Some(())
}

#[inline]
fn integer(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Up to four digits take no branch on how many there are.
#[inline]
fn small_integer(number: i32, out: &mut Vec<u8>) {
    let Ok(number @ ..10_000) = u32::try_from(number) else { return integer(number, out) };
    let digits = (number / 1000) | ((number / 100 % 10) << 8) | ((number / 10 % 10) << 16) | ((number % 10) << 24);
    let zeros = (digits.trailing_zeros() / 8).min(3);
    element::push_leading(out, &((digits | 0x3030_3030) >> (8 * zeros)).to_le_bytes(), 4 - zeros as usize);
}

#[inline]
fn double(number: f64, out: &mut Vec<u8>) {
    let mut digits = ryu::Buffer::new();
    out.extend_from_slice(match number {
        f64::INFINITY => b"{\"$numberDouble\":\"Infinity\"}",
        f64::NEG_INFINITY => b"{\"$numberDouble\":\"-Infinity\"}",
        _ if number.is_nan() => b"{\"$numberDouble\":\"NaN\"}",
        _ => digits.format_finite(number).as_bytes(),
    });
}

fn date(millis: i64, out: &mut Vec<u8>) -> Option<()> {
    match jiff::Timestamp::from_millisecond(millis).ok().filter(|_| (0..YEAR_10000_MILLIS).contains(&millis)) {
        Some(instant) if millis % 1000 == 0 => write!(out, "{{\"$date\":\"{instant}\"}}").ok(),
        Some(instant) => write!(out, "{{\"$date\":\"{instant:.3}\"}}").ok(),
        None => write!(out, "{{\"$date\":{{\"$numberLong\":\"{millis}\"}}}}").ok(),
    }
}

#[inline]
fn hex_string(id: &[u8; 12], out: &mut Vec<u8>) {
    let mut text = [b'"'; 26];
    for (byte, pair) in id.iter().zip(text[1..].chunks_exact_mut(2)) {
        pair.copy_from_slice(&[hex_digit(byte >> 4), hex_digit(*byte)]);
    }
    out.extend_from_slice(&text);
}

#[inline]
fn hex_digit(nibble: u8) -> u8 {
    b"0123456789abcdef"[usize::from(nibble & 0x0F)]
}

#[inline]
fn string(text: &[u8], out: &mut Vec<u8>) {
    string_with_plain_start(text, plain_run(text, b'"'), out);
}

/// Writes a string whose first `plain` bytes are known to need no escape.
#[inline]
fn string_with_plain_start(text: &[u8], plain: usize, out: &mut Vec<u8>) {
    out.push(b'"');
    out.extend_from_slice(&text[..plain]);
    if plain < text.len() {
        escape(&text[plain..], out);
    }
    out.push(b'"');
}

/// MongoDB stores bytes that are not UTF-8 if another client sends them. They must not spoil a whole answer.
fn escape(text: &[u8], out: &mut Vec<u8>) {
    for &byte in String::from_utf8_lossy(text).as_bytes() {
        match byte {
            b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            b'\t' => out.extend_from_slice(b"\\t"),
            ..0x20 => out.extend_from_slice(&[b'\\', b'u', b'0', b'0', hex_digit(byte >> 4), hex_digit(byte)]),
            _ => out.push(byte),
        }
    }
}
