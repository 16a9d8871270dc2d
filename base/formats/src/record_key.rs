//! A Kafka record's key, which `ts_field` and `source_field` name as `$key`.

use crate::element::{OwnedValue, tag};
use crate::fault::{Excerpt, Problem, Step};
use crate::{ReadVersion, fields, json, registry};

const NAME: &str = "$key";

/// Whether `field` is `$key`, or a path into it.
pub(crate) fn is_named_by(field: &str) -> bool {
    field.strip_prefix(NAME).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// Reads a key as `?source=` is read, so that this finds it. One that is not text is kept as binary.
pub(crate) fn read(key: &[u8]) -> Option<OwnedValue> {
    let is_printable = |text: &&str| !text.contains(|c: char| c.is_control() && !c.is_ascii_whitespace());
    let as_text = |bytes| str::from_utf8(bytes).ok().filter(is_printable);
    let as_json = |text| json::encode_source(text, ReadVersion::V2).ok();
    if key.is_empty() {
        return None;
    }
    if let Some(text) = as_text(key) {
        return Some(as_json(text).unwrap_or_else(|| OwnedValue::text(key)));
    }
    // A bare number after the prefix could as well be the end of a binary integer.
    let is_delimited = |text: &&str| text.starts_with(['{', '[', '"']);
    let prefixed = registry::split_registry_prefix(key).and_then(|(_, rest)| as_text(rest)).filter(is_delimited);
    prefixed.and_then(as_json).or_else(|| {
        let bytes = [&(key.len() as u32).to_le_bytes()[..], &[0], key].concat();
        Some(OwnedValue { tag: tag::BINARY, bytes })
    })
}

/// The key, or the part of it that `field` names. `None` for a record without a key, or a `field` that names none.
pub(crate) fn find(key: Option<&OwnedValue>, field: &str, option: &str) -> Step<Option<OwnedValue>> {
    let Some(mut key) = key.filter(|_| is_named_by(field)).cloned() else { return Ok(None) };
    let Some(path) = field[NAME.len()..].strip_prefix('.') else { return Ok(Some(key)) };
    let has_fields = matches!(key.tag, tag::DOCUMENT | tag::ARRAY);
    let part = has_fields.then(|| fields::take(&mut key.bytes, 0, path.as_bytes())).flatten();
    part.map(Some).ok_or_else(|| {
        Problem::rule(format!("is in a record whose key has no field \"{}\", which {option} names", Excerpt(path)))
    })
}
