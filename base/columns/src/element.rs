//! BSON as bytes. The `bson` crate checks each key and decodes each value, which costs more than all else in a write.

use bson::spec::ElementType;
use bson::{RawBsonRef, RawDocument};

/// MongoDB stores nothing that is nested more deeply.
const MAX_DEPTH: usize = 180;
pub(crate) const LENGTH_BYTES: usize = size_of::<i32>();

#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    pub(crate) kind: ElementType,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
}

/// The first element in `bytes`, and what follows it. `None` where it is malformed.
#[inline]
pub(crate) fn split_element(bytes: &[u8]) -> Option<(Element<'_>, &[u8])> {
    let (kind, named) = bytes.split_first()?;
    let kind = ElementType::from(*kind)?;
    let (key, rest) = named.split_at(named.iter().position(|byte| *byte == 0)?);
    let (value, rest) = split_value(kind, &rest[1..])?;
    Some((Element { kind, key, value }, rest))
}

/// The value of this type that `bytes` start with, and what follows it.
#[inline]
pub(crate) fn split_value(kind: ElementType, bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    use ElementType::*;
    let counted = || usize::try_from(i32::from_le_bytes(*bytes.first_chunk()?)).ok();
    let length = match kind {
        Null | Undefined | MinKey | MaxKey => 0,
        Boolean => 1,
        Int32 => 4,
        Int64 | Double | DateTime | Timestamp => 8,
        ObjectId => 12,
        Decimal128 => 16,
        String | Symbol | JavaScriptCode => counted()? + 4,
        Binary => counted()? + 5,
        DbPointer => counted()? + 16,
        EmbeddedDocument | Array | JavaScriptCodeWithScope => counted()?,
        RegularExpression => bytes.iter().enumerate().filter(|(_, byte)| **byte == 0).nth(1)?.0 + 1,
    };
    bytes.split_at_checked(length)
}

/// The elements of a document or an array, end to end.
#[inline]
pub(crate) fn elements_of(document: &[u8]) -> Option<&[u8]> {
    document.get(LENGTH_BYTES..)?.strip_suffix(&[0])
}

/// Whether MongoDB and the `bson` crate could both read a value. `depth` is how deeply it lies.
pub(crate) fn is_well_formed(kind: ElementType, value: &[u8], depth: usize) -> bool {
    match kind {
        ElementType::String => {
            let text = value.get(LENGTH_BYTES..).and_then(|text| text.strip_suffix(&[0]));
            text.is_some_and(|text| text.is_ascii() || str::from_utf8(text).is_ok())
        }
        ElementType::EmbeddedDocument | ElementType::Array => {
            elements_of(value).is_some_and(|elements| are_well_formed(elements, depth + 1))
        }
        _ => {
            let mut holder = Vec::new();
            push_holder(&mut holder, kind, value);
            value_in_holder(&holder).is_some()
        }
    }
}

pub(crate) fn are_well_formed(mut elements: &[u8], depth: usize) -> bool {
    while !elements.is_empty() {
        let Some((Element { kind, key, value }, rest)) = split_element(elements) else { return false };
        if depth > MAX_DEPTH || str::from_utf8(key).is_err() || !is_well_formed(kind, value, depth) {
            return false;
        }
        elements = rest;
    }
    true
}

/// Appends a holder: a document that has only this value, under the empty key. The `bson` crate reads no bare value.
#[inline]
pub(crate) fn push_holder(out: &mut Vec<u8>, kind: ElementType, value: &[u8]) {
    let [a, b, c, d] = (value.len() as u32 + 7).to_le_bytes();
    out.extend_from_slice(&[a, b, c, d, kind as u8, 0]);
    out.extend_from_slice(value);
    out.push(0);
}

pub(crate) fn value_in_holder(holder: &[u8]) -> Option<RawBsonRef<'_>> {
    Some(RawDocument::from_bytes(holder).ok()?.iter().next()?.ok()?.1)
}
