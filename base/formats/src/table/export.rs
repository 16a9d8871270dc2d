//! The cells of an export: a table that reads back as the samples that it was written from.
//!
//! Text that could be taken for anything else, a formula included, gets a leading `'`.

use bson::RawBsonRef;

use super::split::trim;
use super::values::{self, Value};
use crate::element::{self, tag};
use crate::fault::Step;
use crate::{Fault, Limits, json};

/// Appends `value` as one cell of comma-separated values. Documents, arrays and extended types are written as JSON.
pub fn write_cell(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
    match value {
        RawBsonRef::String(text) => {
            let is_taken_for_other =
                text.starts_with(['[', '{']) || matches!(text, "" | "null") || values::plain(text) != Value::Text;
            write_text(text, is_taken_for_other, out);
        }
        RawBsonRef::Int32(_) | RawBsonRef::Int64(_) | RawBsonRef::Boolean(_) | RawBsonRef::Null => {
            json::write_value(value, out)?
        }
        RawBsonRef::Double(number) if number.is_finite() => json::write_value(value, out)?,
        _ => {
            let mut text = Vec::new();
            json::write_value(value, &mut text)?;
            write_text(&String::from_utf8_lossy(&text), false, out);
        }
    }
    Ok(())
}

/// Appends the header cell of the field that these keys lead to: `data.v`. A dot within a key is `\.`.
pub fn write_heading(path: &[&str], out: &mut Vec<u8>) {
    let keys: Vec<String> = path.iter().map(|key| key.replace('\\', "\\\\").replace('.', "\\.")).collect();
    let mut heading = keys.join(".");
    // A header's names are trimmed even inside quotes. A last backslash escapes nothing, and keeps the space.
    if heading.is_empty() || !trim(&heading).ends_with(heading.chars().next_back().unwrap_or_default()) {
        heading.push('\\');
    }
    write_text(&heading, false, out);
}

fn write_text(text: &str, needs_mark: bool, out: &mut Vec<u8>) {
    let has_space_around = trim(text).len() != text.len();
    let has_mark =
        needs_mark || has_space_around || text.starts_with(['=', '+', '-', '@', '\'', '＝', '＋', '－', '＠']);
    // Semicolons and tabs are quoted too, since a spreadsheet may split on them and find a formula behind.
    let quote = if has_space_around || text.contains([',', '"', '\n', '\r', ';', '\t']) { "\"" } else { "" };
    out.extend_from_slice(quote.as_bytes());
    out.extend(has_mark.then_some(b'\''));
    out.extend_from_slice(text.replace('"', "\"\"").as_bytes());
    out.extend_from_slice(quote.as_bytes());
}

/// The keys that a header cell leads through. There is at least one.
pub(super) fn read_heading(heading: &str) -> Vec<String> {
    let mut path = Vec::new();
    let mut key = String::new();
    let mut characters = heading.strip_prefix('\'').unwrap_or(heading).chars();
    while let Some(c) = characters.next() {
        match c {
            '.' if path.len() <= element::MAX_DEPTH => path.push(std::mem::take(&mut key)),
            '\\' => key.extend(characters.next()),
            _ => key.push(c),
        }
    }
    path.push(key);
    path
}

/// Appends a cell that only an export has, and returns its type. `None` leaves it to be read as in any table.
pub(super) fn read_cell(text: &str, limits: &Limits, depth: usize, out: &mut Vec<u8>) -> Step<Option<u8>> {
    Ok(match text.as_bytes() {
        [b'\'', text @ ..] => Some(element::push_string(out, text)),
        [b'[' | b'{', ..] => Some(json::encode_field(text, limits, depth, out)?),
        b"null" => Some(tag::NULL),
        _ => None,
    })
}
