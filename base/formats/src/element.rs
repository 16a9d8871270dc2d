//! The pieces of raw BSON that every reader writes, and the rules for keys that they share.

use std::collections::HashSet;

use bson::RawDocument;

use crate::fault::{Excerpt, Problem, Step};

/// BSON's type bytes.
pub(crate) mod tag {
    pub(crate) const DOUBLE: u8 = 0x01;
    pub(crate) const STRING: u8 = 0x02;
    pub(crate) const DOCUMENT: u8 = 0x03;
    pub(crate) const ARRAY: u8 = 0x04;
    pub(crate) const BINARY: u8 = 0x05;
    pub(crate) const OBJECT_ID: u8 = 0x07;
    pub(crate) const BOOLEAN: u8 = 0x08;
    pub(crate) const DATE: u8 = 0x09;
    pub(crate) const NULL: u8 = 0x0A;
    pub(crate) const REGEX: u8 = 0x0B;
    pub(crate) const INT32: u8 = 0x10;
    pub(crate) const TIMESTAMP: u8 = 0x11;
    pub(crate) const INT64: u8 = 0x12;
    pub(crate) const DECIMAL: u8 = 0x13;
    pub(crate) const MAX_KEY: u8 = 0x7F;
    pub(crate) const MIN_KEY: u8 = 0xFF;
}

/// The deepest nesting that MongoDB documents as storable.
pub(crate) const MAX_DEPTH: usize = 100;

/// The root field in which a stored document keeps its positions. Readers never see it, and no sample may have it.
pub const BOOKKEEPING_FIELD: &str = "_hvdf";
pub(crate) const BOOKKEEPING_KEY: &[u8] = BOOKKEEPING_FIELD.as_bytes();

/// The root fields whose own keys may start with `$`: in line protocol always, and otherwise with `dollar_keys=allow`.
pub const DOLLAR_KEY_PARENTS: [&str; 2] = ["data", "tags"];

/// A value apart from any document.
#[derive(Clone, Debug)]
pub(crate) struct OwnedValue {
    pub(crate) tag: u8,
    pub(crate) bytes: Vec<u8>,
}

impl OwnedValue {
    pub(crate) fn text(text: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(text.len() + 5);
        Self { tag: push_string(&mut bytes, text), bytes }
    }

    /// Appends it as the element `key`.
    #[inline]
    pub(crate) fn push_as(&self, key: &[u8], out: &mut Vec<u8>) {
        push_key(out, self.tag, key);
        out.extend_from_slice(&self.bytes);
    }
}

/// Writes an element's type and key.
#[inline]
pub fn push_key(out: &mut Vec<u8>, tag: u8, key: &[u8]) {
    out.push(tag);
    out.extend_from_slice(key);
    out.push(0);
}

/// Leaves room for the length of a document or a string, and returns where.
#[inline]
pub fn open(out: &mut Vec<u8>) -> usize {
    out.extend_from_slice(&[0; 4]);
    out.len() - 4
}

