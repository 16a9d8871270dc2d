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

use crate::element::{self, OwnedValue};
use crate::fault::{Place, Step};
use crate::{Fault, FaultKind, Limits, ReadVersion};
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

/// Reads a source as a user types it: `reuters` and `1.10` are text, and `42` is a number. What starts like JSON must
/// be JSON. The numbers in a list of sources follow the same rule.
pub fn read_source(text: &str) -> Result<Bson, Fault> {
    if is_plain_text(text, ReadVersion::default()) {
        return Ok(Bson::String(text.to_owned()));
    }
    let mut value = read_value(text)?;
    if let Bson::Array(sources) = &mut value {
        for (source, spelled) in sources.iter_mut().zip(item_texts(text).unwrap_or_default()) {
            if is_json_number(spelled) && !is_written_number(spelled) {
                *source = Bson::String(spelled.to_owned());
            }
        }
    }
    Ok(value)
}

/// The items of an array, as they are written.
fn item_texts(array: &str) -> Step<Vec<&str>> {
    let mut scanner = Scanner::new(array.as_bytes(), 0);
    let mut items = Vec::new();
    let mut has_next = scanner.eat(b'[')? && !scanner.eat(b']')?;
    while has_next {
        scanner.peek()?;
        let start = scanner.at;
        scanner.skip_value()?;
        items.push(array.get(start..scanner.at).unwrap_or_default().trim_end());
        has_next = scanner.has_next(b']')?;
    }
    Ok(items)
}

/// Reads a source as [`read_source`] does, under the rules for a sample.
pub(crate) fn encode_source(text: &str, version: ReadVersion) -> Result<OwnedValue, Fault> {
    if is_plain_text(text, version) {
        return Ok(OwnedValue::text(text.as_bytes()));
    }
    let mut bytes = Vec::new();
    match encode_field(text, &Limits::default(), 2, &mut bytes)
        .and_then(|tag| check_root_value(true, tag, &bytes).map(|()| tag))
    {
        Ok(tag) => Ok(OwnedValue { tag, bytes }),
        Err(problem) if problem.kind == FaultKind::Syntax => {
            Err(Fault::syntax(format!("source is not JSON: {}", problem.cause)))
        }
        Err(problem) => Err(Fault::syntax(problem.under(b"source").describe())),
    }
}

/// Whether `text` is a number, spelled as that number is written. `4008e2`, `1.10` and `007` are not.
pub(crate) fn is_written_number(text: &str) -> bool {
    match (text.parse::<i64>(), text.parse::<f64>()) {
        (Ok(integer), _) => itoa::Buffer::new().format(integer) == text,
        (_, Ok(double)) => double.is_finite() && ryu::Buffer::new().format_finite(double) == text,
        _ => false,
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

/// Whether `text` neither starts like JSON nor is a number or a literal.
fn is_plain_text(text: &str, version: ReadVersion) -> bool {
    let text = text.trim();
    let is_number = match version {
        ReadVersion::V1 => is_json_number(text),
        ReadVersion::V2 => is_written_number(text),
    };
    !(is_number || text.starts_with(['{', '[', '"', '\'']) || matches!(text, "true" | "false" | "null"))
}

fn is_json_number(text: &str) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    crate::time::is_decimal(text)
        && matches!(unsigned, [b'0'..=b'9', ..])
        && !matches!(unsigned, [b'0', b'0'..=b'9', ..] | [.., b'.'])
}
