//! Finds fields in BSON that a reader has just written, and takes them out by path.

use std::borrow::Cow;
use std::ops::Range;

use crate::element::{self, OwnedValue, tag};

const LENGTH_BYTES: usize = size_of::<u32>();
const EMPTY_DOCUMENT_BYTES: usize = LENGTH_BYTES + 1;

pub(crate) struct Field<'a> {
    /// The whole element.
    pub(crate) range: Range<usize>,
    pub(crate) tag: u8,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
}

/// The fields from the element at `at` to the end of its document, which may still be open.
#[inline]
pub(crate) fn from(bytes: &[u8], mut at: usize) -> impl Iterator<Item = Field<'_>> {
    std::iter::from_fn(move || {
        let (&tag @ 1.., rest) = bytes.get(at..)?.split_first()? else { return None };
        let (key, rest) = rest.split_at(rest.iter().position(|&byte| byte == 0)?);
        let value = rest[1..].get(..element::value_length(tag, &rest[1..])?)?;
        let range = at..at + key.len() + 2 + value.len();
        at = range.end;
        Some(Field { range, tag, key, value })
    })
}

/// The fields of the document that begins at `document`.
pub(crate) fn of(bytes: &[u8], document: usize) -> impl Iterator<Item = Field<'_>> {
    from(bytes, document + LENGTH_BYTES)
}

/// The text of a value that is a string.
pub(crate) fn text(tag: u8, value: &[u8]) -> Option<&str> {
    let (_, text) = value.get(LENGTH_BYTES..).filter(|_| tag == tag::STRING)?.split_last()?;
    str::from_utf8(text).ok()
}

/// The digits of a value that is an integer or a finite double.
pub(crate) fn digits(tag: u8, value: &[u8]) -> Option<String> {
    match tag {
        tag::INT32 => Some(i32::from_le_bytes(value.try_into().ok()?).to_string()),
        tag::INT64 => Some(i64::from_le_bytes(value.try_into().ok()?).to_string()),
        tag::DOUBLE => {
            Some(f64::from_le_bytes(value.try_into().ok()?)).filter(|n| n.is_finite()).map(|n| n.to_string())
        }
        _ => None,
    }
}

pub(crate) fn text_or_digits(tag: u8, value: &[u8]) -> Option<Cow<'_, str>> {
    text(tag, value).map(Cow::Borrowed).or_else(|| digits(tag, value).map(Cow::Owned))
}

/// Takes the value at `path` out of the document that begins at `document`, and with it each document that held
/// nothing else. At every level, a key that is the whole rest of the path comes first. Arrays are left as they are.
pub(crate) fn take(bytes: &mut Vec<u8>, document: usize, path: &[u8]) -> Option<OwnedValue> {
    let before = bytes.len();
    let named = of(bytes, document).find(|field| field.key == path);
    let value = match named.map(|field| (field.range, OwnedValue { tag: field.tag, bytes: field.value.to_vec() })) {
        Some((range, value)) => {
            bytes.drain(range);
            value
        }
        None => take_nested(bytes, document, path)?,
    };
    let length = length_at(bytes, document) - (before - bytes.len());
    bytes[document..][..LENGTH_BYTES].copy_from_slice(&(length as u32).to_le_bytes());
    Some(value)
}

fn take_nested(bytes: &mut Vec<u8>, document: usize, path: &[u8]) -> Option<OwnedValue> {
    let mut at = document + LENGTH_BYTES;
    loop {
        let Field { range, tag, key, value } = from(bytes, at).next()?;
        at = range.end;
        let Some(rest) = path.strip_prefix(key).and_then(|rest| rest.strip_prefix(b".")) else { continue };
        let inner = range.end - value.len();
        let found = match tag {
            tag::DOCUMENT => take(bytes, inner, rest),
            tag::ARRAY => take(&mut value.to_vec(), 0, rest),
            _ => None,
        };
        if found.is_some() {
            if length_at(bytes, inner) == EMPTY_DOCUMENT_BYTES {
                bytes.drain(range.start..inner + EMPTY_DOCUMENT_BYTES);
            }
            return found;
        }
    }
}

fn length_at(bytes: &[u8], document: usize) -> usize {
    bytes[document..].first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize)
}
