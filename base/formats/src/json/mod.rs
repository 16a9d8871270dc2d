//! JSON to raw BSON in one pass, and back.
//!
//! The reader takes strict JSON, the MongoDB shell's relaxed form and Extended JSON. The writer gives strict JSON,
//! with relaxed Extended JSON for the values that JSON lacks.
//!
//! The parser is our own because it makes finished BSON in 0.58 µs a sample of the benchmark. `simd-json` takes 0.44 µs
//! for its tape alone, and reads only strict JSON.

mod extended;
pub(crate) mod scanner;
pub(crate) mod values;
mod writer;

use bson::{Bson, RawDocument};

use crate::element;
use crate::fault::{Place, Step};
use crate::{Fault, FaultKind, Limits};
use scanner::Scanner;
pub(crate) use values::check_root_value;
use values::{Rules, Values};
pub use writer::{write_document, write_sample, write_value};

/// Reads one value: a filter, a projection, an id or a configuration. Operators such as `$gt` are ordinary keys here.
pub fn read_value(text: &str) -> Result<Bson, Fault> {
    let text = text.trim_start_matches('\u{FEFF}');
    let mut document = Vec::with_capacity(text.len() + 16);
    let start = element::open(&mut document);
    element::push_key(&mut document, 0, b"");
    let rules = Rules { allows_operators: true, ..Rules::of(&Limits { sample_bytes: 16 << 20, ..Limits::default() }) };
    document[4] = encode_value(text, rules, 1, &mut document).map_err(|problem| {
        let place = Place::START.after(&text.as_bytes()[..problem.at.min(text.len())]);
        problem.about("the value").placed(place)
    })?;
    element::close_document(&mut document, start);
    let value =
        RawDocument::from_bytes(&document).and_then(|document| document.get("")?.map(Bson::try_from).transpose());
    value
        .map(Option::unwrap_or_default)
        .map_err(|error| Fault::rule(format!("the value cannot be held in BSON: {error}")))
}

/// Reads a source as a user types it: `reuters` is text and `42` a number. What starts like JSON must be JSON.
pub fn read_source(text: &str) -> Result<Bson, Fault> {
    if is_plain_text(text) { Ok(Bson::String(text.to_owned())) } else { read_value(text) }
}

/// Reads a source as [`read_source`] does, under the rules for a sample. Gives its BSON type and value.
pub(crate) fn encode_source(text: &str) -> Result<(u8, Vec<u8>), Fault> {
    let mut out = Vec::new();
    if is_plain_text(text) {
        return Ok((element::push_string(&mut out, text.as_bytes()), out));
    }
    match encode_field(text, &Limits::default(), 2, &mut out)
        .and_then(|tag| check_root_value(true, tag, &out).map(|()| tag))
    {
        Ok(tag) => Ok((tag, out)),
        Err(problem) if problem.kind == FaultKind::Syntax => {
            Err(Fault::syntax(format!("source is not JSON: {}", problem.cause)))
        }
        Err(problem) => Err(Fault::syntax(problem.under(b"source").describe())),
    }
}

/// Appends the value of a sample's field that lies at `depth`, and returns its type.
pub(crate) fn encode_field(text: &str, limits: &Limits, depth: usize, out: &mut Vec<u8>) -> Step<u8> {
    encode_value(text, Rules::of(limits), depth, out)
}

fn encode_value(text: &str, rules: Rules, depth: usize, out: &mut Vec<u8>) -> Step<u8> {
    let mut values = Values::new(Scanner::new(text.as_bytes(), 0), out, rules);
    let tag = values.value(depth)?;
    match values.scanner.peek()? {
        None => Ok(tag),
        Some(_) => Err(values.scanner.expected("the end of the value")),
    }
}

/// Whether `text` neither starts like JSON nor is a whole number or literal, as `007` and `10.0.0.1` are not.
fn is_plain_text(text: &str) -> bool {
    let text = text.trim();
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let is_number = crate::time::is_decimal(text)
        && matches!(unsigned, [b'0'..=b'9', ..])
        && !matches!(unsigned, [b'0', b'0'..=b'9', ..] | [.., b'.']);
    !(is_number || text.starts_with(['{', '[', '"', '\'']) || matches!(text, "true" | "false" | "null"))
}