/// Ends the document that [`open`] began at `start`.
#[inline]
pub fn close_document(out: &mut Vec<u8>, start: usize) {
    out.push(0);
    let length = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

#[inline]
pub(crate) fn close_string(out: &mut Vec<u8>, start: usize) {
    out.push(0);
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

#[inline]
pub(crate) fn push_string(out: &mut Vec<u8>, text: &[u8]) -> u8 {
    let start = open(out);
    out.extend_from_slice(text);
    close_string(out, start);
    tag::STRING
}

/// Writes an integer in the smaller type that holds it, and returns that type.
#[inline]
pub(crate) fn push_integer(out: &mut Vec<u8>, value: i64) -> u8 {
    match i32::try_from(value) {
        Ok(small) => push_fixed(out, tag::INT32, small.to_le_bytes()),
        Err(_) => push_fixed(out, tag::INT64, value.to_le_bytes()),
    }
}

#[inline]
pub(crate) fn push_double(out: &mut Vec<u8>, value: f64) -> u8 {
    push_fixed(out, tag::DOUBLE, value.to_le_bytes())
}

#[inline]
pub(crate) fn push_fixed<const N: usize>(out: &mut Vec<u8>, tag: u8, bytes: [u8; N]) -> u8 {
    out.extend_from_slice(&bytes);
    tag
}

/// Appends the first `length` bytes of a block. Copying all of it and cutting back is quicker than a call to copy few.
#[inline]
pub(crate) fn push_leading<const N: usize>(out: &mut Vec<u8>, block: &[u8; N], length: usize) {
    let end = out.len() + length;
    out.extend_from_slice(block);
    out.truncate(end);
}

/// The length of the value of this type that `bytes` start with.
#[inline]
pub(crate) fn value_length(tag: u8, bytes: &[u8]) -> Option<usize> {
    const UNDEFINED: u8 = 0x06;
    const DB_POINTER: u8 = 0x0C;
    const CODE: u8 = 0x0D;
    const SYMBOL: u8 = 0x0E;
    const CODE_WITH_SCOPE: u8 = 0x0F;
    let prefixed = |more: usize| (u32::from_le_bytes(*bytes.first_chunk()?) as usize).checked_add(more);
    match tag {
        tag::INT32 => Some(4),
        tag::DOUBLE | tag::INT64 | tag::DATE | tag::TIMESTAMP => Some(8),
        tag::STRING | CODE | SYMBOL => prefixed(4),
        tag::DOCUMENT | tag::ARRAY | CODE_WITH_SCOPE => prefixed(0),
        tag::BOOLEAN => Some(1),
        tag::NULL | tag::MIN_KEY | tag::MAX_KEY | UNDEFINED => Some(0),
        tag::OBJECT_ID => Some(12),
        tag::DECIMAL => Some(16),
        tag::BINARY => prefixed(5),
        DB_POINTER => prefixed(16),
        tag::REGEX => memchr::memchr_iter(0, bytes).nth(1).map(|end| end + 1),
        _ => None,
    }
}

/// Reads a decimal number as a double, unless it would become infinite or zero.
pub(crate) fn finite_double(text: &str) -> Option<f64> {
    let mut mantissa = text.bytes().take_while(|byte| !matches!(byte, b'e' | b'E'));
    text.parse::<f64>()
        .ok()
        .filter(|&value| value.is_finite() && (value != 0.0 || !mantissa.any(|byte| matches!(byte, b'1'..=b'9'))))
}

pub(crate) fn parse_double(text: &str) -> Step<f64> {
    finite_double(text)
        .ok_or_else(|| Problem::rule(format!("is {}, which is outside the range of a double", Excerpt(text))))
}

/// Refuses a key that MongoDB cannot store everywhere, or would take for an operator.
pub(crate) fn check_key(key: &[u8]) -> Step<()> {
    check_no_nul(key)?;
    if key.starts_with(b"$") {
        let fix = "dollar_keys=allow takes it directly in data and tags";
        return Err(Problem::rule(format!("has the key \"{}\", and a key cannot start with $; {fix}", Excerpt(key))));
    }
    Ok(())
}

/// Refuses a key that BSON cannot hold.
pub(crate) fn check_no_nul(key: &[u8]) -> Step<()> {
    if key.contains(&0) {
        return Err(Problem::rule(format!("has the key \"{}\", and a key cannot contain NUL", Excerpt(key))));
    }
    Ok(())
}

pub(crate) fn reserved_key() -> Box<Problem> {
    Problem::rule(format!("has the field {BOOKKEEPING_FIELD}, a name that is reserved at the root"))
}

pub(crate) fn repeated_key(key: &[u8]) -> Box<Problem> {
    Problem::rule(format!("repeats the key \"{}\"", Excerpt(key)))
}

/// A Bloom filter over one document's keys, so that the search for a repeated one is rarely needed.
#[derive(Default)]
pub(crate) struct KeyFilter {
    bits: [u64; 4],
    may_repeat: bool,
}

impl KeyFilter {
    #[inline]
    pub(crate) fn add(&mut self, key: &[u8]) {
        let folded = match (key.first_chunk(), key.last_chunk()) {
            (Some(&head), Some(&tail)) => u64::from_le_bytes(head).rotate_left(29) ^ u64::from_be_bytes(tail),
            _ => key.iter().fold(0, |folded, &byte| folded << 8 | u64::from(byte)),
        };
        let hash = (folded ^ folded >> 32).wrapping_add(key.len() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let word = &mut self.bits[(hash >> 62) as usize];
        let mask = 1 << (hash >> 56 & 63) | 1 << (hash >> 50 & 63);
        self.may_repeat |= *word & mask == mask;
        *word |= mask;
    }

    /// Refuses the finished `document` if it repeats a key.
    #[inline]
    pub(crate) fn check(&self, document: &[u8]) -> Step<()> {
        if self.may_repeat { check_unique_keys(document) } else { Ok(()) }
    }
}

fn check_unique_keys(document: &[u8]) -> Step<()> {
    const FEW: usize = 24;
    let elements = RawDocument::from_bytes(document).into_iter().flat_map(RawDocument::iter_elements);
    let mut few = [""; FEW];
    let mut many = HashSet::new();
    for (count, key) in elements.flatten().map(|element| element.key().as_str()).enumerate() {
        if few[..count.min(FEW)].contains(&key) || (count >= FEW && !many.insert(key)) {
            return Err(repeated_key(key.as_bytes()));
        }
        if let Some(slot) = few.get_mut(count) {
            *slot = key;
        }
    }
    Ok(())
}
