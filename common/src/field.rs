//! The quick way to one field of raw BSON, for code that runs once a sample.

use bson::spec::ElementType;
use bson::{RawBsonRef, RawDocument};

/// [`RawDocument::get`], without its check that each key on the way is UTF-8, which is most of that method's cost.
#[inline]
pub fn field<'a>(document: &'a RawDocument, key: &str) -> Option<RawBsonRef<'a>> {
    field_from(document.as_bytes(), size_of::<i32>(), key)
}

/// As [`field`], in the bytes of a document that does not have the key before its element at `start`.
#[inline]
pub(crate) fn field_from<'a>(document: &'a [u8], start: usize, key: &str) -> Option<RawBsonRef<'a>> {
    let mut rest = document.get(start..)?;
    loop {
        let (kind, named) = rest.split_first()?;
        let name_length = named.iter().position(|byte| *byte == 0)?;
        let (name, value) = (&named[..name_length], &named[name_length + 1..]);
        let counted = || usize::try_from(i32::from_le_bytes(*value.first_chunk()?)).ok();
        let kind = ElementType::from(*kind)?;
        let length = match kind {
            ElementType::Null => 0,
            ElementType::Boolean => 1,
            ElementType::Int32 => 4,
            ElementType::Int64 | ElementType::Double | ElementType::DateTime => 8,
            ElementType::ObjectId => 12,
            ElementType::String => counted()? + 4,
            ElementType::EmbeddedDocument | ElementType::Array => counted()?,
            _ => break,
        };
        let (value, after) = value.split_at_checked(length)?;
        if name == key.as_bytes() {
            return Some(match kind {
                ElementType::Int32 => i32::from_le_bytes(*value.first_chunk()?).into(),
                ElementType::Int64 => i64::from_le_bytes(*value.first_chunk()?).into(),
                ElementType::Double => f64::from_le_bytes(*value.first_chunk()?).into(),
                ElementType::String => std::str::from_utf8(value.get(4..length - 1)?).ok()?.into(),
                ElementType::EmbeddedDocument => RawDocument::from_bytes(value).ok()?.into(),
                _ => break,
            });
        }
        rest = after;
    }
    RawDocument::from_bytes(document).ok()?.get(key).ok().flatten()
}

#[cfg(test)]
mod tests {
    use bson::{Bson, DateTime, RawDocumentBuf, doc};

    use super::*;

    #[test]
    fn a_field_is_what_the_bson_crate_finds() {
        let document = doc! {
            "n": null, "b": true, "i": 1, "l": 2i64, "f": 0.5, "t": DateTime::MIN, "o": bson::oid::ObjectId::new(),
            "s": "é", "": "", "d": {"z": 1}, "a": [1], "rare": Bson::MinKey, "after": 3,
        };
        let raw = RawDocumentBuf::try_from(&document).unwrap();
        for key in document.keys().map(String::as_str).chain(["z", "af"]) {
            assert_eq!(field(&raw, key), raw.get(key).unwrap(), "{key}");
        }
        assert_eq!(field(&RawDocumentBuf::new(), ""), None);
    }
}
