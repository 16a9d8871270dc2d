//! The five bytes that a schema registry's serializers put before a value: a zero, and the schema's id.

use crate::text;

/// The schema's id and what follows the prefix, if `value` has one.
#[inline]
pub fn split_registry_prefix(value: &[u8]) -> Option<(u32, &[u8])> {
    let (id, rest) = value.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), rest))
}

/// The document or array in JSON that follows the prefix.
#[inline]
pub(crate) fn json_after_prefix(value: &[u8]) -> Option<&[u8]> {
    let (_, rest) = split_registry_prefix(value)?;
    // Big-endian UTF-16 starts with a zero too.
    (matches!(rest.trim_ascii_start(), [b'{' | b'[', ..]) && text::unmarked_utf16(value).is_none()).then_some(rest)
}
