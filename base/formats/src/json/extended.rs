//! Extended JSON: a document such as `{"$oid": "…"}` that stands for one value of a type that JSON lacks.
//!
//! It is read as an ordinary document first and converted afterwards, so that plain JSON pays nothing for it.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bson::{Decimal128, RawBsonRef, RawDocument};

use crate::element::{self, push_fixed, tag};
use crate::fault::{Problem, Step};
use crate::time;

const BINARY_OLD: u8 = 0x02;
const BINARY_UUID: u8 = 0x04;
/// MongoDB's own compressed columns. It checks their content, and refuses any other.
const BINARY_COLUMN: u8 = 0x07;

/// Writes the value that a wrapper's content stands for and returns its type, or `None` if the content is bad.
type Convert = fn(RawBsonRef<'_>, &mut Vec<u8>) -> Option<u8>;

/// Each wrapper's key, how to convert it, and what it must hold.
const WRAPPERS: [(&str, Convert, &str); 12] = [
    ("$date", date, "an RFC 3339 time or milliseconds"),
    ("$oid", object_id, "24 hexadecimal digits"),
    ("$numberLong", long, "a 64-bit integer"),
    ("$numberInt", int, "a 32-bit integer"),
    ("$numberDouble", double, "a double as text, NaN, Infinity or -Infinity"),
    ("$numberDecimal", decimal, "a number of up to 34 digits as text"),
    ("$binary", binary, "{base64, subType}, with a subType other than 07"),
    ("$uuid", uuid, "32 hexadecimal digits"),
    ("$timestamp", timestamp, "{t, i}, two unsigned 32-bit integers"),
    ("$regularExpression", regex, "{pattern, options}, both text without NUL"),
    ("$minKey", |value, _| (integer(value)? == 1).then_some(tag::MIN_KEY), "1"),
    ("$maxKey", |value, _| (integer(value)? == 1).then_some(tag::MAX_KEY), "1"),
];

pub(super) fn key_for_shell_call(name: &[u8]) -> Option<&'static str> {
    match name {
        b"ObjectId" => Some("$oid"),
        b"ISODate" => Some("$date"),
        b"NumberLong" => Some("$numberLong"),
        b"NumberInt" => Some("$numberInt"),
        b"NumberDecimal" => Some("$numberDecimal"),
        b"UUID" => Some("$uuid"),
        _ => None,
    }
}

/// If the document at `out[start..]` is Extended JSON, puts its value in its place and returns the type.
pub(super) fn convert(out: &mut Vec<u8>, start: usize) -> Step<Option<u8>> {
    let Ok(document) = RawDocument::from_bytes(&out[start..]) else { return Ok(None) };
    let wrapper = document.iter().flatten().find_map(|(key, content)| {
        WRAPPERS.iter().find(|(name, ..)| *name == key.as_str()).map(|wrapper| (wrapper, content))
    });
    let Some(((name, convert, expected), content)) = wrapper else { return Ok(None) };
    let mut value = Vec::new();
    let tag = match (document.iter().count(), content, document.get_str("$type")) {
        (1, ..) => convert(content, &mut value),
        (2, RawBsonRef::String(base64), Ok(subtype)) if *name == "$binary" => {
            binary_from_text(base64, subtype, &mut value)
        }
        _ => return Err(Problem::rule(format!("has other keys beside {name}"))),
    };
    let tag = tag.ok_or_else(|| Problem::rule(format!("has a bad {name}: it must be {expected}")))?;
    out.truncate(start);
    out.append(&mut value);
    Ok(Some(tag))
}

fn integer(value: RawBsonRef<'_>) -> Option<i64> {
    match value {
        RawBsonRef::Int32(number) => Some(number.into()),
        RawBsonRef::Int64(number) => Some(number),
        RawBsonRef::String(text) => text.parse().ok(),
        _ => None,
    }
}

/// The two fields of a document that has no others.
fn pair<'a>(value: RawBsonRef<'a>, first: &str, second: &str) -> Option<(RawBsonRef<'a>, RawBsonRef<'a>)> {
    let document = value.as_document().filter(|document| document.iter().count() == 2)?;
    Some((document.get(first).ok()??, document.get(second).ok()??))
}

fn date(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let millis = match value {
        RawBsonRef::String(text) => time::date_millis(text).ok()?,
        RawBsonRef::Double(millis) if millis.abs() < 9e15 => millis as i64,
        other => integer(other)?,
    };
    Some(push_fixed(out, tag::DATE, millis.to_le_bytes()))
}

fn object_id(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let mut bytes = [0; 12];
    hex::decode_to_slice(value.as_str()?, &mut bytes).ok()?;
    Some(push_fixed(out, tag::OBJECT_ID, bytes))
}

fn long(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    Some(push_fixed(out, tag::INT64, integer(value)?.to_le_bytes()))
}

fn int(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    Some(push_fixed(out, tag::INT32, i32::try_from(integer(value)?).ok()?.to_le_bytes()))
}

fn double(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let number = match value.as_str()? {
        "NaN" => f64::NAN,
        "Infinity" => f64::INFINITY,
        "-Infinity" => f64::NEG_INFINITY,
        text => element::parse_double(text).ok()?,
    };
    Some(element::push_double(out, number))
}

fn decimal(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let number: Decimal128 = match value {
        RawBsonRef::String(text) if text.is_ascii() => text.parse().ok()?,
        other => integer(other)?.to_string().parse().ok()?,
    };
    Some(push_fixed(out, tag::DECIMAL, number.bytes()))
}

fn binary(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let (base64, subtype) = pair(value, "base64", "subType")?;
    binary_from_text(base64.as_str()?, subtype.as_str()?, out)
}

fn binary_from_text(base64: &str, subtype: &str, out: &mut Vec<u8>) -> Option<u8> {
    let subtype = u8::from_str_radix(subtype, 16).ok().filter(|&subtype| subtype != BINARY_COLUMN)?;
    Some(push_binary(out, subtype, &BASE64.decode(base64).ok()?))
}

fn uuid(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let mut bytes = [0; 16];
    hex::decode_to_slice(value.as_str()?.replace('-', ""), &mut bytes).ok()?;
    Some(push_binary(out, BINARY_UUID, &bytes))
}

fn push_binary(out: &mut Vec<u8>, subtype: u8, bytes: &[u8]) -> u8 {
    let length = bytes.len() as u32;
    out.extend_from_slice(&(if subtype == BINARY_OLD { length + 4 } else { length }).to_le_bytes());
    out.push(subtype);
    if subtype == BINARY_OLD {
        out.extend_from_slice(&length.to_le_bytes());
    }
    out.extend_from_slice(bytes);
    tag::BINARY
}

fn timestamp(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let (seconds, increment) = pair(value, "t", "i")?;
    let half = |value| u32::try_from(integer(value)?).ok().map(u64::from);
    Some(push_fixed(out, tag::TIMESTAMP, (half(seconds)? << 32 | half(increment)?).to_le_bytes()))
}

fn regex(value: RawBsonRef<'_>, out: &mut Vec<u8>) -> Option<u8> {
    let (pattern, options) = pair(value, "pattern", "options")?;
    let mut options: Vec<char> = options.as_str()?.chars().collect();
    options.sort_unstable();
    for text in [pattern.as_str()?, &String::from_iter(options)] {
        out.extend_from_slice(Some(text).filter(|text| !text.contains('\0'))?.as_bytes());
        out.push(0);
    }
    Some(tag::REGEX)
}
