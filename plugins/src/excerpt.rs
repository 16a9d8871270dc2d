//! A user's value in a message: as JSON, and cut short.

use bson::RawBsonRef;

const MAX_CHARS: usize = 80;

pub(crate) fn excerpt(value: RawBsonRef<'_>) -> String {
    let mut json = Vec::new();
    match hvdf_formats::json::write_value(value, &mut json) {
        Ok(()) => shortened(&String::from_utf8_lossy(&json), MAX_CHARS),
        Err(_) => format!("a value of type {:?}", value.element_type()),
    }
}

pub(crate) fn shortened(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
